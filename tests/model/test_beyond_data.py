"""Predictions beyond the training targets' range, and beyond a column's."""

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag

pytestmark = pytest.mark.filterwarnings("ignore:some predictions are negative")


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_sure_prediction_may_pass_all_targets(rng, family):
    X, corners = rng.random((1500, 25)), np.array([[0.02] * 25, [0.98] * 25])
    link = np.exp if family == "gamma" else np.asarray
    y = link(X.sum(axis=1) / 5 + 0.005 * rng.normal(size=1500))
    model = ag.ANOVARegressor(family=family, max_order=1).fit(X, y)
    assert model.predict(corners) == pytest.approx(link([0.1, 4.9]), rel=0.02, abs=0.02)


def test_a_sure_sum_of_pairs_may_too(rng):
    X = rng.uniform(-1, 1, (2000, 10))
    model = ag.ANOVARegressor(terms=[(k, k + 1) for k in range(0, 10, 2)])
    model.fit(X, np.sum(X[:, ::2] * X[:, 1::2], axis=1))
    assert model.predict([[0.97] * 10]) == pytest.approx(5 * 0.97**2, abs=0.02)


def test_where_a_bound_acts_the_interval_reaches_past_it(rng):
    X, corner = rng.random((150, 25)), np.ones((1, 25))
    model = ag.ANOVARegressor(max_order=1).fit(X, X.sum(axis=1) + 0.3 * rng.normal(size=150))
    (mean,), (_, (high,)) = model.predict(corner), model.predict_interval(corner)
    assert mean == model._model.predictors[0].bounds[1]
    assert not model.gradient(corner).any()
    assert model.contributions(corner).sum() + model.intercept_ == pytest.approx(mean)
    model._model.predictors[0].bounds = -np.inf, np.inf
    assert mean + 0.5 < model.predict(corner)[0] < high


def test_a_true_limit_is_never_passed(rng):
    X = rng.random((600, 1))
    y = np.maximum(X[:, 0] - 0.2 + 0.1 * rng.normal(size=600), 0)
    model = ag.ANOVARegressor(extrapolate="linear").fit(X, y)
    rows = np.array([[-5.0], [2]])
    assert model.predict(rows) == pytest.approx([0, 1.8], abs=0.15)
    assert model.gradient(rows)[:, 0] == pytest.approx([0, 1], abs=0.15)
    assert model.shap_values(rows)[:, 0] + model.intercept_ == pytest.approx(model.predict(rows))


@pytest.fixture(scope="module")
def kinked():
    """The slope in x is -1 at the low end, and 2 at the high one."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((1500, 3)), columns=["x", "z", "idle"])
    y = np.maximum(0.5 - X.x, 2 * X.x - 1) + X.z + 0.05 * rng.normal(size=1500)
    return X, y, ag.ANOVARegressor(extrapolate="linear").fit(X, y)


def test_each_end_goes_on_with_its_own_slope(kinked, device, tmp_path):
    kinked[2].save(tmp_path / "model")
    model = ag.load(tmp_path / "model").set_params(device=device)
    rows = pd.DataFrame({"x": [-0.5, 1.5, 0.25], "z": [0.5, 2, 0.5], "idle": [0.5, 0.5, 50]})
    assert model.predict(rows) == pytest.approx([1.5, 4, 0.75], abs=0.07)
    total = model.contributions(rows).sum(axis=1) + model.intercept_
    assert total.tolist() == pytest.approx(model.predict(rows))
    for name in ("x", "z"):
        rises = model.predict(rows.assign(**{name: rows[name] + 1e-6})) - model.predict(rows)
        assert model.gradient(rows)[name].tolist() == pytest.approx(rises / 1e-6, rel=1e-4)


def test_nothing_changes_within_the_range(kinked):
    X, y, model = kinked
    assert np.array_equal(model.predict(X), ag.ANOVARegressor().fit(X, y).predict(X))


def test_only_a_bent_curve_is_in_doubt_beyond_its_range(kinked):
    rows = pd.DataFrame({"x": [0.5, 2], "z": [2, 0.5], "idle": 0.5})
    straight, bent = kinked[2].predict(rows, return_std=True)[1]
    assert straight < 0.1 < 1 < bent


def test_what_cannot_go_on_is_refused_and_the_advice_works(kinked):
    X, y, model = kinked
    with pytest.raises(ValueError, match="fit it with extrapolate='flat'"):
        model.scorecard(X)
    with pytest.raises(ValueError, match="or else extrapolate"):
        ag.ANOVARegressor(extrapolate="linear", bandwidths=[4]).fit(X, y)
    with pytest.raises(ValueError, match="extrapolate must be one of 'flat', 'linear'"):
        ag.ANOVARegressor(extrapolate=True).fit(X, y)


def test_far_rows_under_a_log_link_stay_finite_and_unsure(rng):
    X = rng.random((800, 1))
    y = rng.poisson(np.exp(3 * X[:, 0]))
    for extrapolate in ("flat", "linear"):
        model = ag.ANOVARegressor(family="poisson", extrapolate=extrapolate).fit(X, y)
        low, high = model.predict_interval([[1.0], [2], [4], [1e300]])
        assert np.all(np.diff(high) > 0 if extrapolate == "linear" else np.diff(high) >= 0)
        assert np.isfinite(high).all()
        assert np.all(high > low + 10)


@pytest.mark.parametrize("seed", range(3))
def test_a_forecast_keeps_its_trend_and_its_coverage(seed):
    """The stretches' intercepts could take up the trend, and must not."""
    rng, day = np.random.default_rng(seed), np.arange(1150)
    X = pd.DataFrame({"day": np.datetime64("2020-01-01") + day, "x": rng.normal(size=1150)})
    y = day / 100 + np.sin(2 * np.pi * day / 7) + X.x + 0.5 * rng.normal(size=1150)
    model = ag.ANOVARegressor(time_on="day", extrapolate="linear").fit(X[:1000], y[:1000])
    low, high = model.predict_interval(X[1000:])
    assert np.mean((model.predict(X[1000:]) - y[1000:]) ** 2) < 0.6**2
    assert 0.8 < np.mean((low < y[1000:]) & (y[1000:] < high)) < 0.97


@pytest.mark.filterwarnings("error")
def test_negative_predictions_bring_a_hint_that_works(rng):
    X = rng.random((1000, 4))
    y = np.exp(2 * X.sum(axis=1)) * rng.gamma(20, 0.05, 1000)
    model = ag.ANOVARegressor(max_order=1).fit(X, y)
    assert "are negative, though the target never was; a log link" in model.summary()
    with pytest.warns(UserWarning, match="family='poisson'"):
        assert model.predict(X).min() < 0
    assert model.set_params(family="poisson").fit(X, y).predict(X).min() > 0
    assert "negative" not in ag.ANOVARegressor(max_order=1).fit(X, y - 50).summary()
