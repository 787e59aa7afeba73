import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import anova_gpu as ag
from anova_gpu.features.encoder import CYCLE, LABEL, VALUE, Variable
from anova_gpu.fit.slope_bounds import SlopeBound


def least_rise(predict, X, column, values):
    grid = X.loc[X.index.repeat(len(values))].assign(**{column: np.tile(values, len(X))})
    return np.diff(predict(grid).reshape(len(X), -1)).min()


def table(rng, rows):
    X = pd.DataFrame(rng.random((rows, 3)), columns=list("abc"))
    return X.assign(k=rng.choice(list("pqrstu"), rows), gappy=np.where(X.c < 0.2, np.nan, X.c**2))


@given(st.integers(0, 1000))
@settings(max_examples=10)
def test_the_bound_lies_below_every_slope(seed):
    rng, ends = np.random.default_rng(seed), (0.1, 0.9)
    variables = [
        Variable(0, VALUE, (0, 1), ends, 0.5, 9),
        Variable(1, CYCLE, (1,), (), 0, 9),
        Variable(2, LABEL, (), (), 0, 3, False),
    ]
    core = {u: np.argwhere(np.ones((3,) * len(u))) for u in [(0,), (0, 1), (0, 2), (0, 1, 2)]}
    coefficients = rng.normal(size=49)
    t, cycle, level = rng.uniform(*ends, 4000), rng.uniform(0, 7, 4000), rng.integers(0, 4, 4000)
    k = np.arange(1, 4)[:, None]
    bases = [
        -(2**0.5) * k * np.sin(np.pi * k * t),
        np.array([np.cos(cycle), np.sin(cycle), np.cos(2 * cycle)]),
        k - 1 == level,
    ]
    rows = [
        np.prod([bases[v][i] for v, i in zip(u, at, strict=True)], axis=0)
        for u in core
        for at in core[u]
    ]
    bound = SlopeBound(0, 1, core, variables)(coefficients)
    below = np.interp(t, np.linspace(*ends, len(bound.values)), bound.values) - bound.slack
    assert 0 <= np.min(coefficients[1:] @ rows - below) < 0.3


@pytest.mark.parametrize("sampled", [2000, 500])
def test_it_holds_everywhere_and_costs_little(rng, sampled, plan):
    plan(sample_rows=(sampled, sampled))

    def truth(X):
        return (X.a > 0.5) + 2 * X.a * X.c * (X.k < "s") - np.maximum(X.b - 0.5, 0) * 3

    X, new = table(rng, 2000), table(rng, 150)
    model = ag.ANOVARegressor(monotone={"a": 1, "b": -1}).fit(
        X, truth(X) + rng.normal(0, 0.3, 2000)
    )
    assert any("a" in term and len(term) > 1 for term in model.term_importances_)
    assert np.std(model.predict(new) - truth(new)) < 0.16
    new = new.assign(gappy=rng.permutation(new.gappy), k=rng.choice([*"pstu", None], 150))
    assert least_rise(model.predict, new, "a", np.linspace(-0.1, 1.1, 500)) >= 0
    assert least_rise(model.predict, new, "b", np.linspace(1.1, -0.1, 500)) >= 0


def test_against_the_data_a_classifier_is_flat_and_still_calibrated(rng):
    X = table(rng, 1500)
    y = rng.random(1500) < expit(6 * X.a + 2 * X.b - 5)
    model = ag.ANOVAClassifier(monotone={"a": -1}).fit(X, y)
    assert least_rise(model.decision_function, X[:100], "a", np.linspace(1, 0, 300)) >= 0
    assert model.feature_importances_[0] < 0.02
    assert model.predict_proba(X)[:, 1].mean() == pytest.approx(y.mean(), abs=0.02)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"k": 1}, "'k', which is a category"),
        ({"a": 2}, "has 2 for 'a'"),
        ({"z": 1}, "monotone: there is no column 'z'"),
        ({"a": 1, 0: -1}, "twice"),
        ([1, 0, 0], "must map columns"),
    ],
)
def test_bad_input(rng, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ag.ANOVARegressor(monotone=given).fit(table(rng, 20), np.arange(20))
