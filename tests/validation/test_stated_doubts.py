"""The stated quality and the intervals where few groups, rows or stretches of time bear them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import anova_gpu as ag


def signal(rng, n_rows=1500):
    X = rng.random((n_rows, 3))
    return X, 3 * X[:, 0] + np.sin(6 * X[:, 1]) + 0.3 * rng.normal(size=n_rows)


@pytest.mark.parametrize(("code", "count"), [(9999, 4), (-999, 30), (-9, 200), (99, 5)])
def test_a_code_in_the_target_is_named_and_dropping_it_works(rng, code, count):
    X, y = signal(rng)
    y[:count] = code
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = ag.ANOVARegressor().fit(X, y)
    assert any(f"y holds {code} " in str(own.message) for own in caught)
    assert model.validation_score_ < model.score(X, y) + 0.05
    assert model.term_importances_ or model.validation_score_ <= 0
    with warnings.catch_warnings(action="error"):
        assert ag.ANOVARegressor().fit(X[y != code], y[y != code]).validation_score_ > 0.9


def test_a_code_among_counts_is_named_but_zeros_and_caps_are_not(rng):
    X, y = signal(rng, 500)
    counts = np.where(X[:, 2] < 0.05, 999, rng.poisson(np.exp(X[:, 0])))
    with pytest.warns(UserWarning, match="y holds 999"):
        ag.ANOVARegressor(family="poisson").fit(X, counts)
    for target in ((y + 100) * (X[:, 2] < 0.5), np.minimum(y, 2)):
        with warnings.catch_warnings(action="error"):
            ag.ANOVARegressor(max_order=1).fit(X, target)


def sites(rng, n_sites, n_rows=600):
    X = pd.DataFrame({"dose": rng.random(n_rows), "site": np.arange(n_rows) % n_sites})
    return X, 4 * X.dose + rng.normal(size=n_sites)[X.site] + 0.3 * rng.normal(size=n_rows)


@pytest.mark.filterwarnings("ignore:the stated quality")
def test_the_standard_error_of_few_groups_is_the_spread_over_tables(rng):
    fits = [ag.ANOVARegressor(group_on="site").fit(*sites(rng, 10, 300)) for _ in range(12)]
    stated = np.mean([fit._model.doubt.standard_error for fit in fits])
    assert 0.6 < stated / np.std([fit.validation_score_ for fit in fits], ddof=1) < 1.7


def test_few_groups_are_warned_of_and_the_saved_summary_says_so(rng, tmp_path):
    with pytest.warns(UserWarning, match="only 4 held-out groups"):
        model = ag.ANOVARegressor(group_on="site").fit(*sites(rng, 4))
    model.save(tmp_path / "model.anova")
    assert "standard error" in ag.load(tmp_path / "model.anova").summary()
    with warnings.catch_warnings(action="error"):
        many = ag.ANOVARegressor(group_on="site").fit(*sites(rng, 100))
    assert "standard error" not in many.summary()


def test_a_few_rows_that_carry_the_error_are_warned_of(rng):
    X, y = signal(rng, 400)
    assert "standard error" not in ag.ANOVARegressor().fit(X, y).summary()
    y[:2] += [20, -16]
    with pytest.warns(UserWarning, match="carry most of the error"):
        ag.ANOVARegressor().fit(X, y)


@pytest.mark.filterwarnings("ignore:the stated quality")
@pytest.mark.parametrize("memory", [0, 0.8])
def test_intervals_cover_the_next_period_of_a_steady_series(rng, memory):
    shares = []
    for _ in range(5):
        X = pd.DataFrame({"time": np.arange(2400), "x": rng.normal(size=2400)})
        y = X.x.to_numpy() + lfilter([0.3], [1, -memory], rng.normal(size=2400))
        model = ag.ANOVARegressor(time_on="time").fit(X[:2000], y[:2000])
        low, high = model.predict_interval(X[2000:])
        shares.append(np.mean((low < y[2000:]) & (y[2000:] < high)))
    assert 0.85 < np.mean(shares) < 0.96


@pytest.mark.parametrize("has_trend", [False, True])
def test_only_a_trend_widens_the_intervals_of_later_dates(rng, has_trend):
    hours = np.arange(24 * 7 * 10)
    X = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=len(hours), freq="h")})
    y = 3 * np.sin(2 * np.pi * hours / 24) + has_trend * hours / 500 + rng.normal(0, 0.3, len(X))
    model, n_known = ag.ANOVARegressor(time_on="time"), len(X) // 2
    spreads = model.fit(X[:n_known], y[:n_known]).predict(X[-24:], return_std=True)[1]
    # A straight trend rises by 1.7 over that further range.
    assert (1.0 < spreads.mean() < 2.5) if has_trend else (0.25 < spreads.mean() < 0.4)
