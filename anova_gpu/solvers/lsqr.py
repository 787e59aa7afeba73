"""LSQR (Paige and Saunders, 1982) for a batch of outputs and any number of alphas."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.solvers.monitor import Monitor
from anova_gpu.solvers.problem import Problem, Solution, inner, ratio
from anova_gpu.solvers.shortcuts import Course


class _System(NamedTuple):
    """min |targets - M x|^2 + damping^2 |x|^2, for each damping."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    targets: Array
    dampings: np.ndarray
    reference: Array | None = None  # the gradient that counts as 1; by default the first


def lsqr(course: Course, alphas: np.ndarray, max_iter: int, monitor: Monitor) -> Solution:
    """The bidiagonalisation of A does not depend on alpha, so all alphas share its products.

    A start or a scaling ends that, and then each alpha has a run of its own.
    """
    problem, rows = course.problem, course.problem.rows
    monitor.progress.stage("solving by lsqr", unit="iteration")
    if course.is_plain:
        system = _System(
            lambda z: rows.forward(z * problem.scale),
            lambda values: rows.adjoint(values) * problem.scale,
            rows.weighted_targets(),
            np.sqrt(alphas),
        )
        z, residuals = _iterate(system, course, max_iter, monitor)
        return problem.solution(z, "lsqr", residuals, course.tol)

    if (start := course.start) is None:
        start, misses = problem.xp.zeros_like(problem.right_side), rows.weighted_targets()
    else:
        misses = rows.residuals(start * problem.scale)
    solutions = []
    for index, alpha in enumerate(alphas.tolist()):
        units = 1.0 if course.curvatures is None else course.curvatures[index] ** -0.5
        system = _stacked(problem, alpha, start, misses, units)
        steps, residuals = _iterate(system, course, max_iter, monitor)
        solutions.append(problem.solution(start + steps * units, "lsqr", residuals, course.tol))
    z = problem.xp.concatenate([solution.coefficients for solution in solutions])
    return Solution(z, [solution.reports[0] for solution in solutions])


def _stacked(
    problem: Problem, alpha: float, start: Array, misses: Array, units: Array | float
) -> _System:
    """Put the penalty in rows below A. The unknown is the step from the start, in these units.

    The `misses` are b - A start.
    """
    rows, xp, root = problem.rows, problem.xp, alpha**0.5

    def forward(steps: Array) -> Array:
        z = steps * units
        return xp.concatenate([rows.forward(z * problem.scale), root * z], axis=1)

    def adjoint(values: Array) -> Array:
        sums = rows.adjoint(xp.ascontiguousarray(values[:, : rows.n_rows]))
        return (sums * problem.scale + root * values[:, rows.n_rows :]) * units

    targets = xp.concatenate([misses, -root * start], axis=1)
    at_zero = problem.right_side * units
    return _System(forward, adjoint, targets, np.zeros(1), xp.sqrt(inner(at_zero, at_zero)))


def _iterate(
    system: _System, course: Course, max_iter: int, monitor: Monitor
) -> tuple[Array, np.ndarray]:
    """Give x, and its residuals at the start and after each iteration.

    Scalars have the shape (dampings, outputs, 1), or broadcast to it, and stay on the device.
    """
    backend, xp = course.problem.backend, course.problem.xp

    def normalise(vectors: Array) -> tuple[Array, Array]:
        norms = xp.sqrt(inner(vectors, vectors))
        return vectors * ratio(1.0, norms, xp), norms

    damping = backend.asarray(system.dampings[:, None, None])
    tol = backend.asarray(np.reshape(course.tol, (-1, 1)))
    u, beta = normalise(system.targets)
    v, diagonal = normalise(system.adjoint(u))
    reference = diagonal * beta if system.reference is None else system.reference
    x = xp.zeros((len(damping), *v.shape), course.problem.dtype)
    direction, phi_bar, rho_bar = v, beta, diagonal
    residuals = [ratio(diagonal * beta, reference, xp) * xp.ones_like(damping)]

    for iteration in range(max_iter):
        active = residuals[-1] > tol
        if iteration % backend.check_every == 0 and not bool(active.any()):
            break
        monitor.progress.advance()
        u, beta = normalise(system.forward(v) - diagonal * u)
        v, diagonal = normalise(system.adjoint(u) - beta * v)

        # One plane rotation removes the damping, the next the subdiagonal.
        rho_damped = xp.hypot(rho_bar, damping)
        phi_bar = ratio(rho_bar, rho_damped, xp) * phi_bar
        rho = xp.hypot(rho_damped, beta)
        cosine, sine = ratio(rho_damped, rho, xp), ratio(beta, rho, xp)
        phi, phi_bar, rho_bar = cosine * phi_bar, sine * phi_bar, -cosine * diagonal

        # Past convergence a rank-deficient problem would drift into its null space.
        x += (ratio(phi, rho, xp) * active) * direction
        direction = (v - ratio(sine * diagonal, rho, xp) * direction) * active
        estimate = ratio(xp.abs(phi_bar * rho_bar), reference, xp)
        residuals.append(xp.where(active, estimate, residuals[-1]))

    return x, backend.to_host(xp.stack(residuals))
