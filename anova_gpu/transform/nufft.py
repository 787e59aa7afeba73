"""The NUFFT engine: one call serves a mosaic of terms, and a batch of vectors.

Plans are kept with their points, within a memory budget. What is too large for the memory or for
32-bit indices is cut: first by vectors, then by terms, and last by rows.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, by_row
from anova_gpu.backends.nufft_window import window_response
from anova_gpu.backends.protocol import NufftPlan
from anova_gpu.series.frequencies import enclosing_boxes
from anova_gpu.series.terms import Term, Terms
from anova_gpu.transform.boxes import Boxes
from anova_gpu.transform.mosaic import Modes, Mosaic, fine_cells
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.tile_axes import AxisWaves, TileAxis
from anova_gpu.transform.tiling import (
    GRID_COPIES,
    MAX_INDEX,
    Tiling,
    cells_of,
    most_cells,
    plan_tilings,
    tile_of,
)

_SORT_BYTES = 16  # for each point: the order in which the two types of plan visit them
_KEPT_GRIDS = 4  # by the two plans of a whole transform: each its grid, and room for its FFT
_CALL_BYTES = 64  # for each point, at most: its place and order if they are not kept, and a value


class _Job(NamedTuple):
    mosaic: Mosaic | Modes
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, int]:
        """Of its points: (tiles, rows)."""
        return len(self.mosaic.tiling.tiles), self.stop - self.start

    def kept_bytes(self, batch: int) -> int:
        """Of its plan between calls."""
        call = self.mosaic.call
        point_bytes = _SORT_BYTES + len(call.shape) * call.precision.itemsize
        own_cells = 0 if call.is_grid else _KEPT_GRIDS * batch * self.mosaic.n_cells
        return math.prod(self.shape) * point_bytes + own_cells * self.mosaic.tiling.dtype.itemsize

    def aim(self, plan: NufftPlan) -> NufftPlan:
        plan.set_points(self.mosaic.points(self.start, self.stop))
        return plan


class NufftEngine:
    def __init__(
        self, nodes: Nodes, terms: Terms, riders: Mapping[Term, Sequence[Term]], accuracy: float
    ) -> None:
        """Each key of `riders` gets a tile, which also holds the terms that it lists."""
        self._nodes, self._size = nodes, terms.size
        self._backend = backend = nodes.backend
        self._dtype = np.result_type(nodes.precision, np.complex64)
        workers = backend.workers()
        self._kept_bytes = int(min(backend.spare_bytes(), backend.free_bytes(for_nufft=True) / 4))
        self._work_bytes = self._kept_bytes // workers
        most_points = max(1, min(MAX_INDEX, self._work_bytes // _CALL_BYTES))
        boxes = enclosing_boxes(terms, nodes.bases)
        tilings = plan_tilings(
            (tile_of(term, boxes, nodes.bases) for term in riders),
            accuracy,
            nodes.precision,
            most_tiles=min(backend.nufft_limits().most_tiles, max(1, most_points // len(nodes))),
            most_bytes=self._work_bytes,
        )
        # With few mosaics, the workers share the nodes of each.
        n_spans = max(workers // len(tilings), -(-len(nodes) // most_points))
        edges = np.linspace(0, len(nodes), min(n_spans, len(nodes)) + 1).astype(int).tolist()
        self._jobs = [
            _Job(mosaic, *span)
            for mosaic in _arrange(nodes, terms, tilings, riders)
            for span in itertools.pairwise(edges)
        ]
        self._lanes = [self._jobs[lane::workers] for lane in range(min(workers, len(self._jobs)))]
        self._longest_batch = min(map(self._batch_limit, self._jobs))
        self._kept: dict[_Job, NufftPlan] = {}
        self._batch = 0
        self._lock = threading.Lock()  # a plan owns its work arrays

    def forward(self, coefficients: Array) -> Array:
        return self._through(self._forward, coefficients)

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        total = values
        if coefficients is not None:
            total = self.forward(coefficients) + (0 if values is None else values)
        assert total is not None
        return self._through(self._adjoint, total if weights is None else total * weights)

    def _through(self, nufft: Callable[[Array], Array], batch: Array) -> Array:
        """A real F maps real and imaginary parts apart, so one NUFFT carries two vectors."""
        if "exp" in self._nodes.bases:
            return nufft(batch)
        if len(batch) == 1:
            return nufft(batch).real
        xp, half = self._backend.xp, -(-len(batch) // 2)
        # At equal scale, neither vector drowns in the other's rounding.
        scales = by_row(xp.abs(batch), "max")
        scaled = batch / xp.where(scales > 0, scales, 1)
        paired = scaled[:half] + 0j
        paired[: len(batch) - half] += 1j * scaled[half:]
        result = nufft(paired)
        return xp.concatenate([result.real, result.imag[: len(batch) - half]]) * scales

    def _forward(self, coefficients: Array) -> Array:
        xp = self._backend.xp

        def run(lane: list[_Job]) -> Array:
            values = xp.zeros((len(coefficients), len(self._nodes)), self._dtype)
            for job, plan in self._plans(lane):
                for rows, batch in self._batches(coefficients):
                    by_tile = plan.forward(job.mosaic.to_arrays(batch)).reshape(-1, *job.shape)
                    total = by_tile.sum(axis=1) if job.shape[0] > 1 else by_tile[:, 0]
                    values[rows, job.start : job.stop] += total[: rows.stop - rows.start]
            return values

        return self._sum_lanes(run, len(coefficients))

    def _adjoint(self, values: Array) -> Array:
        xp = self._backend.xp

        def run(lane: list[_Job]) -> Array:
            sums = xp.zeros((len(values), self._size), np.complex128)
            for job, plan in self._plans(lane):
                for rows, batch in self._batches(values[:, job.start : job.stop]):
                    by_tile = xp.empty((len(batch), *job.shape), job.mosaic.tiling.dtype)
                    by_tile[...] = batch[:, None]
                    arrays = plan.adjoint(by_tile.reshape(len(batch), -1))
                    job.mosaic.add_to(sums[rows], arrays[: rows.stop - rows.start])
            return sums

        return self._sum_lanes(run, len(values))

    def _sum_lanes(self, run: Callable[[list[_Job]], Array], n_vectors: int) -> Array:
        with self._lock:
            self._prepare(n_vectors)
            total, *others = self._backend.map(run, self._lanes)
        return sum(others, total)

    def _batch_limit(self, job: _Job) -> int:
        n_points, n_cells = math.prod(job.shape), job.mosaic.n_cells
        vector_bytes = job.mosaic.tiling.dtype.itemsize * (n_points + GRID_COPIES * n_cells)
        by_index = MAX_INDEX // max(n_points, n_cells)
        return max(1, min(by_index, self._work_bytes // vector_bytes))

    def _prepare(self, n_vectors: int) -> None:
        """Choose the batch length, and make as many plans for it as the budget holds."""
        n_batches = -(-n_vectors // self._longest_batch)
        batch = -(-n_vectors // n_batches)
        if batch == self._batch:
            return
        self._kept, self._batch, budget = {}, 0, self._kept_bytes
        for job in self._jobs:
            budget -= job.kept_bytes(batch)
            if budget < 0:
                break
            self._kept[job] = job.aim(self._backend.nufft_plan(job.mosaic.call, batch))
        self._batch = batch

    def _plans(self, lane: list[_Job]) -> Iterator[tuple[_Job, NufftPlan]]:
        """Like jobs beyond the budget share one plan, and set their points each time."""
        for call, jobs in itertools.groupby(lane, key=lambda job: job.mosaic.call):
            shared = None
            for job in jobs:
                if job in self._kept:
                    yield job, self._kept[job]
                else:
                    shared = shared or self._backend.nufft_plan(call, self._batch)
                    yield job, job.aim(shared)

    def _batches(self, vectors: Array) -> Iterator[tuple[slice, Array]]:
        """Slices of the plans' batch length; the last is padded with zeros."""
        xp = self._backend.xp
        for start in range(0, len(vectors), self._batch):
            batch = vectors[start : start + self._batch]
            rows = slice(start, start + len(batch))
            if missing := self._batch - len(batch):
                batch = xp.concatenate([batch, xp.zeros((missing, batch.shape[1]), batch.dtype)])
            yield rows, batch


def _arrange(
    nodes: Nodes, terms: Terms, tilings: list[Tiling], riders: Mapping[Term, Sequence[Term]]
) -> Iterator[Mosaic | Modes]:
    backend = nodes.backend
    free_bytes = backend.free_bytes(for_nufft=True)
    limits = backend.nufft_limits()

    @cache
    def waves_of(axis: TileAxis, order: int, tolerance: float, precision: np.dtype) -> AxisWaves:
        response = window_response(backend, order, tolerance, precision)
        return AxisWaves(axis, response, backend, np.result_type(precision, np.complex64))

    for tiling in tilings:
        boxes = Boxes(nodes, terms, tiling, riders)
        # A window far finer than the rounding would gain nothing, and FINUFFT refuses it.
        tolerance = max(tiling.accuracy / limits.error_per_tolerance, tiling.rounding / 2)
        is_lone = len(tiling.tiles) == 1 and cells_of(tiling.axes) > limits.cells_per_node * len(
            nodes
        )
        if is_lone and fine_cells(tiling) <= most_cells(free_bytes, tiling.precision):
            yield Modes(nodes, tiling, boxes, tolerance)
        else:
            window = len(tiling.axes), tolerance, tiling.precision
            waves = [waves_of(axis, *window) for axis in tiling.axes]
            yield Mosaic(nodes, tiling, boxes, tolerance, waves)
