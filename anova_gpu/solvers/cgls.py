"""Conjugate gradients on the normal equations: one pass over the rows per iteration."""

from collections.abc import Callable

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.solvers.problem import Problem, Solution, inner, ratio

Preconditioner = Callable[[Array], Array]


def cgls(
    problem: Problem,
    alphas: np.ndarray,
    tol: float,
    max_iter: int,
    precondition: Preconditioner | None = None,
) -> Solution:
    """Solve (A^H A + alpha) z = A^H b, with all alphas and outputs in one batch.

    The one-pass product keeps no residual b - A z, so its rounding errors grow with the squared
    condition number. A restart from the true gradient removes them, as classical CGLS would.
    """
    backend, xp = problem.backend, problem.xp
    name = "cgls" if precondition is None else "preconditioned cgls"
    precondition = precondition or (lambda gradient: gradient)
    shifts = problem.per_vector(alphas)
    gradient = xp.tile(problem.right_side, (len(alphas), 1))
    z = xp.zeros_like(gradient)
    direction = precondition(gradient)
    start_energy = energy = inner(gradient, direction)
    target = tol**2 * start_energy

    iteration, restarts = 0, 0
    while iteration < max_iter:
        if iteration % backend.check_every == 0 and not bool((energy > target).any()):
            if restarts == 2 or iteration == 0:
                break
            restarts += 1
            gradient = problem.gradient(z, shifts)
            direction = precondition(gradient)
            energy = inner(gradient, direction)
            if not bool((energy > target).any()):
                break
        iteration += 1
        product = problem.normal(direction) + shifts * direction
        step = ratio(energy, inner(direction, product), xp) * (energy > target)
        z = z + step * direction
        gradient = gradient - step * product
        smoothed = precondition(gradient)
        previous, energy = energy, inner(gradient, smoothed)
        direction = smoothed + (ratio(energy, previous, xp) * (energy > target)) * direction

    residuals = backend.to_host(xp.sqrt(xp.abs(ratio(energy, start_energy, xp))))
    return problem.solution(z, name, residuals, iteration, tol)
