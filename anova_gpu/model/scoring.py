"""Scores as sums over blocks of rows, so that they run wherever a fit does."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from anova_gpu.backends import CPU, Array, move
from anova_gpu.boundary.warning import warn
from anova_gpu.features.rows import targets_of
from anova_gpu.partitions.collection import Chunk, Partitions
from anova_gpu.partitions.sources import Source
from anova_gpu.transform.arrays import real_vector


class _Sums(NamedTuple):
    weight: float
    mean: float
    scatter: float  # the squares about the mean
    misfit: float


def r_squared(source: Source, predict: Callable[..., Array]) -> float:
    """Compute R², with the special cases of scikit-learn's `r2_score`."""
    sums = source.chunks.total(partial(Chunk.read, reader=partial(_sums, predict)), _join)
    if not sums.weight:
        raise ValueError("sample_weight is zero for all rows; give some a weight")
    if source.n_rows < 2:
        warn("R² needs at least two rows", UndefinedMetricWarning)
        return np.nan
    return float(1 - sums.misfit / sums.scatter if sums.scatter else sums.misfit == 0)


def accuracy(chunks: Partitions, predict: Callable[..., Array]) -> float:
    hits, weight = chunks.total(partial(Chunk.read, reader=partial(_hits, predict)))
    if not weight:
        raise ValueError("sample_weight is zero for all rows; give some a weight")
    return float(hits / weight)


def _hits(predict: Callable[..., Array], chunk: Chunk) -> np.ndarray:
    predicted = move(predict(chunk.X, chunk.origin_row, offset=chunk.offset), CPU)
    y, weights = _on_host(chunk, len(predicted))
    return np.array([weights @ (y == predicted), weights.sum()])


def _on_host(chunk: Chunk, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    y, weights = targets_of(chunk, n_rows)
    return move(y, CPU), np.ones(n_rows) if weights is None else move(weights, CPU)


def _sums(predict: Callable[..., Array], chunk: Chunk) -> _Sums:
    predicted = move(predict(chunk.X, chunk.origin_row, offset=chunk.offset), CPU)
    y, weights = _on_host(chunk, len(predicted))
    if chunk.exposure is not None:
        exposure = real_vector("exposure", chunk.exposure, len(y), "row of X", chunk.origin_row)
        predicted = predicted * move(exposure, CPU)
    mean = y[0] + weights @ (y - y[0]) / (weights.sum() or 1)
    return _Sums(weights.sum(), mean, weights @ (y - mean) ** 2, weights @ (y - predicted) ** 2)


def _join(a: _Sums, b: _Sums) -> _Sums:
    share, gap = b.weight / (a.weight + b.weight or 1), b.mean - a.mean
    scatter = a.scatter + b.scatter + gap**2 * a.weight * share
    return _Sums(a.weight + b.weight, a.mean + share * gap, scatter, a.misfit + b.misfit)
