"""Direct solvers: the normal equations, their dual form, and the SVD where both are singular."""

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.solvers.problem import Problem, RowsInReach, Solution, inner, ratio
from anova_gpu.solvers.shifted import shifted_inverse

MAX_DENSE_ORDER = 16_384  # a real matrix of this order takes 2 GiB
_REFINEMENTS = 2
_PEAK_COPIES = 3.5  # of the matrix: the sum, a block of it, and the factor in two orders


def uses_dual(problem: Problem) -> bool:
    return problem.rows.n_rows < problem.rows.size and isinstance(problem.rows, RowsInReach)


def dense_order(problem: Problem) -> int:
    """The order of the matrix that `solve_directly` factors."""
    return int(problem.rows.n_rows if uses_dual(problem) else problem.rows.size)


def dense_bytes(problem: Problem, order: int) -> float:
    """At the peak of factoring a matrix of this order."""
    return _PEAK_COPIES * order**2 * problem.dtype.itemsize


def can_factor(problem: Problem, order: int) -> bool:
    return order <= MAX_DENSE_ORDER and dense_bytes(problem, order) <= problem.backend.free_bytes()


def solve_directly(problem: Problem, alphas: np.ndarray) -> Solution | None:
    """None if the problem is singular and too large for the SVD."""
    problem = problem.exact()
    rows = problem.rows
    solution = _dual(problem, alphas) if uses_dual(problem) else _primal(problem, alphas)
    if solution is None and min(rows.n_rows, rows.size) * rows.size <= MAX_DENSE_ORDER**2 // 4:
        return _by_svd(problem, alphas)
    return solution


def _primal(problem: Problem, alphas: np.ndarray) -> Solution | None:
    """(A^H A + alpha) z = A^H b, refined against A itself."""
    inverse = shifted_inverse(problem.scaled(problem.rows.gram()), alphas, problem.backend)
    if inverse is None:
        return None
    shifts, xp = problem.per_vector(alphas), problem.xp
    z = inverse(xp.tile(problem.right_side, (len(alphas), 1)))
    for _ in range(_REFINEMENTS):
        gradient = problem.gradient(z, shifts)
        correction = inverse(gradient)
        z += correction
        if not bool((inner(correction, correction) > 1e-18 * inner(z, z)).any()):
            break
    return problem.solution(z, "direct", _relative(problem, gradient))


def _dual(problem: Problem, alphas: np.ndarray) -> Solution | None:
    """z = A^H a with (A A^H + alpha) a = b."""
    rows, xp = problem.rows, problem.xp
    inverse = shifted_inverse(rows.row_gram(problem.scale), alphas, problem.backend)
    if inverse is None:
        return None
    shifts = problem.per_vector(alphas)
    targets = xp.tile(rows.weighted_targets(), (len(alphas), 1))
    multipliers = inverse(targets)
    z = rows.adjoint(multipliers) * problem.scale
    mismatch = targets - rows.forward(z * problem.scale) - shifts * multipliers
    z += rows.adjoint(inverse(mismatch)) * problem.scale
    return problem.solution(z, "dual", _relative(problem, problem.gradient(z, shifts)))


def _by_svd(problem: Problem, alphas: np.ndarray) -> Solution:
    """The minimum-norm answer, from a QR factorisation that is built block by block."""
    rows, xp = problem.rows, problem.xp
    triangle = rows.triangle()
    left, values, right = xp.linalg.svd(
        triangle[:, : rows.size] * problem.scale, full_matrices=False
    )
    values = values * (values > values[0] * max(rows.n_rows, rows.size) * np.finfo(float).eps)
    shifts = problem.per_vector(alphas)
    rotated = xp.tile(triangle[:, rows.size :].T @ left.conj(), (len(alphas), 1))
    z = (rotated * ratio(values, values**2 + shifts, xp)) @ right.conj()
    return problem.solution(z, "svd", _relative(problem, problem.gradient(z, shifts)))


def _relative(problem: Problem, gradient: Array) -> np.ndarray:
    start = inner(problem.right_side, problem.right_side)
    squares = inner(gradient, gradient).reshape(-1, *start.shape)
    return np.sqrt(problem.backend.to_host(ratio(squares, start, problem.xp)))[None]
