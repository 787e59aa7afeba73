import dense
import numpy as np
import pytest
from sklearn import datasets as peer

import anova_gpu as ag


def test_the_papers_steps_recover_the_active_set_of_friedman_1(device):
    X, y = ag.datasets.friedman1(200, seed=0)
    first = ag.approximate(X, y, ag.Terms.up_to(10, (4, 2)), alpha=3, device=device)
    reduced = ag.drop_variables(first, 0.02)
    assert reduced == ag.Terms.up_to(5, (4, 2))
    second = ag.approximate(X, y, ag.Terms(reduced, (6, 4)), alpha=1, device=device)
    assert list(second.active_terms(0.02)) == [(0,), (1,), (2,), (3,), (4,), (0, 1)]


def test_incremental_expansion_adds_interactions_of_important_variables(rng):
    X = rng.random((400, 6))
    first = ag.approximate(X, X[:, 0] * X[:, 2] * X[:, 5], ag.Terms.up_to(6, (6,)))
    grown = ag.expand_terms(first, 0.1, order=3, bandwidths=(6, 4, 2))
    new = {(0, 2): (4, 4), (0, 5): (4, 4), (2, 5): (4, 4), (0, 2, 5): (2, 2, 2)}
    assert dict(grown) == dict(first.terms) | new


def test_cross_validation_matches_dense_refits(device, rng):
    X, y = ag.datasets.friedman3(60, seed=1)
    terms, alphas, weights = ag.Terms.up_to(4, (4, 2)), [0.01, 1, 100], rng.random(60)
    result = ag.cross_validate(
        X,
        y,
        terms,
        alphas,
        folds=3,
        sample_weight=weights,
        penalty=ag.sobolev_weights,
        device=device,
    )
    D, penalty, expected = dense.matrix(X, terms), ag.sobolev_weights(terms), np.zeros(3)
    for fold in np.array_split(np.random.default_rng(0).permutation(60), 3):
        train = np.delete(np.arange(60), fold)
        for i, alpha in enumerate(alphas):
            c = dense.ridge(D[train], y[train], alpha, weights[train], penalty)
            expected[i] += weights[fold] @ (D[fold] @ c - y[fold]) ** 2 / weights.sum()
    assert result.errors[0] == pytest.approx(expected)
    assert result.best.alpha == alphas[expected.argmin()]
    best = dense.ridge(D, y, result.best.alpha, weights, penalty)
    assert result.best.coefficients == pytest.approx(best)


def test_bandwidth_search_finds_the_true_bandwidths(rng):
    X, truth = rng.random((300, 2)), ag.Terms.up_to(2, (8, 4))
    y = dense.matrix(X, truth) @ rng.normal(size=truth.size) + 0.1 * rng.normal(size=300)
    assert ag.search_bandwidths(X, y, truth, [(4, 8, 40), (2, 4, 12)]).best.terms == truth


def test_sobolev_weights():
    assert list(ag.sobolev_weights(ag.Terms({(0,): 3, (0, 1): (3, 2)}))) == [1, 4, 9, 16, 36]
    assert list(ag.sobolev_weights(ag.Terms({(0,): 4}), 0.5, "exp")) == [1, 3, 2, 2]


def test_chebyshev_weights_make_the_basis_orthonormal_on_uniform_nodes():
    X = np.linspace(0, 1, 20_001)[:, None]
    weights, D = ag.chebyshev_weights(X), dense.matrix(X, ag.Terms({(0,): 5}), "cheb")
    assert D.T * weights @ D / len(X) == pytest.approx(np.eye(5), abs=0.01)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_friedman_functions_match_scikit_learn(number):
    class FixedNodes(np.random.RandomState):
        def uniform(self, size):
            return X.copy()

    generate = getattr(ag.datasets, f"friedman{number}")
    X, y = generate(5000, noise=0, seed=3)
    _, expected = getattr(peer, f"make_friedman{number}")(5000, random_state=FixedNodes(0))
    assert y == pytest.approx(expected)
    assert np.std(generate(5000, seed=3)[1] - y) == pytest.approx(
        [1, 125, 0.1][number - 1], rel=0.05
    )
