"""Fit an `Expansion` by regularised least squares."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from anova_gpu.arguments import real_number
from anova_gpu.bases import Basis
from anova_gpu.expansion import Expansion
from anova_gpu.inputs import weight_vector
from anova_gpu.solvers.routes import SolverOptions, solve
from anova_gpu.terms import Terms
from anova_gpu.training import TrainingData


def approximate(
    X: Any,
    y: Any,
    terms: Terms,
    basis: Basis = "cos",
    alpha: float = 1.0,
    solver: str = "auto",
    *,
    sample_weight: Any = None,
    penalty: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str = "auto",
    device: str = "auto",
    dtype: Any = None,
) -> Expansion:
    """Minimise `sum(sample_weight |y - F c|^2) + alpha sum(penalty |c|^2)`.

    Args:
        X: Nodes, (rows, variables): in [0, 1] for "cos" and "cheb", period 1 for "exp".
        y: Values, (rows,) or (rows, outputs); real or complex.
        terms: The terms and their bandwidths.
        basis: "cos", "cheb" or "exp", or one of these per variable.
        alpha: The paper's lambda. At 0, the solution with the smallest penalty is returned.
        solver: "lsqr", "cgls", "direct", or "auto" for the cheapest route to the converged answer.
        sample_weight: One non-negative weight per row.
        penalty: One positive weight per coefficient, such as `sobolev_weights` gives.
        tol: Iterations end when the gradient has fallen by this factor: by default 1e-11, or
            1e-7 in float32.
        max_iter: The most iterations (10,000). Stopping short gives a `ConvergenceWarning`.
        method, device, dtype: As for `GroupedTransform`.
    """
    if isinstance(alpha, Iterable) and np.ndim(alpha) > 0:
        raise TypeError("alpha must be one number; for several use regularization_path")
    alphas, options = np.array([real_number("alpha", alpha)]), SolverOptions(solver, tol, max_iter)
    data = TrainingData(X, y, sample_weight, basis, method, device, dtype)
    return fit_path(data, terms, alphas, penalty, options)[0]


def regularization_path(
    X: Any,
    y: Any,
    terms: Terms,
    alphas: Sequence[float],
    *,
    basis: Basis = "cos",
    solver: str = "auto",
    sample_weight: Any = None,
    penalty: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str = "auto",
    device: str = "auto",
    dtype: Any = None,
) -> list[Expansion]:
    """`approximate` for each of `alphas`, which share one Gram matrix or one run of LSQR."""
    checked, options = check_alphas(alphas), SolverOptions(solver, tol, max_iter)
    data = TrainingData(X, y, sample_weight, basis, method, device, dtype)
    return fit_path(data, terms, checked, penalty, options)


def check_alphas(alphas: Any) -> np.ndarray:
    if np.ndim(alphas) != 1 or len(alphas) == 0:
        raise ValueError(f"alphas must be a list of one or more numbers, got {alphas!r}")
    return np.array([real_number("each of alphas", alpha) for alpha in alphas])


def check_penalty(penalty: Any, data: TrainingData, terms: Terms) -> Any:
    if penalty is None:
        return None
    return weight_vector("penalty", penalty, terms.size, "coefficient", data.backend, positive=True)


def fit_path(
    data: TrainingData, terms: Terms, alphas: np.ndarray, penalty: Any, options: SolverOptions
) -> list[Expansion]:
    with data.backend.activate():
        solution = solve(data.rows(terms), alphas, check_penalty(penalty, data, terms), options)
        fits = zip(solution.coefficients, alphas.tolist(), solution.reports, strict=True)
        return [data.expansion(terms, *fit) for fit in fits]
