"""How close a scorecard keeps to its model, and what it promises about its cells."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mixed_table import mixed_table
from policies import KINDS, REGION, card_of, fitted, policies, with_known

import anova_gpu as ag
from anova_gpu.scorecard.card_axes import Input
from anova_gpu.scorecard.making.banding import _cheapest
from anova_gpu.scorecard.making.costs import Costs, _band_errors
from anova_gpu.scorecard.making.finest_cells import _edge_between


def scores(model, X):
    if isinstance(model, ag.ANOVAClassifier):
        return model.decision_function(X)
    return model.predict(X) if model.family_ == "gaussian" else np.log(model.predict(X))


@pytest.mark.parametrize("kind", KINDS)
def test_it_lies_as_far_from_its_model_as_it_states(kind):
    model, card = fitted(kind), card_of(kind)
    X, new = (with_known(policies(3000, seed)[0]) for seed in (0, 7))
    assert list(card.tables) == list(model.term_importances_)
    gaps, new_gaps = (card.decision_function(own) - scores(model, own) for own in (X, new))
    assert np.sqrt(np.mean(gaps**2)) == pytest.approx(card.distance.root_mean_square, rel=1e-3)
    assert np.abs(gaps).max() == pytest.approx(card.distance.largest, rel=1e-3)
    assert np.std(new_gaps) < 0.08 * np.std(scores(model, new))
    assert card.distance.added_error < 0.01
    for table in card.tables.values():
        assert table.weights.sum() == pytest.approx(3000 * (2 if kind == "poisson" else 1))
        assert not table.values.reshape(len(table), -1)[table.weights.argmax()].any()


def test_the_added_error_is_that_on_unseen_rows():
    model, (X, score) = fitted("gaussian"), policies(60_000, seed=3)
    card = model.scorecard(policies(3000)[0], tolerance=0.04)
    ours, theirs = (np.mean((own.predict(X) - score) ** 2) + 0.4**2 for own in (card, model))
    assert np.sqrt(ours / theirs) - 1 == pytest.approx(card.distance.added_error, abs=0.012)
    assert 0.02 < card.distance.added_error < 0.05
    assert sum(map(len, card.tables.values())) < 0.8 * sum(
        map(len, card_of("gaussian").tables.values())
    )


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "binary"])
def test_gaps_codes_and_new_labels_have_cells_that_follow_the_model(kind):
    model, card, X = fitted(kind), card_of(kind), with_known(policies(500, seed=2)[0])
    assert card.tables["history",].bands["history"][-2:] == ["exactly -999", "(missing)"]
    assert card.tables[REGION,].bands[REGION][-2:] == ["(other)", "(missing)"]
    for name, value in [
        ("value", np.nan),
        ("age", np.nan),
        ("history", -999),
        (REGION, "new"),
        (REGION, None),
    ]:
        changed = X.copy()
        changed.loc[:40, name] = value
        gaps = (card.decision_function(changed) - scores(model, changed))[:40]
        assert abs(gaps.mean()) < 0.12


def test_factors_keep_the_total_and_points_double_the_odds():
    model, card, X = fitted("poisson"), card_of("poisson"), with_known(policies(3000)[0])
    assert card.predict(X).sum() == pytest.approx(model.predict(X).sum(), rel=1e-5)
    np.testing.assert_allclose(
        np.log(card.tables["age",].factors), card.tables["age",].values, atol=1e-12
    )
    card = fitted("binary").scorecard(
        X, base_score=500, base_odds=4, points_to_double=30, points_for="pays"
    )
    pays, fails = card.predict_proba(X).T
    np.testing.assert_allclose(card.points(X), 500 + 30 * np.log2(pays / fails / 4))
    np.testing.assert_allclose(
        card.tables["age",].points, -30 * card.tables["age",].values / np.log(2)
    )
    assert "points" in str(card.tables["age",]) and card.tables["age",].factors is None


def test_edges_go_to_jumps_or_where_the_user_says():
    assert min(abs(edge - 25) for edge in card_of("gaussian").tables["age",].edges["age"]) < 0.1
    X = policies(3000)[0]
    with pytest.warns(UserWarning, match="should add.*finer edges"):
        card = fitted("gaussian").scorecard(X, edges={"age": [-np.inf, 25, 40.5, 65, 200]})
    assert [t.edges["age"] for t in card.tables.values() if "age" in t.edges] == [
        (25, 40.5, 65, 200)
    ] * 2
    counts = np.histogram(X["age"], [0, 25, 40.5, 65, 200, 300])[0]
    np.testing.assert_array_equal(card.tables["age",].weights, [*counts, 0])


def test_monotone_columns_stay_monotone_in_every_cell(rng):
    grades = pd.Categorical.from_codes(rng.integers(0, 6, 1500), list("fedcba"), ordered=True)
    X = pd.DataFrame({"a": rng.random(1500), "b": rng.random(1500), "grade": grades})
    X.loc[:100, "a"] = -9
    y = np.maximum(X.a - 0.4, 0) * X.b * 6 - (grades.codes > 2) * X.b + 0.1 * rng.normal(size=1500)
    model = ag.ANOVARegressor(monotone={"a": 1, "grade": -1}, max_order=2).fit(X, y)
    card = model.scorecard(X)
    assert {("a", "b"), ("b", "grade")} <= card.tables.keys()
    assert card.distance.added_error < 0.03
    axes = (
        [-10, -5, *np.linspace(0, 1.1, 120)],
        [*np.linspace(0, 1, 50), np.nan],
        list("fedcba"),
    )
    grid = pd.DataFrame(itertools.product(*axes), columns=X.columns)
    values = card.predict(grid).reshape(list(map(len, axes)))
    assert np.diff(values, axis=0).min() >= 0 >= np.diff(values, axis=2).max()


def test_cycles_repeat_beyond_the_training_rows():
    X, y, _ = mixed_table(3000)
    model = ag.ANOVARegressor(periodic={"hour": 24}, max_order=2).fit(X, y)
    card = model.scorecard(X)
    week = card.tables["day (day of the week)",]
    assert 5 in week.edges["day (day of the week)"]
    assert week.values[-2] - week.values[0] == pytest.approx(1, abs=0.1)
    later = X.assign(day=X.day + pd.Timedelta(days=2000), hour=X.hour - 48)
    assert np.std(card.predict(later) - model.predict(later)) < 0.04
    assert set(card.reasons(later[:50], top=9).columns.ravel()) == set(X)


def test_many_labels_are_grouped_and_arrays_are_read_by_position(rng):
    effects, labels = rng.normal(size=400), rng.integers(0, 400, 5000)
    X = np.column_stack([rng.random(5000), labels])
    model = ag.ANOVARegressor(categorical=[1], max_order=1)
    card = model.fit(X, effects[labels] + 0.3 * rng.normal(size=5000)).scorecard(X)
    assert 50 < len(card.tables[1,]) <= 202
    assert np.abs(card.predict(X) - model.predict(X)).max() < 0.05


def test_a_constant_model_has_no_tables(rng):
    X = pd.DataFrame({"a": rng.random(50)})
    card = ag.ANOVARegressor().fit(X, np.full(50, 3.5)).scorecard(X)
    assert not card.tables
    np.testing.assert_allclose(card.predict(X), 3.5)


def test_what_cannot_be_tabulated_is_refused_with_the_cure(rng):
    model, X = fitted("gaussian"), policies(300)[0]
    for given_, message in [
        ({"max_cells": 60}, "more than 60 cells.*max_terms or max_order"),
        ({"max_cells": 10**7}, "max_cells must be at most"),
        ({"edges": {"age": [40, 30]}}, r"edges\['age'\] must list rising numbers"),
        ({"edges": {REGION: [1]}}, "holds labels"),
        ({"edges": {"aeg": [1]}}, "no column 'aeg'"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"points_for": 1}, "points_for"),
        ({"exposure": "age"}, "exposure needs"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.scorecard(X, **given_)
    with pytest.warns(UserWarning, match="only 9 row"):
        model.scorecard(X[:9])
    X = rng.random((1500, 3))
    model = ag.ANOVARegressor(terms=[(0, 1, 2)]).fit(X, np.prod(np.cos(3 * np.pi * X), axis=1))
    with pytest.raises(ValueError, match="max_terms or max_order"):
        model.scorecard(X, max_cells=600)


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=7), st.floats(0.01, 50))
def test_the_bands_are_the_cheapest_of_all(values, price):
    values = np.array(values, float)

    def cost(inner):
        return sum(own.var() * len(own) + price for own in np.split(values, list(inner)))

    cuts = range(1, len(values))
    least = min(cost(own) for n in range(len(values)) for own in itertools.combinations(cuts, n))
    errors = _band_errors(np.array([values**0, values, values**2])[..., None])
    assert cost(_cheapest(Costs(None, errors, {}), None, price).bounds[1:-1]) == pytest.approx(
        least
    )


@given(st.floats(-1e300, 1e300), st.floats(-1e300, 1e300), st.booleans())
def test_a_round_edge_parts_its_two_values(a, b, is_date):
    low, high = sorted([a, b])
    column, levels = Input("x", "x", "date" if is_date else "number"), np.array([low, high])
    assert low == high or low < _edge_between(column, levels, low, high) <= high
    number = Input("x", "x", "number")
    assert _edge_between(number, np.array([41_237.7, 41_562.1]), 41_237.7, 41_562.1) == 41_500
    assert _edge_between(number, np.arange(20.0, 31), 20, 30) == 25.5
