"""Counts and exposures are evidence; survey weights and copies of a row are not."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression, LogisticRegression, TweedieRegressor
from sklearn.metrics import log_loss

import anova_gpu as ag

POWERS = {"gaussian": 0, "poisson": 1, "tweedie": 1.5, "gamma": 2}


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def worth(model):
    found = re.search(r"worth ([\d,]+) independent", model.summary())
    return found and int(found[1].replace(",", ""))


def cells_of(shape, rng):
    """Every combination of labels, with an additive effect and an uneven number of members."""
    codes = np.array(list(itertools.product(*map(range, shape))))
    effect = sum(0.3 * rng.normal(size=n)[own] for n, own in zip(shape, codes.T, strict=True))
    sizes = 20 + (200 * rng.lognormal(0, 1, len(codes))).astype(int)
    return pd.DataFrame(codes).add_prefix("c").map("k{}".format), effect, sizes


def cell_means(family, mean, sizes, rng):
    if family == "gaussian":
        return mean + rng.normal(size=len(mean)) / np.sqrt(sizes)
    if family == "gamma":
        return mean * rng.gamma(sizes, 1 / sizes)
    counts = rng.poisson(mean * sizes)
    return (counts if family == "poisson" else rng.gamma(2 * counts, 0.5)) / sizes


@pytest.mark.parametrize("shape", [(6,), (3, 2), (4, 5), (4, 4, 4)])
@pytest.mark.parametrize("family", POWERS)
def test_a_summed_table_does_as_well_as_a_true_glm(family, shape, rng):
    ours, peer = [], []
    for _ in range(5):
        X, effect, sizes = cells_of(shape, rng)
        mean = np.exp(effect - 1) if POWERS[family] else effect
        y, model = cell_means(family, mean, sizes, rng), ag.ANOVARegressor(family=family)
        if family in ("poisson", "tweedie"):
            model.fit(X, y * sizes, exposure=sizes / 365)
            predicted = model.predict(X) / 365
        else:
            predicted = model.fit(X, y, sizes).predict(X)
        glm = TweedieRegressor(power=POWERS[family], alpha=1e-9, tol=1e-9, max_iter=999)
        glm.fit(pd.get_dummies(X), y, sizes)
        ours.append(np.average((predicted - mean) ** 2, weights=sizes))
        peer.append(np.average((glm.predict(pd.get_dummies(X)) - mean) ** 2, weights=sizes))
    assert np.sqrt(np.sum(ours) / np.sum(peer)) < 1.25


def test_totals_fit_like_the_policies_that_they_sum_up(rng):
    X, effect, sizes = cells_of((4, 3), rng)
    effect += 0.8 * (X.c0 == "k0") * (X.c1 == "k1")
    cells = np.repeat(np.arange(12), sizes)
    claims = rng.poisson(np.exp(effect.to_numpy() - 1)[cells])
    by_policy = ag.ANOVARegressor(family="poisson").fit(X.iloc[cells], claims)
    summed = ag.ANOVARegressor(family="poisson").fit(X, np.bincount(cells, claims), exposure=sizes)
    standard_errors = np.sqrt(np.exp(effect.to_numpy() - 1) / sizes)
    assert rmse(summed.predict(X) / standard_errors, by_policy.predict(X) / standard_errors) < 0.5
    assert summed.dispersion_ == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("shape", [(2,), (2, 2), (4, 3, 3)])
def test_a_frequency_table_of_classes(shape, n_classes, rng):
    X, effect, sizes = cells_of(shape, rng)
    sizes *= 9
    truth = softmax(np.outer(2 * effect, np.arange(n_classes)), axis=1)
    counts = rng.multinomial(sizes, truth).ravel()
    rows = X.iloc[np.repeat(np.arange(len(X)), n_classes)]
    y = np.tile(np.arange(n_classes), len(X))
    model = ag.ANOVAClassifier().fit(rows, y, counts)
    glm = LogisticRegression(C=1e6).fit(pd.get_dummies(rows), y, counts)
    assert rmse(model.predict_proba(X), truth) < 0.01 + rmse(
        glm.predict_proba(pd.get_dummies(X)), truth
    )
    assert worth(model) == sizes.sum()


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.sampled_from([2, 5, 10**6]), st.sampled_from([*POWERS, "classes"]))
def test_a_weight_and_that_many_copies_give_the_same_model(seed, n_values, family):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, n_values, (60, 2)) / n_values
    y, copies = 1 + rng.binomial(2, 0.2 + 0.6 * X[:, 0]), rng.integers(0, 9, 60)
    model = ag.ANOVAClassifier() if family == "classes" else ag.ANOVARegressor(family=family)
    answer = model.predict_proba if family == "classes" else model.predict
    model.fit(X, y, copies)
    weighted = answer(X)
    model.fit(X.repeat(copies, axis=0), y.repeat(copies))
    assert answer(X) == pytest.approx(weighted, abs=1e-6)


def test_one_fleet_does_not_silence_the_policies(rng):
    X, years = rng.normal(size=(1000, 2)), np.append(np.ones(999), 5000)
    rate = np.exp(0.6 * X[:, 0] - 0.5)
    model = ag.ANOVARegressor(family="poisson").fit(X, rng.poisson(rate * years), exposure=years)
    assert rmse(np.log(model.predict(X)), np.log(rate)) < 0.15
    assert worth(model) is None


@pytest.mark.parametrize(("digits", "most_loss"), [(6, 0.7), (0, 0.85)])
def test_copies_of_a_rare_class_are_not_learned_by_heart(rng, digits, most_loss):
    X = rng.normal(size=(21_000, 4)).round(digits)
    y = rng.random(21_000) < expit(-4.2 + X[:, 0] + 0.7 * X[:, 1])
    rows = np.repeat(np.arange(1000), np.where(y[:1000], rng.poisson(30, 1000), 1))
    model = ag.ANOVAClassifier().fit(X[rows], y[rows])
    even = np.where(y, 1 / y.mean(), 1)
    assert log_loss(y, model.predict_proba(X), sample_weight=even) < most_loss
    assert worth(model) < 400


@pytest.mark.parametrize("n_values", [4, 12, 10**6])
@pytest.mark.parametrize("is_likert", [False, True])
def test_whole_survey_weights_stay_relative(rng, n_values, is_likert):
    X, weights = (
        rng.integers(0, n_values, (1500, 3)) / n_values,
        rng.lognormal(7, 0.6, 1500).round(),
    )
    y = 3 + X[:, 0] + rng.normal(size=1500)
    y = y.round() if is_likert else y
    model, line = ag.ANOVARegressor().fit(X, y, weights), LinearRegression().fit(X, y, weights)
    assert rmse(model.predict(X), 3 + X[:, 0]) < 0.08 + rmse(line.predict(X), 3 + X[:, 0])
    assert worth(model) == pytest.approx(weights.sum() ** 2 / np.sum(weights**2), rel=0.5)


def test_natural_repeats_of_dependent_columns_count_in_full(rng):
    X = (rng.normal(size=(20_000, 3)) + rng.normal(size=(20_000, 1))).round().clip(-2, 2)
    y = rng.random(20_000) < expit(X[:, 0] * X[:, 1])
    assert worth(ag.ANOVAClassifier().fit(X, y)) is None
