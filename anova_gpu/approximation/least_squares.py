"""Fit an `Expansion` by regularised least squares."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from anova_gpu.approximation.cautions import warn_of_one_sided_frequencies, warn_of_shrunk_mean
from anova_gpu.approximation.expansion import Expansion
from anova_gpu.approximation.placement import Placement, TrainingData, prepare
from anova_gpu.approximation.starts import start_batch
from anova_gpu.backends import CPU, Array, check_device, home_of, move
from anova_gpu.boundary.arguments import real_number
from anova_gpu.boundary.locations import FilePath
from anova_gpu.boundary.progress import progress_bar
from anova_gpu.boundary.user_types import (
    ArrayInput,
    RowValues,
    TableInput,
)
from anova_gpu.partitions.digest import settings_digest
from anova_gpu.series.bases import Basis
from anova_gpu.series.frequencies import mirror_places
from anova_gpu.series.terms import Terms, frequency_lists, term_starts
from anova_gpu.solvers.monitor import UNWATCHED, Checkpoint, Monitor
from anova_gpu.solvers.routes import SolverOptions, solve
from anova_gpu.transform.arrays import penalty_weights
from anova_gpu.transform.operator import DEFAULT_ACCURACY


def approximate(
    X: TableInput,
    y: RowValues,
    terms: Terms,
    basis: Basis = "cos",
    alpha: float = 1.0,
    solver: str = "auto",
    *,
    regularizer: str = "ridge",
    sample_weight: RowValues | None = None,
    penalty: ArrayInput | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str = "auto",
    device: str = "auto",
    dtype: DTypeLike | None = None,
    accuracy: float = DEFAULT_ACCURACY,
    start: Expansion | ArrayInput | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Expansion:
    """Minimise `sum(sample_weight |y - F c|^2) + alpha sum(penalty |c|^2)`.

    Args:
        X: Nodes, (rows, variables): in [0, 1] for "cos" and "cheb", period 1 for "exp", any
            number for "normal". A memory-mapped array, a Parquet path or a Dask collection is read
            in blocks.
        y: Values, (rows,) or (rows, outputs), real or complex; or the name of a column of `X`.
        terms: The terms and their bandwidths.
        basis: "cos", "cheb", "exp" or "normal", or one of these per variable.
        alpha: The paper's lambda. At 0, the solution with the smallest penalty is returned.
        solver: "lsqr", "cgls", "direct", or "auto" for the cheapest route to the converged answer.
        regularizer: With "group-lasso", the last part is `alpha` times the sum over the terms, and
            the constant, of `sqrt(sum(penalty |c|^2))`; whole terms then vanish.
        sample_weight: One non-negative weight per row.
        penalty: One positive weight per coefficient, such as `sobolev_weights` gives.
        tol: Iterations end when the gradient has fallen by this factor: by default 1e-11, or
            1e-7 in float32; for the group lasso 1e-9 and 1e-6. A large mean of `y` does not count.
        max_iter: The most iterations (10,000). Stopping short gives a `ConvergenceWarning`.
        method: The engine, as for `GroupedTransform`.
        device: "auto", "cpu", "cuda" or "cuda:N".
        dtype: float32 or float64. By default float32 only if `X` is.
        accuracy: Of the products, as for `GroupedTransform`; the result keeps it. If it is finer
            than the ridge's default `tol`, it takes its place, down to 1e-14.
        start: An earlier fit, which may have other terms; or coefficients of these. It saves
            iterations, and does not change the solution.
        checkpoint: A file in which the solver saves its state, and from which it resumes.
        progress: Whether a long fit shows a bar; by default only in a terminal or notebook.

    Returns:
        The fitted function.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> f = ag.approximate(X, y, ag.Terms.up_to(10, (6, 3)))
        >>> int(f.ranking().argmax())
        3
    """
    alpha = _on_host(alpha)
    if np.ndim(alpha) > 0:
        raise TypeError("alpha must be one number; for several use regularization_path")
    alphas, options = (
        np.array([real_number("alpha", alpha)]),
        SolverOptions(solver, tol, max_iter, regularizer, accuracy),
    )
    placement = Placement(basis, method, check_device(device), dtype, accuracy)
    with progress_bar(progress) as bar:
        bar.stage("reading the rows")
        data = prepare(X, y, sample_weight, terms, placement, checkpoint is not None, bar)
        weights = penalty_weights(penalty, terms.size, data.rows.backend)
        saved = None
        if checkpoint is not None:
            on_host = None if weights is None else move(weights, CPU)
            settings: list[Any] = [dict(terms), data.facts.bases, alphas, on_host, solver]
            settings += frequency_lists(terms).values()
            settings += [accuracy] * (accuracy != DEFAULT_ACCURACY)  # older checkpoints lack it
            saved = Checkpoint(checkpoint, data.facts.digest, settings_digest(*settings))
        first = start_batch(start, data)
        with saved or nullcontext():
            return fit_path(data, alphas, weights, options, Monitor(bar, saved), first)[0]


def regularization_path(
    X: TableInput,
    y: RowValues,
    terms: Terms,
    alphas: Sequence[float],
    *,
    basis: Basis = "cos",
    solver: str = "auto",
    regularizer: str = "ridge",
    sample_weight: RowValues | None = None,
    penalty: ArrayInput | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str = "auto",
    device: str = "auto",
    dtype: DTypeLike | None = None,
    accuracy: float = DEFAULT_ACCURACY,
) -> list[Expansion]:
    """`approximate` for each of `alphas`, which share one Gram matrix or one run of LSQR.

    The group lasso starts each from the solution for the next larger one.

    Args:
        X: As for `approximate`; so are `y`, `terms` and all keywords.
        alphas: The values of the paper's lambda.

    Returns:
        A fitted function for each, in their order.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> path = ag.regularization_path(X, y, ag.Terms.up_to(10, 6), [0.1, 1, 10])
        >>> [f.alpha for f in path]
        [0.1, 1.0, 10.0]
    """
    checked = check_alphas(alphas)
    options = SolverOptions(solver, tol, max_iter, regularizer, accuracy)
    placement = Placement(basis, method, check_device(device), dtype, accuracy)
    data = prepare(X, y, sample_weight, terms, placement)
    return fit_path(data, checked, penalty_weights(penalty, terms.size, data.rows.backend), options)


def _on_host(numbers: Any) -> Any:
    return numbers if home_of(numbers) is CPU else move(numbers, CPU)[()]


def check_alphas(alphas: Any) -> np.ndarray:
    alphas = _on_host(alphas)
    if np.ndim(alphas) != 1 or len(alphas) == 0:
        raise ValueError(f"alphas must be a list of one or more numbers, got {alphas!r}")
    return np.array([real_number("each of alphas", alpha) for alpha in alphas])


def fit_path(
    data: TrainingData,
    alphas: np.ndarray,
    penalty: Array | None,
    options: SolverOptions,
    monitor: Monitor = UNWATCHED,
    start: Array | None = None,
) -> list[Expansion]:
    groups = lasso_groups(data, options)
    warn_of_one_sided_frequencies(data)
    with data.rows.backend.activate():
        solution = solve(data.rows, alphas, penalty, options, monitor, groups, data.outset(start))
        if groups is None:
            least = int(alphas.argmin())
            warn_of_shrunk_mean(data, alphas[least], penalty, solution.coefficients[least, :, 0])
        coefficients = _make_real(solution.coefficients, data, penalty)
        fits = zip(coefficients, alphas.tolist(), solution.reports, strict=True)
        return [data.expansion(*fit) for fit in fits]


def lasso_groups(data: TrainingData, options: SolverOptions) -> np.ndarray | None:
    """Give where the group lasso's groups start; None for the ridge."""
    if options.regularizer == "ridge":
        return None
    if data.facts.in_parts:
        raise ValueError(
            "the group lasso takes a complex y only with the 'exp' basis; fit its parts"
        )
    return np.append(0, term_starts(data.terms))


def _make_real(coefficients: Array, data: TrainingData, penalty: Array | None) -> Array:
    """Remove the rounding by which c_-k differs from the conjugate of c_k, where it must not."""
    places = mirror_places(data.terms, data.facts.bases) if data.facts.is_real else None
    if places is None:
        return coefficients
    mirror = data.rows.backend.asarray(places)
    if penalty is not None and bool((penalty[mirror] != penalty).any()):
        return coefficients
    return (coefficients + coefficients.take(mirror, axis=-1).conj()) / 2
