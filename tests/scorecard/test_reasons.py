"""Reasons, against Shapley's definition."""

import itertools

import numpy as np
import pandas as pd
import pytest
from policies import REGION, card_of, fitted, policies, with_known

import anova_gpu as ag
from anova_gpu.scorecard.reasons import shapley_values

PLAYERS = ["age", REGION, "value"]


def by_definition(score, row, reference, players):
    amounts = dict.fromkeys(players, 0.0)
    orders = list(itertools.permutations(players))
    for order in orders:
        rows = reference.copy()
        for name in order:
            before = score(rows).mean()
            rows[name] = row[name]
            amounts[name] += (score(rows).mean() - before) / len(orders)
    return amounts


@pytest.mark.parametrize("make", [fitted, card_of])
def test_the_amounts_are_shapley_values_against_the_reference(make):
    scorer, X = make("binary"), policies(60, seed=4)[0]
    row = X.iloc[0]
    reference = X[X["age"] > 50].assign(**{name: row[name] for name in X if name not in PLAYERS})
    wanted = by_definition(scorer.decision_function, row, reference, PLAYERS)
    reasons = scorer.reasons(X[:3], top=4, reference=reference)
    assert isinstance(reasons, ag.Reasons) and reasons.amounts.shape == (3, 4)
    assert list(reasons.columns[0, :3]) == sorted(wanted, key=lambda name: -abs(wanted[name]))
    np.testing.assert_allclose(
        reasons.amounts[0], [*map(wanted.get, reasons.columns[0, :3]), 0], atol=1e-9
    )
    assert list(reasons.values[0, :3]) == [
        None if pd.isna(v) else v for v in row[reasons.columns[0, :3]]
    ]


def test_a_table_of_three_inputs_is_split_by_the_definition(rng):
    values, reference = (
        rng.normal(size=(3, 4, 2)),
        pd.DataFrame(rng.integers(0, (3, 4, 2), (30, 3))),
    )
    shares = np.zeros(values.shape)
    np.add.at(shares, tuple(reference.T.to_numpy()), 1 / 30)
    wanted = by_definition(lambda X: values[tuple(X.T.to_numpy())], [2, 1, 0], reference, range(3))
    found = [part[2, 1, 0, 0] for part in shapley_values(values[..., None], shares)]
    np.testing.assert_allclose(found, list(wanted.values()))


def test_by_default_the_reference_is_the_training_rows(tmp_path):
    X = with_known(policies(3000)[0])
    X.to_parquet(tmp_path / "rows.parquet")
    model, card = fitted("poisson"), card_of("poisson")
    ours, theirs = card.reasons(X, top=99), model.reasons(tmp_path / "rows.parquet", top=99)
    sums = card.decision_function(X, offset=0)
    np.testing.assert_allclose(ours.amounts.sum(axis=1), sums - sums.mean(), atol=1e-9)
    np.testing.assert_allclose(np.sort(theirs.amounts), np.sort(model.shap_values(X)), atol=1e-12)
    assert np.mean(ours.columns[:, 0] == theirs.columns[:, 0]) > 0.9


@pytest.mark.parametrize("make", [fitted, card_of])
def test_among_many_classes_they_speak_of_the_predicted_one(make):
    scorer, X = make("classes"), policies(50, seed=4)[0]
    scores = scorer.decision_function(X)
    leads = (scores - scores.mean(axis=0))[np.arange(50), scores.argmax(axis=1)]
    np.testing.assert_allclose(scorer.reasons(X, 99, X).amounts.sum(axis=1), leads, atol=1e-9)
    with pytest.raises(ValueError, match="top must be at least 1"):
        scorer.reasons(X, top=0)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_reasons_add_up_to_the_lead_over_a_reference_for_unknown_values_too(rng, family):
    X = rng.normal(size=(600, 2))
    y = 10 + X[:, 0] - X[:, 1] + 0.3 * X[:, 0] * X[:, 1] + rng.normal(0, 0.2, 600)
    model, accepted = ag.ANOVARegressor(family=family).fit(X, y), X[y > 10]
    accepted[:3, 1] = np.nan
    rows = np.array([[0.5, 0], [np.nan, 1], [np.nan, np.nan]])
    link = np.log if family == "gamma" else np.asarray
    lead = link(model.predict(rows)) - link(model.predict(accepted)).mean()
    assert np.allclose(model.reasons(rows, top=2, reference=accepted).amounts.sum(axis=1), lead)
