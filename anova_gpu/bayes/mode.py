"""The minimum of an `Objective`: by conjugate gradients for least squares, and else by L-BFGS.

Both are preconditioned by the core's factor. Where the core is the whole of a quadratic objective,
that factor has given the mode already: see `posterior_at`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, download
from anova_gpu.bayes.objective import Objective
from anova_gpu.solvers.cgls import cgls
from anova_gpu.solvers.lbfgs import lbfgs
from anova_gpu.solvers.monitor import UNWATCHED, Monitor
from anova_gpu.solvers.problem import SolverReport

# Solves with one predictor's I + scale F' W F scale, roughly; for a (1, size) array on the device.
Preconditioner = Callable[[Array], Array]


class Stop(NamedTuple):
    least_gain: float  # a step must promise half of this fall in the objective
    max_iterations: int


def posterior_mode(
    objective: Objective,
    start: np.ndarray,
    preconditioners: Sequence[Preconditioner],
    stop: Stop,
    monitor: Monitor = UNWATCHED,
    residual_sums: np.ndarray | None = None,
) -> tuple[np.ndarray, SolverReport]:
    """Find the z that minimises the objective.

    Known `residual_sums` at the start save least squares a pass over the rows.
    """
    if not objective.is_least_squares:
        return _solve_by_lbfgs(objective, start, preconditioners, stop, monitor)
    if residual_sums is None:
        residual_sums = objective.residual_sums(start)
    return _solve_by_cg(objective, start, residual_sums, preconditioners[0], stop, monitor)


def _solve_by_cg(
    objective: Objective,
    start: np.ndarray,
    residual_sums: np.ndarray,
    precondition: Preconditioner,
    stop: Stop,
    monitor: Monitor,
) -> tuple[np.ndarray, SolverReport]:
    """Solve for the step from the start, which may be rougher than the first gradient."""
    backend = objective.rows.backend
    gradient = backend.asarray((residual_sums * objective.scale - start)[None])
    solution = cgls(
        objective.normal_equations(backend.to_host(precondition(gradient))[0]),
        np.ones(1),
        1.0,
        stop.max_iterations,
        monitor,
        precondition,
        start=backend.asarray(start[None]),
        start_gradient=gradient,
        least_gain=stop.least_gain * objective.priors[0].noise,
        restarts=0,
        check_every=1,  # a needless pass would cost more than a wait for the card
    )
    return backend.to_host(solution.coefficients[0, 0]), solution.reports[0]


def _solve_by_lbfgs(
    objective: Objective,
    start: np.ndarray,
    preconditioners: Sequence[Preconditioner],
    stop: Stop,
    monitor: Monitor,
) -> tuple[np.ndarray, SolverReport]:
    backend = objective.rows.backend

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        monitor.progress.advance()
        return objective.value_and_gradient(z)

    def precondition(gradient: np.ndarray) -> np.ndarray:
        pairs = zip(preconditioners, objective.by_predictor(gradient), strict=True)
        steps = download(backend, *(solve(backend.asarray(part[None])) for solve, part in pairs))
        return objective.noises * np.concatenate(steps, axis=1)[0]

    monitor.progress.stage("solving by l-bfgs", unit="iteration")
    if objective.groups and not objective.family.is_quadratic:
        objective.predictors(start)  # the variances of the intercepts stay as they are here
    return lbfgs(evaluate, start, precondition, *stop)
