"""A random sample of any rows, as a fitted model reads them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.offsets import checked_offsets
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source
from anova_gpu.transform.arrays import real_vector, row_weights

_MOST_VALUES, _LEAST_ROWS = 2**22, 2_000  # a wide table's sample must fit in memory too


class SampledRows(NamedTuple):
    """Some rows as a model's codes, on the host and in random order."""

    codes: list[np.ndarray]
    y: np.ndarray  # NaN if the rows have no target
    weights: np.ndarray
    exposure: np.ndarray
    offsets: np.ndarray | None

    def take(self, rows: np.ndarray | slice) -> "SampledRows":
        codes = [column[rows] for column in self.codes]
        offsets = None if self.offsets is None else self.offsets[rows]
        return SampledRows(codes, self.y[rows], self.weights[rows], self.exposure[rows], offsets)


def sample_rows(encoder: Encoder, source: Source, most: int) -> SampledRows:
    """Draw at most so many rows, and leave out those with the weight 0."""
    count = min(source.n_rows, most, max(_MOST_VALUES // len(encoder.features), _LEAST_ROWS))
    drawn = np.sort(np.random.default_rng(0).choice(source.n_rows, count, replace=False))
    parts = source.chunks.total(
        partial(Chunk.read, reader=partial(_read_drawn_rows, encoder, drawn))
    )
    matrix = np.concatenate(parts, axis=1)
    return _as_rows(matrix[:, np.random.default_rng(0).permutation(matrix.shape[1])])


def read_rows(encoder: Encoder, chunk: Chunk) -> SampledRows:
    """Give all of a block's rows that have any weight, in their order."""
    (matrix,) = _read_drawn_rows(encoder, chunk.first_row + np.arange(len(chunk.X)), chunk)
    return _as_rows(matrix)


def _as_rows(matrix: np.ndarray) -> SampledRows:
    *codes, y, weights, exposure, offsets = matrix
    return SampledRows(codes, y, weights, exposure, None if np.isnan(offsets).all() else offsets)


def _read_drawn_rows(encoder: Encoder, drawn: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
    codes = encoder.read(chunk.X, chunk.origin_row)
    n_rows, first = len(codes[0]), chunk.origin_row
    rows = drawn[slice(*np.searchsorted(drawn, [chunk.first_row, chunk.first_row + n_rows]))]
    rows = rows - chunk.first_row

    def vector(name: str, values: object, default: float) -> np.ndarray:
        if values is None:
            return np.full(len(rows), default)
        return move(real_vector(name, values, n_rows, "row of X", first), CPU)[rows]

    given = row_weights(chunk.weights, n_rows, CPU, first)
    weights = np.ones(len(rows)) if given is None else given[rows]
    offsets = np.full(len(rows), np.nan)
    if chunk.offset is not None:
        offsets = checked_offsets(chunk.offset, n_rows, first, is_logarithm=False)[rows]
    others = vector("y", chunk.y, np.nan), weights, vector("exposure", chunk.exposure, 1.0), offsets
    return [np.array([*(move(column, CPU)[rows] for column in codes), *others])[:, weights > 0]]
