"""Inverses of G + alpha for a positive semidefinite matrix G and several alphas."""

from collections.abc import Callable

import numpy as np

from anova_gpu.backends import Array, Backend, diagonal_of
from anova_gpu.solvers.problem import inner

# Beyond this condition number the normal equations lose more than refinement wins back.
_CONDITION_LIMIT = 1e10
# One eigendecomposition costs about as much as this many Cholesky factorisations.
FACTORS_PER_EIGH = 12

Inverse = Callable[[Array], Array]


def shifted_inverse(matrix: Array, alphas: np.ndarray, backend: Backend) -> Inverse | None:
    """A function that solves for a batch with an equal share of rows for each alpha.

    None if some G + alpha is nearly singular. `matrix` may be overwritten.
    """
    xp = backend.xp
    floor = float(xp.abs(matrix).sum(axis=1).max()) / _CONDITION_LIMIT
    factors_fit = len(alphas) * matrix.nbytes <= backend.spare_bytes()
    if len(alphas) > (FACTORS_PER_EIGH if factors_fit else 2):
        return _by_eigenvectors(matrix, alphas, floor, backend)

    factors = []
    for index, alpha in enumerate(alphas):
        shifted = matrix if index == len(alphas) - 1 else matrix.copy()
        factor = backend.cholesky(add_to_diagonal(shifted, float(alpha)))
        if factor is None or (alpha < floor and _smallest_eigenvalue(factor, backend) < floor):
            return None
        factors.append(factor)

    def solve(batch: Array) -> Array:
        shares = zip(factors, xp.split(batch, len(factors)), strict=True)
        return xp.concatenate([cholesky_solve(*share, backend) for share in shares])

    return solve


def add_to_diagonal(matrix: Array, shift: float) -> Array:
    diagonal = diagonal_of(matrix)
    diagonal += shift
    return matrix


def cholesky_solve(factor: Array, batch: Array, backend: Backend) -> Array:
    return backend.cholesky_solve(factor, batch.T).T


def _by_eigenvectors(
    matrix: Array, alphas: np.ndarray, floor: float, backend: Backend
) -> Inverse | None:
    values, vectors = backend.xp.linalg.eigh(matrix)
    if float(values[0]) + alphas.min() < floor:
        return None
    gains = 1 / (values + backend.asarray(alphas[:, None, None]))

    def solve(batch: Array) -> Array:
        rotated = (batch.conj() @ vectors).conj().reshape(len(alphas), -1, len(values))
        return (rotated * gains).reshape(batch.shape) @ vectors.T

    return solve


def _smallest_eigenvalue(factor: Array, backend: Backend) -> float:
    """By inverse iteration; near singularity, the only case that matters, it converges at once."""
    vector = backend.asarray(np.random.default_rng(0).normal(size=(1, len(factor))), factor.dtype)
    for _ in range(3):
        vector = cholesky_solve(factor, vector / inner(vector, vector) ** 0.5, backend)
    return float(inner(vector, vector)[0, 0]) ** -0.5
