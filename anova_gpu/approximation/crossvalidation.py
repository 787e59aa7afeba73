"""Choice of alpha and of the bandwidths by k-fold cross-validation."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from anova_gpu.approximation.expansion import Expansion
from anova_gpu.approximation.least_squares import check_alphas, fit_path, lasso_groups
from anova_gpu.approximation.placement import PlacedChunk, Placement, TrainingData
from anova_gpu.backends import Array, by_row, home_of
from anova_gpu.boundary.arguments import whole_number
from anova_gpu.boundary.user_types import (
    ArrayInput,
    RowValues,
)
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.sources import is_path
from anova_gpu.series.bases import Basis
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.routes import SolverOptions, solve
from anova_gpu.transform.arrays import penalty_weights
from anova_gpu.transform.grouped import device_for_terms
from anova_gpu.transform.operator import DEFAULT_ACCURACY

DEFAULT_ALPHAS = tuple(np.logspace(-2, 3, 11).tolist())
_MAX_CANDIDATES = 10_000


@dataclass(frozen=True)
class CrossValidation:
    """The outcome of `cross_validate`.

    Attributes:
        best: The winner, refitted on all rows; see its `terms` and `alpha`.
        candidates: The sets of terms that were tried.
        alphas: The alphas that were tried.
        errors: Weighted mean squared errors on held-out rows, (candidates, alphas).

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> ag.cross_validate(X, y, ag.Terms.up_to(10, 6), [0.1, 1, 10]).errors.shape
        (1, 3)
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    best: Expansion
    candidates: tuple[Terms, ...]
    alphas: np.ndarray
    errors: np.ndarray


def cross_validate(
    X: ArrayInput,
    y: RowValues,
    terms: Terms | Sequence[Terms],
    alphas: Sequence[float] = DEFAULT_ALPHAS,
    *,
    folds: int = 5,
    seed: int = 0,
    basis: Basis = "cos",
    solver: str = "auto",
    regularizer: str = "ridge",
    sample_weight: RowValues | None = None,
    penalty: Callable[[Terms], Any] | Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str = "auto",
    device: str = "auto",
    dtype: DTypeLike | None = None,
    accuracy: float = DEFAULT_ACCURACY,
) -> CrossValidation:
    """Choose alpha, and one of several sets of terms, by the error on held-out rows.

    Args:
        X: Nodes in memory. They, `y` and the other keywords are as for `approximate`.
        terms: One set of terms, or a list of candidates.
        alphas: Those to try; by default eleven from 0.01 to 1,000.
        folds: Fold i holds out `np.array_split(order, folds)[i]`.
        seed: `order` is `np.random.default_rng(seed).permutation(rows)`.
        penalty: As for `approximate`, or a function of the terms that gives it.

    Returns:
        All errors, and the winner refitted on all rows.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> candidates = [ag.Terms.up_to(10, 2), ag.Terms.up_to(10, 6)]
        >>> ag.cross_validate(X, y, candidates).best.terms == candidates[1]
        True
    """
    candidates = tuple(terms) if isinstance(terms, list | tuple) else (terms,)
    if not candidates:
        raise ValueError("terms is empty; pass a Terms object or a list of them")
    checked = check_alphas(alphas)
    options = SolverOptions(solver, tol, max_iter, regularizer, accuracy)
    if is_dask(X) or is_path(X):
        raise TypeError("cross_validate needs X in memory; pass a sample of the rows")
    chunk = Chunk(X, y, sample_weight, 0).with_named_columns()
    here = device_for_terms(device, chunk.X, candidates[0], len(candidates))
    placement = Placement(basis, method, device, dtype, accuracy)
    placed = PlacedChunk(chunk, replace(placement, device=here))
    backend = placed.nodes.backend
    order = np.random.default_rng(whole_number("seed", seed, 0)).permutation(len(placed.nodes))
    held_out = np.array_split(order, whole_number("folds", folds, 2, len(order)))

    def trial(candidate: Any) -> tuple[TrainingData, Array | None, np.ndarray]:
        rows = placed.rows(candidate)
        data = TrainingData(rows, candidate, placed.facts, home_of(X), placement)
        given = penalty(candidate) if callable(penalty) else penalty
        weights = penalty_weights(given, rows.size, backend)
        return data, weights, _error(data, rows, weights, held_out, checked, options)

    with backend.activate():
        trials = [trial(candidate) for candidate in candidates]
    errors = np.array([errors for *_, errors in trials])
    winner, column = np.unravel_index(errors.argmin(), errors.shape)
    data, weights, _ = trials[winner]
    (best,) = fit_path(data, checked[[column]], weights, options)
    return CrossValidation(best, tuple(data.terms for data, *_ in trials), checked, errors)


def search_bandwidths(
    X: ArrayInput,
    y: RowValues,
    terms: Terms | Sequence[Sequence[int]],
    bandwidths: Sequence[Sequence[int]],
    alphas: Sequence[float] = DEFAULT_ALPHAS,
    **options: Any,
) -> CrossValidation:
    """`cross_validate` over every combination of order-dependent bandwidths.

    Args:
        X: As for `cross_validate`; so are `y`, `alphas` and the `options`.
        terms: Tuples of variables, or `Terms` whose own bandwidths do not count.
        bandwidths: The choices for each order.

    Returns:
        All errors, and the winner refitted on all rows.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> found = ag.search_bandwidths(X, y, [(0,), (1,), (0, 1)], [(4, 6, 8), (2, 4)])
        >>> len(found.candidates)
        6
    """
    if not isinstance(bandwidths, Sequence) or not all(np.ndim(row) == 1 for row in bandwidths):
        raise TypeError(
            "bandwidths must list the choices for each order, as in [(4, 6, 8), (2, 4)]"
        )
    count = int(np.prod([len(choices) for choices in bandwidths], dtype=object))
    whole_number("the number of combinations of bandwidths", count, 1, _MAX_CANDIDATES)
    candidates = [Terms(list(terms), choice) for choice in itertools.product(*bandwidths)]
    return cross_validate(X, y, candidates, alphas, **options)


def _error(
    data: TrainingData,
    rows: MemoryRows,
    penalty: Array | None,
    held_out: list[np.ndarray],
    alphas: np.ndarray,
    options: SolverOptions,
) -> np.ndarray:
    xp = rows.backend.xp
    total = xp.zeros(len(alphas))
    groups, outset = lasso_groups(data, options), data.outset()
    for fold in held_out:
        train, test = rows.take(np.delete(np.arange(rows.n_rows), fold)), rows.take(fold)
        solution = solve(train, alphas, penalty, options, groups=groups, outset=outset)
        misses = test.residuals(solution.coefficients.reshape(-1, rows.size))
        total += by_row(xp.abs(misses).reshape(len(alphas), -1) ** 2, "sum")[:, 0]
    return rows.backend.to_host(total) / outset.total_weight
