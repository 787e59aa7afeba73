"""The choice of solver, by a cost model that learns the conditioning as it goes."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.boundary.arguments import one_of, real_number, whole_number
from anova_gpu.boundary.warning import warn
from anova_gpu.solvers.cgls import Preconditioner, cgls
from anova_gpu.solvers.factorisation import MAX_DENSE_ORDER, can_factor, dense_order, solve_directly
from anova_gpu.solvers.fista import group_lasso
from anova_gpu.solvers.lsqr import lsqr
from anova_gpu.solvers.monitor import UNWATCHED, Monitor
from anova_gpu.solvers.problem import ConvergenceWarning, Problem, Rows, RowsInReach, Solution
from anova_gpu.solvers.shifted import FACTORS_PER_EIGH, shifted_inverse
from anova_gpu.solvers.shortcuts import Course, Outset, hopeful_course, safe_course
from anova_gpu.transform.operator import DEFAULT_ACCURACY, check_accuracy

SOLVERS = ("auto", "lsqr", "cgls", "direct")
REGULARIZERS = ("ridge", "group-lasso")
_DEFAULT_MAX_ITER = 10_000
# By the bytes of the working precision. The last digits of the group lasso come slowly.
_DEFAULT_TOLS = {"ridge": {8: 1e-11, 4: 1e-7}, "group-lasso": {8: 1e-9, 4: 1e-6}}
_FINEST_DEFAULT_TOL = 1e-14  # nearer to the rounding, a singular iteration drifts
_FEWEST_ITERATIONS = 12  # what even a well-conditioned problem needs
_PRECONDITIONED_ITERATIONS = 30
_SAMPLED_ROWS_PER_COEFFICIENT = 8
_TRIAL_SHARE = 0.15  # of the sure route's cost, spent on hoping for good conditioning


@dataclass(frozen=True)
class SolverOptions:
    solver: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    regularizer: str = "ridge"
    accuracy: float = DEFAULT_ACCURACY  # of the products; a fine one lowers the default `tol`

    def __post_init__(self) -> None:
        one_of("solver", self.solver, SOLVERS)
        if (
            one_of("regularizer", self.regularizer, REGULARIZERS) != "ridge"
            and self.solver != "auto"
        ):
            raise ValueError(
                f"solver={self.solver!r} is for the ridge; leave it out for the group lasso"
            )
        check_accuracy(self.accuracy)
        if self.tol is not None:
            real_number("tol", self.tol)
        if self.max_iter is not None:
            whole_number("max_iter", self.max_iter, 1)

    def tolerance(self, precision: np.dtype) -> float:
        if self.tol is not None:
            return max(self.tol, float(np.finfo(float).eps))
        default = _DEFAULT_TOLS[self.regularizer][precision.itemsize]
        if precision == np.float32 or self.regularizer != "ridge":
            return default
        return min(default, max(self.accuracy, _FINEST_DEFAULT_TOL))


def solve(
    rows: Rows,
    alphas: np.ndarray,
    penalty: Array | None,
    options: SolverOptions,
    monitor: Monitor = UNWATCHED,
    groups: np.ndarray | None = None,
    outset: Outset | None = None,
) -> Solution:
    """The coefficients for each alpha, with a warning if some did not converge.

    `groups` are where those of the group lasso start.
    """
    problem = Problem(rows, rows.backend.xp.ones(rows.size) if penalty is None else penalty**-0.5)
    tol, max_iter = options.tolerance(rows.precision), options.max_iter or _DEFAULT_MAX_ITER
    if monitor.checkpoint and options.solver in ("lsqr", "direct"):
        raise ValueError(f"solver={options.solver!r} writes no checkpoint; use 'auto' or 'cgls'")
    iterations = _Iterations(problem, alphas, tol, monitor, outset)

    if groups is not None:
        if monitor.checkpoint:
            raise ValueError("the group lasso writes no checkpoint; leave that argument out")
        course = iterations.course(max_iter)
        z, reports = group_lasso(course, groups, alphas, max_iter, monitor.progress)
    elif options.solver == "auto":
        z, reports = _cheapest_that_fits(iterations, max_iter)
    elif options.solver == "direct":
        z, reports = _direct_or_refuse(problem, alphas)
    elif options.solver == "cgls":
        z, reports = iterations.by_cgls(max_iter)
    elif isinstance(rows, RowsInReach):
        z, reports = iterations.by_lsqr(max_iter)
    else:
        raise ValueError("solver='lsqr' needs all rows in one memory; use 'auto' or 'cgls'")

    if unfinished := [report for report in reports if not report.converged]:
        warn(
            f"the solver did not reach tol={tol:g} ({unfinished[0]}); raise max_iter, tol or alpha",
            ConvergenceWarning,
        )
    return Solution(z * problem.scale, reports)


@dataclass
class _Iterations:
    """The iterative routes to one problem's solution."""

    problem: Problem
    alphas: np.ndarray
    tol: float
    monitor: Monitor
    outset: Outset | None

    @cached_property
    def hoped(self) -> Course:
        return hopeful_course(self.problem, self.alphas, self.tol, self.outset)

    def course(self, max_iter: int) -> Course:
        return safe_course(self.hoped, self.alphas, self.tol, max_iter, self.outset)

    def by_lsqr(self, max_iter: int) -> Solution:
        return lsqr(self.course(max_iter), self.alphas, max_iter, self.monitor)

    def by_cgls(self, max_iter: int, inverse: Preconditioner | None = None) -> Solution:
        """An `inverse` exists only where the solution is unique, so any start is safe with it."""
        course = self.hoped if inverse else self.course(max_iter)
        problem, start = course.problem, course.start
        scaling = None if inverse else course.preconditioner
        return cgls(
            problem,
            self.alphas,
            course.tol,
            max_iter,
            self.monitor.apart("scaled") if scaling else self.monitor,
            inverse or scaling,
            name="preconditioned cgls" if inverse else "cgls",
            start=None if start is None else problem.xp.tile(start, (len(self.alphas), 1)),
        )


def _direct_or_refuse(problem: Problem, alphas: np.ndarray) -> Solution:
    if (order := dense_order(problem)) > MAX_DENSE_ORDER:
        raise ValueError(
            f"solver='direct' would factor a matrix of order {order:,}, and the limit is "
            f"{MAX_DENSE_ORDER:,}; use solver='auto' or fewer coefficients"
        )
    if (solution := solve_directly(problem, alphas)) is None:
        raise ValueError(
            "the problem is singular and too large for solver='direct'; "
            "raise alpha or use solver='auto'"
        )
    return solution


class _Prices(NamedTuple):
    """Estimated seconds."""

    one_pass: float
    direct: float
    preconditioned: float


def _cheapest_that_fits(iterations: _Iterations, max_iter: int) -> Solution:
    """Others may use the card too, so a plan by its free memory can still fail."""
    with contextlib.suppress(MemoryError):  # leaving the block frees the failed route's arrays
        return _cheapest(iterations, max_iter)
    return iterations.by_cgls(max_iter)


def _cheapest(iterations: _Iterations, max_iter: int) -> Solution:
    """Plain iterations win if the problem is well conditioned, which only a trial can tell."""
    problem, alphas, monitor = iterations.problem, iterations.alphas, iterations.monitor
    rows, must_iterate = problem.rows, monitor.checkpoint is not None
    can_share = isinstance(rows, RowsInReach) and len(alphas) > 1 and not must_iterate
    shares_products = can_share and iterations.hoped.is_plain
    iterate = iterations.by_lsqr if shares_products else iterations.by_cgls
    if not can_factor(problem, rows.size if must_iterate else dense_order(problem)):
        return iterate(max_iter)

    n_sampled = _SAMPLED_ROWS_PER_COEFFICIENT * max(rows.size, 500)

    def preconditioned(most: int) -> Solution | None:
        monitor.progress.stage("factoring a sample of the rows")
        gram = problem.scaled(rows.sample_gram(n_sampled))
        inverse = shifted_inverse(gram, alphas, rows.backend)
        return None if inverse is None else iterations.by_cgls(most, inverse)

    if must_iterate:
        return preconditioned(max_iter) or iterations.by_cgls(max_iter)

    prices = _prices(problem, len(alphas), n_sampled)
    iteration_price = prices.one_pass * (1 if shares_products else len(alphas))
    trial = int(_TRIAL_SHARE * min(prices.direct, prices.preconditioned) / iteration_price)
    if trial >= _FEWEST_ITERATIONS:
        solution = iterate(min(trial, max_iter))
        if _converged(solution):
            return solution

    if n_sampled < rows.n_rows and prices.preconditioned < prices.direct:
        budget = int(prices.direct / (prices.one_pass * len(alphas)))
        if (attempt := preconditioned(min(budget, max_iter))) and _converged(attempt):
            return attempt

    monitor.progress.stage("solving directly")
    return solve_directly(problem, alphas) or iterate(max_iter)


def _prices(problem: Problem, n_alphas: int, n_sampled: int) -> _Prices:
    rows, order = problem.rows, dense_order(problem)
    flop = rows.backend.costs(rows.precision).dense_flop * (2 if rows.is_complex else 1)
    one_pass = 2 * rows.product_seconds * rows.n_outputs
    factoring = flop * order**3 / 2 * min(n_alphas, FACTORS_PER_EIGH)
    # Writing an entry of a dense block costs about as much as 60 operations on it.
    gram_row = flop * rows.size * (order + 60)
    return _Prices(
        one_pass,
        direct=rows.n_rows * gram_row + factoring + 2 * one_pass * n_alphas,
        preconditioned=n_sampled * gram_row
        + factoring
        + _PRECONDITIONED_ITERATIONS * one_pass * n_alphas,
    )


def _converged(solution: Solution) -> bool:
    return all(report.converged for report in solution.reports)
