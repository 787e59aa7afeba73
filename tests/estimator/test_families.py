import numpy as np
import pandas as pd
import pytest
from extras import dd
from scipy import stats

import anova_gpu as ag

DRAWS = {  # with their dispersions
    "poisson": (lambda rng, mean: rng.poisson(mean), 1),
    "gamma": (lambda rng, mean: rng.gamma(2, mean / 2), 0.5),
    "tweedie": (lambda rng, mean: rng.gamma(rng.poisson(mean**0.5) + 1e-300, mean**0.5), 2),
}


def means(X):
    return np.exp(2 * np.sin(3 * X[:, 0]) + X[:, 1] - 1)


@pytest.mark.parametrize("family", DRAWS)
def test_means_dispersions_and_intervals(family, rng, tmp_path):
    (draw, dispersion), X, new = DRAWS[family], rng.random((3000, 3)), rng.random((5000, 3))
    ag.ANOVARegressor(family=family).fit(X, draw(rng, means(X))).save(tmp_path / "model")
    model, y = ag.load(tmp_path / "model"), draw(rng, means(new))
    (mean, std), (low, high) = model.predict(new, True), model.predict_interval(new)
    assert np.sqrt(np.mean(np.log(mean / means(new)) ** 2)) < 0.09
    assert model.dispersion_ == pytest.approx(dispersion, rel=0.12)
    assert np.std((y - mean) / std) == pytest.approx(1, abs=0.1)
    assert np.exp(model.contributions(new).sum(axis=1) + model.intercept_) == pytest.approx(mean)
    assert np.mean(y > high) < 0.065 > np.mean(y < low)
    assert np.mean(y >= high) > 0.035 < np.mean(y <= low)
    assert (low > 0).all() if family == "gamma" else (low >= 0).all()


def test_exposure_by_name_on_all_rows(rng, plan):
    plan(sample_rows=(500, 500))
    X = rng.random((8000, 2))
    years = (0.1 + 3 * X[:, 1]) * (rng.random(8000) > 0.02)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(years=years, y=rng.poisson(years * means(X)))
    model = ag.ANOVARegressor(family="poisson").fit(frame, "y", exposure="years")
    assert list(model.feature_names_in_) == ["a", "b"]
    assert np.sqrt(np.mean(np.log(model.predict(frame) / means(X)) ** 2)) < 0.04
    assert model.score(frame, "y", exposure="years") > 0.75
    lazy = dd.from_pandas(frame, npartitions=2)
    again = ag.ANOVARegressor(family="poisson").fit(lazy[["a", "b"]], lazy.y, exposure=lazy.years)
    assert again.predict(frame) == pytest.approx(model.predict(frame), rel=1e-6)
    low, high = (own.compute() for own in model.predict_interval(lazy, exposure=2))
    assert np.mean(np.abs(high - stats.poisson(2 * means(X)).ppf(0.95))) < 0.8
    assert (low % 1 == 0).all()


def test_rare_events_are_fitted_or_refused(rng, plan):
    X = rng.random((120_000, 2))
    y = rng.poisson(rates := 1e-4 * np.exp(6 * X[:, 0] - 3))
    model = ag.ANOVARegressor(family="poisson").fit(X, y)
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.15)
    assert np.corrcoef(model.predict(X), rates)[0, 1] > 0.85
    plan(sample_rows=(10, 10))
    with pytest.raises(ValueError, match="y is 0 in all 10 sampled rows"):
        model.fit(X, y)


def test_noise_that_varies_and_is_skewed(rng):
    def rows(count):
        X = rng.random((count, 3))
        return X, 5 * X[:, 0] + (0.1 + X[:, 1]) * (rng.exponential(size=count) - 1)

    model, (X, y) = ag.ANOVARegressor().fit(*rows(4000)), rows(20_000)
    (mean, std), (low, high) = model.predict(X, True), model.predict_interval(X, 0.8)
    assert np.sqrt(np.mean(np.log(std / (0.1 + X[:, 1])) ** 2)) < 0.15
    assert model.noise_std_ == pytest.approx(np.sqrt(np.mean((0.1 + X[:, 1]) ** 2)), rel=0.1)
    assert np.mean(high - mean) > 1.2 * np.mean(mean - low)
    for fifth in np.array_split(np.argsort(X[:, 1]), 5):
        assert np.mean(((low <= y) & (y <= high))[fifth]) == pytest.approx(0.8, abs=0.06)


def test_few_distinct_predictions_do_not_leak_their_errors(rng):
    k = rng.integers(0, 2, (3000, 1))
    model = ag.ANOVARegressor().fit(k, k[:, 0] + rng.normal(size=3000))
    low, high = model.predict_interval([[0], [1]])
    assert np.append(low, high) == pytest.approx([-1.645, -0.645, 1.645, 2.645], abs=0.15)


def test_an_end_that_many_targets_hold_is_a_limit(rng):
    X = rng.random((600, 2))
    model = ag.ANOVARegressor().fit(
        X, np.maximum(X.sum(axis=1) - 1 + 0.1 * rng.normal(size=600), 0)
    )
    assert model.predict(X).min() == 0 == model.predict_interval(X)[0].min()


def test_single_values_with_effects_of_their_own(rng):
    effects, codes = rng.normal(size=150), rng.integers(0, 150, 3000)
    values = np.sort(rng.lognormal(0, 2, 150))
    X = np.c_[
        np.where(is_coded := rng.random(3000) < 0.5, values[codes], rng.lognormal(0, 2, 3000))
    ]
    model = ag.ANOVARegressor().fit(X, is_coded * effects[codes] + 0.3 * rng.normal(size=3000))
    assert np.std(model.predict(values[:, None]) - effects) < 0.2
    assert np.std(model.predict(values[:, None] * 1.0001)) < 0.1


def test_a_gpu_gives_the_same_rates_and_intervals(gpu, rng):
    X = rng.random((200, 2))
    y, settings = (
        rng.poisson(means(X)),
        {"family": "poisson", "max_order": 1, "monotone": {0: 1}, "max_coefficients": 8},
    )
    here, there = (ag.ANOVARegressor(device=own, **settings).fit(X, y) for own in ("cpu", gpu.name))
    assert np.array(there.predict(X, True)) == pytest.approx(
        np.array(here.predict(X, True)), rel=1e-3
    )


@pytest.mark.parametrize(
    ("settings", "y", "exposure", "message"),
    [
        (
            {"family": "poisson"},
            [1, -2, 0],
            None,
            "0 or more for family='poisson', but row 1 has -2",
        ),
        ({"family": "gamma"}, [1, 2, 0], None, "positive .* row 2 has 0; .* family='tweedie'"),
        ({"family": "poisson"}, [1, 2, 0], [1, 0, 1], "exposure must be positive.* row 1"),
        ({"family": "poisson"}, [0, 0, 0], None, "y is 0 in all rows"),
        ({}, [1, 2, 0], [1, 1, 1], "exposure needs family='poisson'"),
        ({"family": "tweedie", "power": 2}, [1, 2, 0], None, "power must lie between 1 and 2"),
        ({"family": "binomial"}, [1, 2, 0], None, "family must be one of"),
        ({"family": "gamma", "bandwidths": 4}, [1, 2, 3], None, "plain least squares"),
    ],
)
def test_bad_input(settings, y, exposure, message):
    with pytest.raises(ValueError, match=message):
        ag.ANOVARegressor(**settings).fit([[0], [1], [2]], y, exposure=exposure)
