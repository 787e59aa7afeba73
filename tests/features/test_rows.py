"""Weights, copies and odd targets."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import anova_gpu as ag


def fit(*data):
    return ag.ANOVARegressor().fit(*data)


@settings(max_examples=6)
@given(st.floats(-12, 12))
def test_the_unit_of_the_weights_does_not_matter(exponent):
    rng = np.random.default_rng(0)
    X, weights = rng.integers(0, 4, (400, 3)), rng.uniform(0.5, 2, 400)
    y = X[:, 0] + rng.integers(0, 3, 400)
    expected = np.array(fit(X, y, weights).predict(X, True))
    assert fit(X, y, weights * 10**exponent).predict(X, True) == pytest.approx(expected, abs=1e-6)


def test_tiny_weights_act_like_none(rng):
    X, y = ag.datasets.friedman2(900, seed=0)
    tiny, none = (fit(X, y, np.where(np.arange(900) < 300, 1, weight)) for weight in (1e-9, 0))
    assert tiny.predict(X[:300]) == pytest.approx(none.predict(X[:300]), abs=5)


@pytest.mark.parametrize("law", ["decaying", "log-normal"])
def test_uneven_weights_keep_the_noise(rng, law):
    X = rng.random((2000, 4))
    weights = 0.5 ** (np.arange(2000) / 80) if law == "decaying" else rng.lognormal(0, 1.5, 2000)
    model = fit(X, np.sin(4 * X[:, 0]) + 0.3 * rng.normal(size=2000), weights)
    assert model.noise_std_ == pytest.approx(0.3, rel=0.2)


def test_one_very_common_row_does_not_silence_the_others(rng):
    X = rng.random((3000, 6)) * (rng.random((3000, 1)) < 0.3)
    truth = np.sin(5 * X[:, 0]) + X[:, 1]
    assert fit(X, truth + 0.1 * rng.normal(size=3000) * X.any(axis=1)).score(X, truth) > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_target_that_many_rows_hold_is_data(rng, share):
    is_off, load = rng.random(1000) < share, rng.random(1000)
    model = fit(np.c_[is_off, load], np.where(is_off, 0, 230 + load + 0.2 * rng.normal(size=1000)))
    assert model.predict([[1, 0.5], [0, 0.5]]) == pytest.approx([0, 230.5], abs=0.1)


def test_rows_that_are_left_out_are_counted():
    X, y = ag.datasets.friedman2(3000, seed=0)
    y[[5, 50, 500]] = 1e9
    with pytest.warns(UserWarning, match=r"; 2 row\(s\) with y outside"):
        fit(X, y, np.arange(3000) != 5)


@pytest.mark.parametrize("options", [{}, {"bandwidths": (4,)}])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_gets_no_importance(rng, dtype, options):
    X = rng.random((200, 3)).astype(dtype)
    model = ag.ANOVARegressor(**options).fit(X, (X[:, 0] + dtype(0.1)) - X[:, 0])
    assert not model.feature_importances_.any()
    assert "the target is constant" in model.summary()


def test_rounding_gets_no_index_in_the_papers_method(rng):
    X = rng.random((200, 3))
    assert not ag.approximate(X, (X[:, 0] + 0.1) - X[:, 0], ag.Terms.up_to(3, (4,))).ranking().any()
