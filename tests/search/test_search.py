"""The search finds what is there, and nothing else."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag
from anova_gpu.search.irregular.jumps import find_jumps
from bench.problems import generated_problems
from bench.quality import robustness


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def test_skewed_labels_do_not_make_freedom_lose(rng):
    shop = rng.zipf(1.5, 4000) % 150
    brand = np.where(rng.random(4000) < 0.85, 0, rng.zipf(1.3, 4000) % 200)
    X = pd.DataFrame({"x": rng.random(4000), "shop": shop, "brand": brand})
    y = np.exp(X.x + 0.3 * rng.normal(size=150)[shop] - 0.6 * (brand > 0))
    y += 0.2 * rng.normal(size=4000)
    free, additive = (
        ag.ANOVARegressor(max_order=order, categorical=["shop", "brand"])
        .fit(X[:3000], y[:3000])
        .score(X[3000:], y[3000:])
        for order in (None, 1)
    )
    assert free > additive > 0.8


def test_each_label_is_shrunk_by_its_own_count(device, rng):
    codes = np.repeat(np.arange(60), np.tile([2, 5, 30], 20))
    y = rng.normal(size=60)[codes] + rng.normal(size=len(codes))
    model = ag.ANOVARegressor(categorical=[0], device=device).fit(codes[:, None], y)
    counts, means = np.bincount(codes), np.bincount(codes, y) / np.bincount(codes)
    by_formula = means * counts / (counts + 1)
    assert rmse(model.predict(np.arange(60)[:, None]), by_formula) < 0.12


def test_wide_noise_is_not_memorised(rng):
    X, y = rng.random((1100, 200)), rng.normal(size=1100)
    model = ag.ANOVARegressor().fit(X[:100], y[:100])
    mean, std = model.predict(X[100:], return_std=True)
    assert model.score(X[100:], y[100:]) > -0.1
    assert model.noise_std_ == pytest.approx(1, abs=0.2)
    assert np.mean(abs(mean - y[100:]) < 1.645 * std) > 0.82
    assert "explains next to nothing" in model.summary()


def test_a_few_columns_are_picked_from_very_many():
    X, y = ag.datasets.friedman1(800, seed=5, dimension=400)
    model = ag.ANOVARegressor().fit(X, y)
    assert len(model.term_importances_) < 20
    assert model.feature_importances_[5:].sum() < 0.005


def test_many_faint_effects_are_pooled_as_in_ridge(rng):
    X = rng.random((1300, 150))
    y = X @ rng.normal(size=150) + rng.normal(size=1300)
    assert ag.ANOVARegressor().fit(X[:300], y[:300]).score(X[300:], y[300:]) > 0.75


@pytest.mark.parametrize(
    ("factors", "effects"),
    [(3, {(0, 1, 2): 1}), (4, {(0,): 1, (0, 1): 2}), (5, {(0, 3): 1, (1, 2, 3, 4): 1})],
)
def test_a_factorial_design_gives_its_exact_shares(factors, effects):
    X = np.array(list(itertools.product([-1.0, 1.0], repeat=factors)))
    y = sum(size * X[:, term].prod(axis=1) for term, size in effects.items())
    shares = ag.ANOVARegressor().fit(X, y).term_importances_
    for term, size in effects.items():
        assert shares[term] == pytest.approx(size**2 / y.var(), abs=0.01)


@pytest.mark.parametrize(
    ("columns", "term"), [(200, (7, 150)), (25, (3, 9, 20)), (8, (0, 2, 3, 5, 7))]
)
def test_a_product_without_lower_effects_is_found(rng, columns, term):
    X = rng.uniform(-1, 1, (2000, columns))
    y = math.prod(3**0.5 * X[:, column] for column in term) + 0.5 * rng.normal(size=2000)
    assert ag.ANOVARegressor().fit(X, y).term_importances_[term] > 0.9


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize(
    ("function", "places"),
    [
        (lambda x: np.sin(9 * x) + 2 * (x > 0.3) - (x > 0.8), [0.3, 0.8]),
        (lambda x: np.floor(5 * x) % 2, [0.2, 0.4, 0.6, 0.8]),
        (lambda x: 5 * abs(x - 0.4), []),
        (lambda x: np.sin(20 * x), []),
    ],
)
def test_jumps_are_told_from_kinks_and_slopes(rng, function, places, noise):
    x = rng.random(3000)
    y = function(x) + noise * rng.normal(size=3000)
    found = find_jumps(x, np.pi * (0.1 + 0.8 * x), y, np.ones(3000))
    assert found == pytest.approx(places, abs=0.003)


@pytest.mark.parametrize("seed", range(2000, 2012))
def test_generated_problems_are_never_badly_wrong(seed, monkeypatch):
    monkeypatch.setattr(generated_problems, "MAX_ROWS", 1500)
    monkeypatch.setattr(generated_problems, "MAX_COLUMNS", 60)
    result = robustness.measure(seed)
    assert result.error < 1.1 * result.mean_error
    assert result.error < 1.25 * result.best_rival
    assert result.coverage > 0.75
    assert result.claimed_r_squared < result.r_squared + 0.25


def test_a_few_outliers_buy_no_ripples(rng):
    X = rng.random((1500, 3))
    truth = np.sin(3 * X[:, 0]) + X[:, 1]
    y = truth + 0.1 * rng.normal(size=1500) * np.where(rng.random(1500) < 0.02, 20, 1)
    of_least_squares = np.std(y - truth) * np.sqrt(8 / 1500)  # with 8 parameters
    assert rmse(ag.ANOVARegressor().fit(X, y).predict(X), truth) < 0.8 * of_least_squares
