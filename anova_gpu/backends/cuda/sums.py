"""Direct sums on a GPU: one kernel launch per product, however many terms there are."""

import copy
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.cuda.stages import NODES, schedule
from anova_gpu.backends.protocol import Array
from anova_gpu.series.layout import Layout

_MAX_GRID = 65_535  # along y and z


class CudaSums:
    def __init__(
        self, cupy: Any, kernels: Kernels, angles: Array, layout: Layout, busy_blocks: int
    ) -> None:
        """`busy_blocks` is how many blocks it takes to keep the card busy."""
        self._cupy, self._kernels, self._busy_blocks = cupy, kernels, busy_blocks
        self._angles = cupy.ascontiguousarray(angles)
        self.dtype, self.size = angles.dtype, layout.size
        work = schedule(layout)
        self._n_stages, self._n_tiles = len(work.stages), len(work.tiles)
        self._work = list(map(cupy.asarray, (work.stages, work.segments, work.tiles, work.lefts)))
        self._sources = cupy.asarray(work.sources.ravel())
        places = np.empty(layout.size + 1, np.int64)
        places[work.sources.reshape(self._n_tiles, -1).T.ravel()] = np.arange(work.sources.size)
        self._places = cupy.asarray(places[:-1])  # of the coefficients in the partial sums

    def at(self, angles: Array) -> "CudaSums":
        moved = copy.copy(self)
        moved._angles = self._cupy.ascontiguousarray(angles)
        return moved

    @property
    def n_nodes(self) -> int:
        return self._angles.shape[1]

    def forward(self, coefficients: Array) -> Array:
        cupy = self._cupy
        padded = cupy.zeros((len(coefficients), self.size + 1), self.dtype)
        padded[:, :-1] = coefficients
        packed = cupy.ascontiguousarray(padded.take(self._sources, axis=1))
        values = cupy.empty((len(coefficients), self.n_nodes), self.dtype)
        counts = np.int32(self._n_stages), np.int64(self._n_tiles)
        for part in _launch_batches(len(values)):
            grid = -(-self.n_nodes // NODES), len(values[part])
            self._launch("forward", grid, *counts, packed[part], values[part])
        return values

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        cupy, total = self._cupy, values
        if coefficients is not None:
            total = self.forward(coefficients)
            if values is not None:
                total += values
        total = cupy.ascontiguousarray(total, self.dtype)
        if weights is not None:
            weights = cupy.ascontiguousarray(weights, self.dtype)

        wanted_chunks = -(-self._busy_blocks // (self._n_stages * len(total)))
        chunk_nodes = NODES * -(-self.n_nodes // (NODES * wanted_chunks))
        n_chunks = -(-self.n_nodes // chunk_nodes)
        partials = cupy.zeros((len(total), n_chunks, len(self._sources)), np.float64)
        counts = np.int64(chunk_nodes), np.int64(self._n_tiles)
        for part in _launch_batches(len(total)):
            grid = self._n_stages, n_chunks, len(total[part])
            self._launch("adjoint", grid, *counts, total[part], weights, partials[part])
        return partials.sum(axis=1).take(self._places, axis=1)

    def block(self, start: int, stop: int) -> Array:
        out = self._cupy.empty((self.size, stop - start), self.dtype)
        grid = self._n_stages, min(-(-(stop - start) // NODES), self._busy_blocks)
        span = np.int64(start), np.int64(stop)
        self._launch("dense_block", grid, *span, np.int32(self.size), self._sources, out)
        return out

    def _launch(self, name: str, grid: tuple[int, ...], *arguments: Any) -> None:
        nodes = self._angles, np.int64(self.n_nodes)
        self._kernels.launch(name, self.dtype, grid, *nodes, *self._work, *arguments)


def _launch_batches(n_vectors: int) -> list[slice]:
    return [slice(start, start + _MAX_GRID) for start in range(0, n_vectors, _MAX_GRID)]
