"""`max_terms`, and how few terms are said to do."""

import itertools
import re

import numpy as np
import pytest
from extras import given, st

import anova_gpu as ag
from anova_gpu.bayes.projection import ForwardSelection, Quadratic, with_subsets


def rmse(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


@given(st.integers(0, 2**31), st.integers(1, 7))
def test_the_excess_is_that_of_a_dense_ridge_projection(seed, most):
    rng = np.random.default_rng(seed)
    terms = sorted(with_subsets([(0, 1, 2)]))
    places = dict(zip(terms, np.arange(1, 15).reshape(7, 2), strict=True))
    F, mode = rng.normal(size=(40, 15)) + rng.normal(size=(40, 1)), rng.normal(size=15)
    matrix = F.T @ F + np.eye(15)
    selection = ForwardSelection([Quadratic(np.linalg.cholesky(matrix), mode, places, {})])
    assert list(selection.steps(most))[-1] == most
    assert selection.chosen == with_subsets(selection.chosen)
    kept, smaller = [0, *itertools.chain(*map(places.get, selection.chosen))], np.zeros(15)
    smaller[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], (matrix @ mode)[kept])
    assert selection.excess() == pytest.approx(np.sum((F @ (mode - smaller)) ** 2), abs=1e-8)


def test_a_pair_without_main_effects_takes_three_places():
    places = {(0, 1): np.array([1]), (2,): np.array([2])}
    for most, chosen in ((2, {(2,)}), (3, {(0,), (1,), (0, 1)})):
        selection = ForwardSelection([Quadratic(2 * np.eye(3), np.array([0, 9, 1]), places, {})])
        assert list(selection.steps(most)) == [len(chosen)]
        assert selection.chosen == chosen


def test_terms_are_chosen_for_what_they_add_not_for_their_size(device, rng):
    X = rng.normal(size=(400, 3))
    X[:, 1] = X[:, 0] + 0.4 * X[:, 1]
    y = X[:, 0] + X[:, 1] + 0.7 * X[:, 2] + 0.1 * rng.normal(size=400)
    settings = {"max_terms": 2, "max_order": 1, "max_coefficients": 12, "device": device}
    model = ag.ANOVARegressor(**settings).fit(X, y)
    assert set(model.term_importances_) == {(1,), (2,)}
    assert rmse(model, X, y) < 0.42  # the two largest terms leave 0.7


def test_the_stated_number_of_terms_does(rng, tmp_path):
    X = rng.uniform(-1, 1, size=(6000, 9))
    y = 3 * X[:, 0] * X[:, 1] + np.sin(3 * X[:, 2]) + 0.025 * X[:, 3:].sum(axis=1)
    y += 0.25 * rng.normal(size=6000)
    ag.ANOVARegressor(max_order=2).fit(X[:3000], y[:3000]).save(tmp_path / "model")
    whole = ag.load(tmp_path / "model")
    small = ag.ANOVARegressor(max_terms=4).fit(X[:3000], y[:3000])
    assert len(whole.term_importances_) > 6
    assert re.search(r"4 of the \d+ terms should come within 2 % .* max_terms=4", whole.summary())
    assert set(small.term_importances_) == {(0,), (1,), (2,), (0, 1)}
    assert rmse(small, X[3000:], y[3000:]) < 1.02 * rmse(whole, X[3000:], y[3000:])


def test_the_limit_holds_for_all_classes_together_and_for_their_faint_pairs(rng):
    X = rng.normal(size=(300, 5))
    y = np.argmax(X[:, :3] + 0.3 * rng.normal(size=(300, 3)), axis=1)
    for most in (2, 5):
        terms = ag.ANOVAClassifier(max_terms=most, max_order=2).fit(X, y).term_importances_
        assert len(terms) <= most
        assert len(terms.keys() & {(0,), (1,), (2,)}) == min(most, 3)


def test_terms_that_only_all_rows_show_take_only_the_free_places(rng, plan):
    plan(sample_rows=(300, 300))
    X = rng.uniform(-1, 1, size=(8000, 3))
    y = 3 * X[:, 0] + 0.15 * X[:, 1] + 0.15 * X[:, 2] + rng.normal(size=8000)
    model = ag.ANOVARegressor(max_terms=2, max_order=1).fit(X, y)
    assert [step["n_terms"] for step in model.history_[1 :: len(model.history_) - 2]] == [1, 2]
    assert len(model.term_importances_) == 2


def test_a_monotone_column_keeps_its_place(rng):
    X = rng.random((200, 3))
    model = ag.ANOVARegressor(max_terms=2, monotone={2: 1}).fit(X, X @ [3, 2, 1])
    assert set(model.term_importances_) == {(0,), (2,)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_terms": 0}, "max_terms must be"),
        ({"max_terms": 2, "terms": [(0, 1)]}, "terms and their subsets need 3"),
        ({"max_terms": 1, "monotone": {0: 1, 1: 1}}, "monotone columns need 2"),
        ({"max_terms": 3, "bandwidths": 3}, "chooses no terms"),
    ],
)
def test_a_limit_that_cannot_hold_is_refused(rng, options, message):
    with pytest.raises(ValueError, match=message):
        ag.ANOVARegressor(**options).fit(rng.random((20, 2)), rng.random(20))


@pytest.mark.parametrize(("most", "slopes"), [(3, [1.1, 0.4, 0.3]), (4, [1.2, 1.1, 0.3])])
def test_a_strong_pair_goes_before_single_effects_that_would_crowd_it_out(rng, most, slopes):
    X = rng.uniform(-1, 1, (1500, 5))
    y = 3 * X[:, 0] * X[:, 1] + X[:, 2:] @ slopes + 0.3 * rng.normal(size=len(X))
    model = ag.ANOVARegressor(max_terms=most).fit(X, y)
    assert set(model.term_importances_) == {*[(0, 1), (0,), (1,), (2,)][:most]}


@pytest.mark.parametrize(
    ("options", "gives_advice"),
    [
        ({}, True),
        ({"monotone": dict.fromkeys(range(4), 1)}, True),
        ({"terms": [0, 1, 2, 3, 4, (0, 1)]}, False),
        ({"bandwidths": (4,)}, False),
    ],
)
def test_the_advice_on_max_terms_works_with_the_other_options(rng, options, gives_advice):
    X = rng.random((3000, 5))
    y = X @ [3, 2, 0.1, 0.1, 0.1] + 0.3 * rng.normal(size=len(X))
    model = ag.ANOVARegressor(**options).fit(X, y)
    advice = re.search(r"max_terms=(\d+)", model.summary())
    assert bool(advice) == gives_advice
    if advice:
        short = ag.ANOVARegressor(**options, max_terms=int(advice[1])).fit(X, y)
        assert np.std(y - short.predict(X)) < 1.03 * np.std(y - model.predict(X))
