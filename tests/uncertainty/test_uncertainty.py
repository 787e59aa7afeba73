"""What a model says of its own errors is true of new rows."""

import re

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag


def coverage(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.mean(abs(mean - y) < 1.645 * std)


def table(rng, rows):
    X = pd.DataFrame({"x": rng.random(rows), "k": rng.choice(list("pqrs"), rows)})
    effect = X.k.map({"p": 0, "q": 3, "r": 1, "s": 5})
    return X, 10 * X.x + effect + 0.1 * rng.normal(size=rows)


@pytest.mark.parametrize("odd_rows", [1, 3, 8, 100])
def test_gaps_and_stray_labels_get_the_intervals_they_need(rng, odd_rows):
    (X, y), (new, truth) = table(rng, 600), table(rng, 2000)
    X.loc[: odd_rows - 1, "x"] = np.nan
    X.loc[600 - odd_rows :, "k"] = [f"typo {i}" for i in range(odd_rows)]
    model = ag.ANOVARegressor().fit(X, y)
    assert coverage(model, new.assign(x=np.nan), truth) > 0.75
    assert coverage(model, new.assign(k="new"), truth) > 0.7
    assert coverage(model, new, truth) > 0.85
    assert np.median(model.predict(new, return_std=True)[1]) < 0.7


def test_a_gap_that_means_something_stays_precise(rng):
    X, y = table(rng, 600)
    y[:100], X.loc[:99, "x"] = y[:100] - 10 * X.x[:100], np.nan
    assert ag.ANOVARegressor().fit(X, y).predict(X[:100], return_std=True)[1].max() < 0.15


def test_intervals_widen_with_the_distance_from_the_data(device, rng):
    x = rng.random(300)
    model = ag.ANOVARegressor(device=device).fit(x[:, None], 5 * x + 0.1 * rng.normal(size=300))
    beyond = np.array([1.0, 1.1, 1.5, 3, 1e300])
    std = model.predict(beyond[:, None], return_std=True)[1]
    assert np.all(np.diff(std) > 0)
    assert np.isfinite(std).all()
    assert std[2:4] == pytest.approx(5 * (beyond[2:4] - 1), rel=0.1)
    assert model.predict([[-0.5]], return_std=True)[1] == pytest.approx(2.5, rel=0.1)


@pytest.mark.parametrize(
    ("rows", "noise", "options"), [(120, 2, {}), (1000, 5, {}), (900, 1, {"bandwidths": (6, 3)})]
)
def test_the_stated_r_squared_is_that_of_new_rows(tmp_path, rows, noise, options):
    ag.ANOVARegressor(**options).fit(*ag.datasets.friedman1(rows, noise, seed=0)).save(
        tmp_path / "m"
    )
    model = ag.load(tmp_path / "m")
    stated = float(re.search(r"R² on unseen rows, estimated: (\S+)", model.summary())[1])
    assert stated == pytest.approx(
        model.score(*ag.datasets.friedman1(5000, noise, seed=1)), abs=0.08
    )
    assert "next to nothing" not in model.summary()
