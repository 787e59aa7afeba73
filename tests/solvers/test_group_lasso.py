import numpy as np
import pytest
from scipy import special

import anova_gpu as ag

TERMS = ag.Terms.up_to(4, (6, 4))


def by_reweighting(F, y, weights, penalty, alpha):
    """Dense: a norm is the least of |c|^2 / (2 t) + t / 2 over t."""
    groups = [slice(1), *map(TERMS.slice, TERMS)]
    gram, right, sizes = (
        F.conj().T @ (weights[:, None] * F),
        F.conj().T @ (weights * y),
        np.ones(TERMS.size),
    )
    for _ in range(1500):
        c = np.linalg.solve(gram + np.diag(alpha * penalty / (2 * sizes)), right)
        for group in groups:
            sizes[group] = np.sqrt(penalty[group] @ np.abs(c[group]) ** 2) + 1e-14
    return c


@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_the_path_equals_a_dense_solver(device, basis, rng):
    X, weights, penalty = (
        rng.random((150, 4)),
        rng.random(150),
        ag.sobolev_weights(TERMS, 0.25, basis),
    )
    y = np.sin(6 * X[:, 0]) + 3 * X[:, 1] * X[:, 2] + 0.1 * rng.normal(size=150)
    F = ag.GroupedTransform(X, TERMS, basis, device="cpu") @ np.eye(TERMS.size)
    path = ag.regularization_path(
        X, y, TERMS, [6, 1e4], basis=basis, regularizer="group-lasso", sample_weight=weights,
        penalty=penalty, device=device, tol=1e-7,
    )  # fmt: skip
    assert path[0].coefficients == pytest.approx(
        by_reweighting(F, y, weights, penalty, 6), abs=1e-5
    )
    assert min(path[0].variances().values()) == 0 < path[0].variances()[0,]
    assert not path[1].coefficients.any()


def test_outputs_are_fitted_apart_and_alpha_0_is_least_squares(rng):
    X, Y = rng.random((400, 4)), rng.normal(size=(400, 2))
    both, second = (
        ag.approximate(X, y, TERMS, alpha=60, regularizer="group-lasso") for y in (Y, Y[:, 1])
    )
    assert both.coefficients[:, 1] == pytest.approx(second.coefficients, abs=1e-7)
    free, plain = (
        ag.approximate(X, Y, TERMS, alpha=0, regularizer=r) for r in ("group-lasso", "ridge")
    )
    assert free.coefficients == pytest.approx(plain.coefficients, abs=1e-6)
    with pytest.raises(ValueError, match="is for the ridge"):
        ag.approximate(X, Y, TERMS, solver="lsqr", regularizer="group-lasso")


def test_the_normal_basis_is_the_cosine_basis_of_phi(device, rng):
    X = np.c_[rng.normal(size=200), rng.random(200)]
    y, terms = np.tanh(X[:, 0]) + X[:, 1], ag.Terms.up_to(2, (6, 3))
    fitted = ag.approximate(X, y, terms, ["normal", "cos"], device=device)
    mapped = np.c_[special.ndtr(X[:, 0]), X[:, 1]]
    assert fitted(X) == pytest.approx(ag.approximate(mapped, y, terms, device="cpu")(mapped))
