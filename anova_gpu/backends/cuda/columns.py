"""The `ColumnKernels` of a GPU: one launch for all columns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.bundles import upload_together
from anova_gpu.backends.cuda.crossing import as_cupy, on_current_card
from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.cuda.upload import Uploader
from anova_gpu.backends.protocol import Array
from anova_gpu.series.column_maps import Piecewise, WaveMix
from anova_gpu.series.layout import ladder_kind

_DOUBLE = np.dtype(np.float64)


class CudaColumns:
    def __init__(self, cupy: Any, kernels: Kernels) -> None:
        self._cupy, self._kernels = cupy, kernels

    @cached_property
    def _uploader(self) -> Uploader:
        return Uploader(self._cupy)

    def transposed(self, rows: Array) -> Array:
        if isinstance(rows, np.ndarray):
            return self._uploader.transposed(rows)
        placed = on_current_card(self._cupy, as_cupy(self._cupy, rows))
        return self._cupy.ascontiguousarray(placed.T, _DOUBLE)

    def ranges(self, columns: Sequence[Array], weights: np.ndarray | None) -> np.ndarray:
        cupy, n_rows = self._cupy, len(columns[0])
        found = cupy.empty((*self._kernels.grid(len(columns), n_rows), 3))
        placed = None if weights is None else cupy.ascontiguousarray(cupy.asarray(weights, _DOUBLE))
        self._launch("ranges", _DOUBLE, columns, n_rows, [], placed, np.float64(np.inf), found)
        by_group = cupy.asnumpy(found)
        return np.column_stack([by_group[:, :, 0].min(axis=1), by_group[:, :, 1:].max(axis=1)])

    def take(self, columns: Sequence[Array], rows: np.ndarray) -> list[np.ndarray]:
        cupy = self._cupy
        out = cupy.empty((len(columns), len(rows)))
        if len(rows):
            self._launch("take", _DOUBLE, columns, len(rows), [np.asarray(rows, np.int64)], out)
        return list(cupy.asnumpy(out))

    def mapped(
        self, columns: Sequence[Array], maps: Sequence[Piecewise | None], precision: Any = float
    ) -> Array:
        cupy, n_rows = self._cupy, len(columns[0])
        out = cupy.zeros((len(columns), n_rows), precision)
        self._launch("piecewise", out.dtype, columns, n_rows, _pieces(maps), out)
        return out

    def waves(self, angles: Array, rows: range, mixes: Sequence[WaveMix]) -> Array:
        cupy = self._cupy
        listed, numbers = upload_together(cupy, _wave_list(mixes))
        out = cupy.empty((len(listed), len(rows)), np.float32)
        sizes = map(np.int64, (angles.shape[1], rows.start, len(rows)))
        arguments = cupy.ascontiguousarray(angles), *sizes, listed, numbers, out
        self._kernels.launch("waves", angles.dtype, self._kernels.grid(*out.shape), *arguments)
        return out

    def _launch(
        self,
        name: str,
        precision: np.dtype,
        columns: Sequence[Array],
        n_rows: int,
        tables: Sequence[np.ndarray],
        *others: Any,
    ) -> None:
        """The `tables` travel with the columns' addresses, and come before the other arguments."""
        plain = [self._cupy.ascontiguousarray(values, _DOUBLE) for values in columns]
        addresses = np.array([values.data.ptr for values in plain], np.int64)
        listed, *placed = upload_together(self._cupy, [addresses, *tables])
        grid = self._kernels.grid(len(columns), n_rows)
        self._kernels.launch(name, precision, grid, listed, np.int64(n_rows), *placed, *others)


def _pieces(maps: Sequence[Piecewise | None]) -> tuple[np.ndarray, np.ndarray]:
    """Each map's first piece and their number; and all pieces, led by that for NaN."""
    places, pieces, done = [], [], 0
    for own in maps:
        rows = np.column_stack(own[:3]) if own else np.zeros((0, 3))
        pieces += [np.array([[0, own.missing if own else 0, 0]]), rows]
        places.append((done + 1, len(rows)))
        done += 1 + len(rows)
    return np.array(places, np.int32), np.concatenate(pieces)


def _wave_list(mixes: Sequence[WaveMix]) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's struct for each wave, and the numbers of all."""
    listed, numbers, done = [], [], 0
    for mix in mixes:
        count, basis = len(mix.offsets), ladder_kind(mix.basis)
        scaling = np.tile([mix.origin, mix.stretch], (count, 1))
        own = np.column_stack([scaling, mix.offsets, mix.matrix])
        listed += [(mix.variable, basis, done + i * own.shape[1], i + 1) for i in range(count)]
        numbers.append(own.ravel())
        done += own.size
    return np.array(listed, np.int32), np.concatenate(numbers, dtype=np.float32)
