"""The NUFFT engine: one plan per wide term, kept for reuse within a memory budget."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, by_row
from anova_gpu.backends.protocol import NufftPlan
from anova_gpu.transform.modes import Grid
from anova_gpu.transform.nodes import Nodes

# With these, nodes and grids of a whole batch stay within cuFINUFFT's unchecked 32-bit indices.
_MAX_BATCH = 8
_MAX_NODES = 2**26
MAX_FINE_GRID = 2**31 - 1


def fine_grid_size(modes: Sequence[int]) -> int:
    """A bound on the oversampled grid, whose axes are rounded up to fast FFT lengths."""
    return math.prod(max(32, int(2.25 * count)) for count in modes)


class _Job(NamedTuple):
    grid: Grid
    start: int
    stop: int


class NufftEngine:
    def __init__(self, nodes: Nodes, grids: Sequence[Grid], size: int, accuracy: float) -> None:
        self._nodes = nodes
        self._backend = nodes.backend
        self._size = size
        self._accuracy = accuracy
        self._dtype = np.result_type(nodes.precision, np.complex64)
        free = self._backend.free_bytes(for_nufft=True)
        self._spare_bytes = int(min(self._backend.spare_bytes(), free / 4))
        workers = self._backend.workers()
        # With few grids, the workers share the nodes of each.
        n_spans = max(workers // len(grids), -(-len(nodes) // _MAX_NODES))
        edges = np.linspace(0, len(nodes), min(n_spans, len(nodes)) + 1).astype(int).tolist()
        self._jobs = [_Job(grid, *span) for grid in grids for span in itertools.pairwise(edges)]
        self._jobs.sort(key=lambda job: (len(job.grid.modes), job.grid.modes))
        self._lanes = [self._jobs[lane::workers] for lane in range(min(workers, len(self._jobs)))]
        self._largest_grid = max(fine_grid_size(grid.modes) for grid in grids)
        self._kept: dict[_Job, NufftPlan] = {}
        self._batch = 0
        self._lock = threading.Lock()  # a plan owns its work arrays

    def forward(self, coefficients: Array) -> Array:
        return self._through(self._forward, coefficients)

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        total: Array = values
        if coefficients is not None:
            total = self.forward(coefficients) + (0 if values is None else values)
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
        coefficients = coefficients.astype(self._dtype, copy=False)

        def run(lane: list[_Job]) -> Array:
            values = xp.zeros((len(coefficients), len(self._nodes)), self._dtype)
            for job, plan in self._plans(lane):
                for rows, batch in self._batches(coefficients):
                    result = plan.forward(job.grid.spread(batch, xp))
                    values[rows, job.start : job.stop] += result[: rows.stop - rows.start]
            return values

        with self._lock:
            self._prepare(len(coefficients))
            total, *others = self._backend.map(run, self._lanes)
        return sum(others, total)

    def _adjoint(self, values: Array) -> Array:
        xp = self._backend.xp
        values = xp.ascontiguousarray(values, self._dtype)

        def run(lane: list[_Job]) -> Array:
            sums = xp.zeros((len(values), self._size), np.complex128)
            for job, plan in self._plans(lane):
                for rows, batch in self._batches(values[:, job.start : job.stop]):
                    modes = plan.adjoint(xp.ascontiguousarray(batch))
                    job.grid.collect(modes[: rows.stop - rows.start], sums[rows], xp)
            return sums

        with self._lock:
            self._prepare(len(values))
            total, *others = self._backend.map(run, self._lanes)
        return sum(others, total)

    def _prepare(self, n_vectors: int) -> None:
        """Choose the batch length, and make as many plans for it as the budget holds."""
        per_vector = 3 * self._dtype.itemsize * self._largest_grid
        longest = min(
            _MAX_BATCH, MAX_FINE_GRID // self._largest_grid, self._spare_bytes // per_vector
        )
        n_batches = -(-n_vectors // max(1, longest))
        batch = -(-n_vectors // n_batches)
        if batch == self._batch:
            return
        self._kept, self._batch, budget = {}, 0, self._spare_bytes
        for job in self._jobs:
            budget -= self._backend.plan_bytes(
                job.stop - job.start, batch * self._dtype.itemsize * fine_grid_size(job.grid.modes)
            )
            if budget < 0:
                break
            self._kept[job] = self._aim(self._new_plan(job.grid.modes, batch), job)
        self._batch = batch

    def _plans(self, lane: list[_Job]) -> Iterator[tuple[_Job, NufftPlan]]:
        """Jobs beyond the budget share one plan per grid shape, and sort their nodes each time."""
        for modes, jobs in itertools.groupby(lane, key=lambda job: job.grid.modes):
            shared = None
            for job in jobs:
                if job in self._kept:
                    yield job, self._kept[job]
                else:
                    shared = shared or self._new_plan(modes, self._batch)
                    yield job, self._aim(shared, job)

    def _new_plan(self, modes: tuple[int, ...], batch: int) -> NufftPlan:
        # Rounding of the nodes limits the accuracy; FINUFFT refuses to be asked for more.
        attainable = max(16, *modes) * float(np.finfo(self._dtype).eps)
        accuracy = min(max(self._accuracy, attainable), 0.25)
        return self._backend.nufft_plan(modes, batch, accuracy, self._nodes.precision)

    def _aim(self, plan: NufftPlan, job: _Job) -> NufftPlan:
        plan.set_angles([self._nodes.angles[v, job.start : job.stop] for v in job.grid.term])
        return plan

    def _batches(self, vectors: Array) -> Iterator[tuple[slice, Array]]:
        """Slices of the plans' batch length; the last is padded with zeros."""
        xp = self._backend.xp
        for start in range(0, len(vectors), self._batch):
            batch = vectors[start : start + self._batch]
            rows = slice(start, start + len(batch))
            if missing := self._batch - len(batch):
                batch = xp.concatenate([batch, xp.zeros((missing, batch.shape[1]), batch.dtype)])
            yield rows, batch
