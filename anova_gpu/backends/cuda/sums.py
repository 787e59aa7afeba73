"""Direct sums on a GPU: two launches a product, however many terms and series there are."""

import copy
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends.cuda.bundles import upload_together
from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.cuda.stages import NODES, THREADS, joint_schedule
from anova_gpu.backends.protocol import Array
from anova_gpu.series.layout import Layout

_MAX_GRID = 65_535  # along y and z
_KEPT_SCHEDULES, _KEPT_SIZE = 32, 2**14  # and their coefficients; so they take a few MB


class PlacedSchedule(NamedTuple):
    """A `Schedule` on the card."""

    layouts: Sequence[Layout]
    work: list[Array]  # stages, segments, tiles and lefts
    sources: Array
    first_stages: Array

    @property
    def size(self) -> int:
        return sum(layout.size for layout in self.layouts)


class Schedules:
    """A search takes each core to many rows and weights, so small schedules stay on the card."""

    def __init__(self, cupy: Any) -> None:
        self._cupy, self._lock = cupy, threading.Lock()
        self._kept: dict[tuple[int, ...], PlacedSchedule] = {}

    def __call__(self, layouts: Sequence[Layout]) -> PlacedSchedule:
        # A kept schedule holds its layouts, so no others can get their ids.
        key = self._cupy.cuda.get_current_stream().ptr, *map(id, layouts)
        with self._lock:
            placed = self._kept.pop(key, None) or self._place(layouts)
            if placed.size <= _KEPT_SIZE:
                self._kept[key] = placed
            if len(self._kept) > _KEPT_SCHEDULES:
                del self._kept[next(iter(self._kept))]
        return placed

    def _place(self, layouts: Sequence[Layout]) -> PlacedSchedule:
        schedule = joint_schedule(layouts)
        first_stages = np.searchsorted(schedule.stages[:, -1], range(len(layouts) + 1))
        arrays = *schedule, first_stages.astype(np.int32)
        *work, sources, first_stages = upload_together(self._cupy, arrays)
        return PlacedSchedule(tuple(layouts), work, sources, first_stages)


class CudaSums:
    """For one series, or several. Each vector then has a row of values for each of them."""

    def __init__(self, cupy: Any, kernels: Kernels, angles: Array, placed: PlacedSchedule) -> None:
        self._cupy, self._kernels, self._placed = cupy, kernels, placed
        self._angles = cupy.ascontiguousarray(angles)
        self.dtype, self.size, self.n_parts = angles.dtype, placed.size, len(placed.layouts)
        self._n_stages, self._n_tiles = len(placed.work[0]), np.int64(len(placed.sources))

    def at(self, angles: Array) -> "CudaSums":
        moved = copy.copy(self)
        moved._angles = self._cupy.ascontiguousarray(angles)
        return moved

    @property
    def n_nodes(self) -> int:
        return self._angles.shape[1]

    def forward(self, coefficients: Array) -> Array:
        cupy, placed = self._cupy, self._placed
        coefficients = cupy.ascontiguousarray(coefficients, np.float64)
        packed = cupy.empty((len(coefficients), placed.sources.size), self.dtype)
        values = cupy.empty((len(coefficients), self.n_parts, self.n_nodes), self.dtype)
        for batch in _launch_batches(len(values)):
            count = len(values[batch])
            grid = -(-placed.sources.size // THREADS), count
            self._rearrange("pack", grid, coefficients[batch], packed[batch])
            arguments = placed.first_stages, self._n_tiles, packed[batch], values[batch]
            self._launch("forward", (-(-self.n_nodes // NODES), count, self.n_parts), *arguments)
        return values.reshape(-1, self.n_nodes)

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        cupy, total, n_slots = self._cupy, values, self._placed.sources.size
        if coefficients is not None:
            total = self.forward(coefficients)
            if values is not None:
                total += values
        total = cupy.ascontiguousarray(total, self.dtype).reshape(-1, self.n_parts, self.n_nodes)
        if weights is not None:
            weights = cupy.ascontiguousarray(weights, self.dtype)

        wanted_chunks = -(-self._kernels.busy_blocks // (self._n_stages * len(total)))
        chunk_nodes = NODES * -(-self.n_nodes // (NODES * wanted_chunks))
        n_chunks = -(-self.n_nodes // chunk_nodes)
        partials = cupy.zeros((len(total), n_chunks, n_slots), np.float64)
        sums = cupy.zeros((len(total), self.size))
        counts = np.int64(chunk_nodes), self._n_tiles, np.int32(self.n_parts)
        for batch in _launch_batches(len(total)):
            count = len(total[batch])
            grid = self._n_stages, n_chunks, count
            self._launch("adjoint", grid, *counts, total[batch], weights, partials[batch])
            arguments = np.int32(n_chunks), partials[batch], sums[batch]
            self._rearrange("collect", (n_slots // NODES, count), *arguments)
        return sums

    def block(self, start: int, stop: int) -> Array:
        out = self._cupy.empty((self.size, stop - start), self.dtype)
        grid = self._n_stages, min(-(-(stop - start) // NODES), self._kernels.busy_blocks)
        span = np.int64(start), np.int64(stop)
        self._launch("dense_block", grid, *span, np.int32(self.size), self._placed.sources, out)
        return out

    def _launch(self, name: str, grid: tuple[int, ...], *arguments: Any) -> None:
        nodes = self._angles, np.int64(self.n_nodes)
        self._kernels.launch(name, self.dtype, grid, *nodes, *self._placed.work, *arguments)

    def _rearrange(self, name: str, grid: tuple[int, ...], *arguments: Any) -> None:
        places = self._placed.sources, self._n_tiles, np.int32(self.size)
        self._kernels.launch(name, self.dtype, grid, *places, *arguments)


class CudaParts(NamedTuple):
    sums: CudaSums

    def at(self, angles: Array) -> "CudaParts":
        return CudaParts(self.sums.at(angles))

    def forward(self, coefficients: Array) -> Array:
        return self.sums.forward(coefficients).reshape(len(coefficients), self.sums.n_parts, -1)

    def pull_back(self, values: Array, weights: Array | None) -> Array:
        return self.sums.pull_back(None, values, weights)


def _launch_batches(n_vectors: int) -> list[slice]:
    return [slice(start, start + _MAX_GRID) for start in range(0, n_vectors, _MAX_GRID)]
