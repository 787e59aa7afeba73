import pickle

import dense
import numpy as np
import pytest
from dense import relative_error

import anova_gpu as ag

# Variances 9, 4, 1, 2 and 4, of 20 in all.
KNOWN = ag.Expansion(
    ag.Terms({(0,): 2, (1,): 2, (0, 1): 2, (0, 2): (2, 3), (0, 1, 2): 2}),
    [7, 3, -2, 1, 1, -1, 2],
    dimension=4,
)


def test_indices_by_hand():
    assert KNOWN.constant == 7
    assert KNOWN.variances() == {(0,): 9, (1,): 4, (0, 1): 1, (0, 2): 2, (0, 1, 2): 4}
    assert KNOWN.gsi()[0, 2] == pytest.approx(0.1)
    assert KNOWN.total_indices() == pytest.approx(np.array([16, 9, 6, 0]) / 20)
    shapley = np.array([10.5 + 4 / 3, 4.5 + 4 / 3, 1 + 4 / 3, 0]) / 20
    assert KNOWN.shapley_effects() == pytest.approx(shapley)
    assert KNOWN.ranking() == pytest.approx(np.array([14.5, 9, 6, 0]) / 29.5)
    assert [KNOWN.superposition_dimension(s) for s in (0, 0.65, 0.8, 0.81)] == [0, 1, 2, 3]


def test_thresholds_by_order():
    assert list(KNOWN.active_terms(0.15)) == [(0,), (1,), (0, 1, 2)]
    assert KNOWN.active_terms([0.3, 0.06, 0.5]) == ag.Terms({(0,): 2, (0, 2): (2, 3)})
    with pytest.raises(ValueError, match="one entry per order"):
        KNOWN.active_terms([0.1])


def test_summary_lists_the_leading_variables_and_terms():
    lines = [line.split() for line in KNOWN.summary(list("abcd")).splitlines()]
    assert ["a", "49.15%", "80.00%", "59.17%"] in lines
    assert ["a", "&", "c", "10.00%"] in lines


def test_gsi_of_the_ishigami_function_match_the_closed_form(device, rng):
    X = rng.random((3000, 3))
    x = np.pi * (2 * X.T - 1)
    y = np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])
    terms = ag.Terms({(0,): 4, (1,): 6, (2,): 8, (0, 1): 4, (0, 2): (4, 20)})
    gsi = ag.approximate(X, y, terms, ("exp", "exp", "cos"), 1e-6, device=device).gsi()
    exact = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0, 0, 0.08 * np.pi**8 / 225])
    assert list(gsi.values()) == pytest.approx(exact / exact.sum(), abs=3e-3)


@pytest.mark.parametrize("outputs", [(), (2,)])
def test_terms_add_up_to_the_function(device, rng, outputs):
    terms, X = ag.Terms.up_to(3, (4, 4)), rng.random((20, 3))
    c, D = rng.normal(size=(terms.size, *outputs)), dense.matrix(X, terms, "cheb")
    f = ag.Expansion(terms, c, "cheb", device=device)
    parts = f.term_values(X)
    assert relative_error(f(X), D @ c) < 1e-13
    assert relative_error(sum(parts.values()) + f.constant, D @ c) < 1e-13
    assert relative_error(parts[0, 2], D[:, 19:28] @ c[19:28]) < 1e-13
    assert f.ranking().shape == (3, *outputs)
    assert np.array_equal(pickle.loads(pickle.dumps(f)).coefficients, c)


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("level", [0, 0.1, -3e9])
def test_a_constant_target_gets_zero_indices(device, rng, alpha, level):
    X, terms = rng.random((60, 3)), ag.Terms.up_to(3, (4, 2))
    f = ag.approximate(X, np.full(60, level), terms, alpha=alpha, device=device)
    assert not any(f.gsi().values())
    assert not f.ranking().any()
    assert not f.shapley_effects().any()
    assert f.superposition_dimension() == 0
    assert f.active_terms(0).size == 1


def test_a_small_effect_on_a_large_offset_keeps_its_index(rng):
    X = rng.random((60, 2))
    f = ag.approximate(X, 1e9 + np.cos(np.pi * X[:, 1]), ag.Terms.up_to(2, (4,)), alpha=0)
    assert f.ranking() == pytest.approx([0, 1], abs=1e-9)
