"""The choice of solver, by a cost model that learns the conditioning as it goes."""

import warnings
from dataclasses import dataclass

import numpy as np

from anova_gpu.arguments import one_of, real_number, whole_number
from anova_gpu.backends import Array
from anova_gpu.solvers.cgls import cgls
from anova_gpu.solvers.direct import MAX_DENSE_ORDER, dense_order, solve_directly
from anova_gpu.solvers.lsqr import lsqr
from anova_gpu.solvers.problem import ConvergenceWarning, Problem, Rows, RowsInReach, Solution
from anova_gpu.solvers.shifted import FACTORS_PER_EIGH, shifted_inverse

SOLVERS = ("auto", "lsqr", "cgls", "direct")
_DEFAULT_MAX_ITER = 10_000
_FEWEST_ITERATIONS = 12  # what even a well-conditioned problem needs
_PRECONDITIONED_ITERATIONS = 30
_SAMPLED_ROWS_PER_COEFFICIENT = 8
_TRIAL_SHARE = 0.15  # of the sure route's cost, spent on hoping for good conditioning


@dataclass(frozen=True)
class SolverOptions:
    solver: str = "auto"
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        one_of("solver", self.solver, SOLVERS)
        if self.tol is not None:
            real_number("tol", self.tol)
        if self.max_iter is not None:
            whole_number("max_iter", self.max_iter, 1)


def solve(
    rows: Rows, alphas: np.ndarray, penalty: Array | None, options: SolverOptions
) -> Solution:
    """The coefficients for each alpha, with a warning if some did not converge."""
    problem = Problem(rows, rows.backend.xp.ones(rows.size) if penalty is None else penalty**-0.5)
    default_tol = 1e-11 if rows.precision == np.float64 else 1e-7
    tol = max(default_tol if options.tol is None else options.tol, float(np.finfo(float).eps))
    max_iter = options.max_iter or _DEFAULT_MAX_ITER

    if options.solver == "auto":
        z, reports = _cheapest(problem, alphas, tol, max_iter)
    elif options.solver == "direct":
        z, reports = _direct_or_refuse(problem, alphas)
    elif options.solver == "cgls":
        z, reports = cgls(problem, alphas, tol, max_iter)
    elif isinstance(rows, RowsInReach):
        z, reports = lsqr(problem, alphas, tol, max_iter)
    else:
        raise ValueError("solver='lsqr' needs all rows in one memory; use 'auto' or 'cgls'")

    if unfinished := [report for report in reports if not report.converged]:
        warnings.warn(
            f"the solver did not reach tol={tol:g} ({unfinished[0]}); raise max_iter, tol or alpha",
            ConvergenceWarning,
            stacklevel=4,
        )
    return Solution(z * problem.scale, reports)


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


def _cheapest(problem: Problem, alphas: np.ndarray, tol: float, max_iter: int) -> Solution:
    """Plain iterations win if the problem is well conditioned, which only a trial can tell."""
    rows = problem.rows
    in_reach = isinstance(rows, RowsInReach)
    iterate = lsqr if in_reach and len(alphas) > 1 else cgls
    order = dense_order(problem)
    if order > MAX_DENSE_ORDER:
        return iterate(problem, alphas, tol, max_iter)

    flop = rows.backend.costs(rows.precision).dense_flop * (2 if rows.is_complex else 1)
    one_pass = 2 * rows.product_seconds * rows.n_outputs
    factoring = flop * order**3 / 2 * min(len(alphas), FACTORS_PER_EIGH)
    # Writing an entry of a dense block costs about as much as 60 operations on it.
    direct_cost = flop * rows.n_rows * rows.size * (order + 60) + factoring
    direct_cost += 2 * one_pass * len(alphas)
    n_sampled = _SAMPLED_ROWS_PER_COEFFICIENT * max(rows.size, 500)
    sampled_cost = flop * n_sampled * rows.size * (order + 60) + factoring
    sampled_cost += _PRECONDITIONED_ITERATIONS * one_pass * len(alphas)

    iteration_cost = one_pass * (len(alphas) if iterate is cgls else 1)
    trial = int(_TRIAL_SHARE * min(direct_cost, sampled_cost) / iteration_cost)
    if trial >= _FEWEST_ITERATIONS:
        solution = iterate(problem, alphas, tol, min(trial, max_iter))
        if _converged(solution):
            return solution

    if n_sampled < rows.n_rows and sampled_cost < direct_cost:
        inverse = shifted_inverse(problem.scaled(rows.sample_gram(n_sampled)), alphas, rows.backend)
        if inverse is not None:
            budget = int(direct_cost / (one_pass * len(alphas)))
            solution = cgls(problem, alphas, tol, min(budget, max_iter), inverse)
            if _converged(solution):
                return solution

    return solve_directly(problem, alphas) or iterate(problem, alphas, tol, max_iter)


def _converged(solution: Solution) -> bool:
    return all(report.converged for report in solution.reports)
