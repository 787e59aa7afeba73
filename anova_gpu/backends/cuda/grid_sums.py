"""Gridded sums on a GPU: a few kernel launches a product, for any number of terms."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.bundles import upload_together
from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.cuda.stages import THREADS
from anova_gpu.backends.protocol import Array
from anova_gpu.series.frequency_lists import runs
from anova_gpu.series.grid_layout import N_SPREAD, ORDER, STAGE, GridLayout

_MAX_GRID = 65_535  # along y and z
_FINDING_WORK = 8  # a node's cell, in atomic additions


class CudaGridSums:
    def __init__(
        self,
        cupy: Any,
        kernels: Kernels,
        angles: Array,
        codes: Array,
        layout: GridLayout,
        work_bytes: int,
    ) -> None:
        self._cupy, self._kernels, self._busy_blocks = cupy, kernels, kernels.busy_blocks
        self._layout, self._dtype, self._n_nodes = layout, angles.dtype, angles.shape[1]
        by_stage = (layout.steps[layout.steps[:, STAGE] == stage] for stage in range(ORDER))
        stages = [steps for steps in by_stage if len(steps)]
        self._n_series = len(layout.first_terms) - 1
        self._matrices, self._slots, self._first_terms, self._tasks, *placed = upload_together(
            cupy,
            [
                layout.matrices.astype(self._dtype),
                layout.slots,
                layout.first_terms,
                scatter_tasks(layout, self._n_nodes, 4 * self._busy_blocks),
                *stages,
                layout.axes.astype(np.int32),
                _split_scales(layout.scales, self._dtype),
                layout.polynomials.astype(self._dtype),
                layout.terms,
            ],
        )
        self._stages = [
            (on_card, int(steps[:, [0, 2, 3]].prod(axis=1).max()))
            for on_card, steps in zip(placed, stages, strict=False)
        ]
        self._common: tuple[Any, ...] = (
            cupy.ascontiguousarray(angles),
            cupy.ascontiguousarray(codes),
            np.int64(self._n_nodes),
            *placed[len(stages) :],
        )
        self._batch = int(np.clip(work_bytes // (layout.work_size * angles.itemsize), 1, _MAX_GRID))

    def forward(self, coefficients: Array) -> Array:
        values = self._cupy.empty((len(coefficients), self._n_series, self._n_nodes), self._dtype)
        for part in self._batches(len(values)):
            self._gather(self._grids(coefficients[part]), values[part])
        return values.reshape(-1, self._n_nodes)

    def tabulate(self, coefficients: Array) -> Callable[[Array, Array], Array]:
        cupy, work = self._cupy, self._grids(coefficients)

        def forward(angles: Array, codes: Array) -> Array:
            moved, n_nodes = copy.copy(self), angles.shape[1]
            nodes = cupy.ascontiguousarray(angles), cupy.ascontiguousarray(codes), np.int64(n_nodes)
            moved._common = (*nodes, *self._common[3:])
            values = cupy.empty((len(work), n_nodes), self._dtype)
            moved._gather(work, values)
            return values

        return forward

    def _grids(self, coefficients: Array) -> Array:
        work = self._cupy.zeros((len(coefficients), self._layout.work_size), self._dtype)
        work[:, self._slots] = coefficients
        self._run_steps(work, transposed=False)
        return work

    def _gather(self, work: Array, values: Array) -> None:
        grid = -(-values.shape[-1] // THREADS), len(work), self._n_series
        self._launch("gather", grid, self._first_terms, np.int64(work.shape[1]), work, values)

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        cupy, layout = self._cupy, self._layout
        given = [] if coefficients is None else [self.forward(coefficients)]
        given += [] if values is None else [values]
        given = [own.reshape(-1, self._n_series, self._n_nodes) for own in given]
        sums = cupy.empty((len(given[0]), len(layout.slots)))
        for part in self._batches(len(sums)):
            work = self._scattered(*self._weighted([own[part] for own in given], weights))
            self._run_steps(work, transposed=True)
            sums[part] = work.take(self._slots, axis=1)
        return sums

    def _weighted(self, summands: list[Array], weights: Array | None) -> tuple[Array, Array]:
        """Their weighted sum, and for each vector the sum of its sizes."""
        cupy, batch = self._cupy, len(summands[0]) * self._n_series
        inputs = summands[0], summands[1] if len(summands) > 1 else None, weights
        typed = (own if own is None else cupy.ascontiguousarray(own, self._dtype) for own in inputs)
        n_groups = min(-(-self._n_nodes // THREADS), -(-self._busy_blocks // batch))
        weighted = cupy.empty((batch, self._n_nodes), self._dtype)
        sizes = cupy.empty((batch, n_groups), self._dtype)
        arguments = np.int64(self._n_nodes), *typed, weighted, sizes
        self._kernels.launch("weigh", self._dtype, (n_groups, batch), *arguments)
        return weighted, sizes.reshape(len(summands[0]), -1).sum(axis=1, dtype=np.float64)

    def _scattered(self, values: Array, sizes: Array) -> Array:
        """A work array with the sums on its grids."""
        cupy, layout, batch = self._cupy, self._layout, len(sizes)
        n_cells = np.int64(layout.grid_cells)
        sums = cupy.zeros((batch, layout.grid_cells), np.int64)
        grid = len(self._tasks), batch
        self._launch(
            "scatter", grid, self._tasks, n_cells, np.int32(self._n_series), values, sizes, sums
        )
        work = cupy.zeros((batch, layout.work_size), self._dtype)
        grid = -(-layout.grid_cells // THREADS), batch
        arguments = n_cells, sums, sizes, np.int64(layout.work_size), work
        self._kernels.launch("to_floating_point", self._dtype, grid, *arguments)
        return work

    def _run_steps(self, work: Array, transposed: bool) -> None:
        for steps, largest in self._stages[:: 1 if transposed else -1]:
            arguments = steps, self._matrices, np.int32(transposed), np.int64(work.shape[1]), work
            self._kernels.launch(
                "step", self._dtype, self._shape(len(steps), largest, len(work)), *arguments
            )

    def _shape(self, n_items: int, n_threads: int, batch: int) -> tuple[int, int, int]:
        """Items differ in size, so there are several times more blocks than keep the card busy."""
        wanted = -(-4 * self._busy_blocks // (n_items * batch))
        return n_items, min(-(-n_threads // THREADS), wanted), batch

    def _launch(self, name: str, grid: tuple[int, ...], *arguments: Any) -> None:
        self._kernels.launch(
            name, self._dtype, grid, *self._common, *arguments, width=self._layout.width
        )

    def _batches(self, n_vectors: int) -> list[slice]:
        return [slice(start, start + self._batch) for start in range(0, n_vectors, self._batch)]


def _split_scales(scales: np.ndarray, precision: np.dtype) -> np.ndarray:
    """For each axis: cells per angle; what its rounding has lost; and the place of the angle 0."""
    origins, per_angle = scales.T
    rounded = per_angle.astype(precision)
    offsets = np.rint(-2 * origins * per_angle) / 2  # whole or half cells, so they are exact
    return np.column_stack([rounded, per_angle - rounded, offsets]).astype(precision)


def scatter_tasks(layout: GridLayout, n_nodes: int, n_blocks: int) -> np.ndarray:
    """A row for each block: its term, its part of the nodes, their number, and its series.

    Terms share the blocks by the points that a node touches.
    """
    work = float(layout.width) ** layout.terms[:, N_SPREAD] + _FINDING_WORK
    counts = np.minimum(np.ceil(n_blocks * work / work.sum()), -(-n_nodes // THREADS)).astype(int)
    terms, parts = runs(counts)
    series = np.searchsorted(layout.first_terms, terms, "right") - 1
    return np.column_stack([terms, parts, counts[terms], series]).astype(np.int32)
