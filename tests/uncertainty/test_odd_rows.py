"""The intervals of rows with unknown, far or idle values."""

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag


@pytest.mark.parametrize("family", ["gaussian", "poisson", "tweedie"])
def test_a_row_that_may_be_of_either_kind_gets_an_interval_for_both(rng, family):
    shop = rng.integers(10, size=1000)
    X = pd.DataFrame({"shop": np.array(list("abcdefghij"))[shop]})
    y = (shop >= 6) * (100 + 10 * rng.normal(size=1000))
    model = ag.ANOVARegressor(family=family).fit(X, y)
    rows = pd.DataFrame({"shop": [None, "new", "a"]})
    low, high = model.predict_interval(rows)
    assert np.all(low < 1)
    assert np.all((high[:2] > 100) & (high[:2] < 180))
    assert high[2] < 5
    assert model.predict(rows, return_std=True)[1][:2] == pytest.approx(y.std(), rel=0.25)


def test_an_idle_column_in_the_model_widens_no_interval(rng):
    X = rng.normal(size=(400, 3))
    y = np.sin(X[:, 0]) + 0.5 * rng.normal(size=400)
    model = ag.ANOVARegressor(terms=[0, 1, 2], extrapolate="linear").fit(X, y)
    mean, std = model.predict([[0, 0, 0], [0, 1000, -1000], [0, np.nan, 0]], return_std=True)
    assert std == pytest.approx(std[0], rel=0.05)
    assert mean == pytest.approx(mean[0], abs=0.15)


def test_intervals_follow_the_noise_into_the_tails(rng):
    X = rng.normal(size=(44_000, 2))
    y = X[:, 1] + (0.1 + np.abs(X[:, 0])) * rng.normal(size=len(X))
    low, high = ag.ANOVARegressor().fit(X[:4000], y[:4000]).predict_interval(X[4000:])
    is_inside = (low < y[4000:]) & (y[4000:] < high)
    assert is_inside[np.abs(X[4000:, 0]) > 2.3].mean() == pytest.approx(0.9, abs=0.05)
