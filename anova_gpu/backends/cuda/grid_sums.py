"""Gridded sums on a GPU: at most four kernel launches a product, for any number of terms."""

from typing import Any

import numpy as np

from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.cuda.stages import THREADS
from anova_gpu.backends.protocol import Array
from anova_gpu.series.grid_layout import ORDER, STAGE, GridLayout

_MAX_GRID = 65_535  # along y and z
_FULL_SCALE = 2.0**61  # of the sum of all sizes, in fixed point; no weight is above 1


class CudaGridSums:
    def __init__(
        self, cupy: Any, kernels: Kernels, angles: Array, codes: Array, layout: GridLayout,
        busy_blocks: int, work_bytes: int,
    ) -> None:  # fmt: skip
        self._cupy, self._kernels, self._busy_blocks = cupy, kernels, busy_blocks
        self._layout, self._dtype, self._n_nodes = layout, angles.dtype, angles.shape[1]
        self._common = (
            cupy.ascontiguousarray(angles),
            cupy.ascontiguousarray(codes),
            np.int64(self._n_nodes),
            cupy.asarray(layout.axes),
            cupy.asarray(layout.scales),
            cupy.asarray(layout.polynomials.astype(self._dtype)),
            cupy.asarray(layout.terms),
        )
        self._matrices = cupy.asarray(layout.matrices.astype(self._dtype))
        self._slots = cupy.asarray(layout.slots)
        stages = (layout.steps[layout.steps[:, STAGE] == stage] for stage in range(ORDER))
        self._stages = [
            (cupy.asarray(steps), int(steps[:, [0, 2, 3]].prod(axis=1).max()))
            for steps in stages
            if len(steps)
        ]
        self._batch = int(np.clip(work_bytes // (layout.work_size * angles.itemsize), 1, _MAX_GRID))

    def forward(self, coefficients: Array) -> Array:
        cupy, layout = self._cupy, self._layout
        values = cupy.empty((len(coefficients), self._n_nodes), self._dtype)
        sizes = np.int64(len(layout.terms)), np.int64(layout.work_size)
        for part in self._batches(len(values)):
            work = cupy.zeros((len(values[part]), layout.work_size), self._dtype)
            work[:, self._slots] = coefficients[part]
            self._run_steps(work, transposed=False)
            grid = -(-self._n_nodes // THREADS), len(work)
            self._launch("gather", grid, *sizes, work, values[part])
        return values

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        cupy, layout = self._cupy, self._layout
        total: Array = values
        if coefficients is not None:
            total = self.forward(coefficients) + (0 if values is None else values)
        total = total if weights is None else total * weights
        # One vector at a time, since CuPy sums each row of a matrix in a single block.
        sizes = cupy.stack([cupy.abs(row).sum(dtype=np.float64) for row in total])[:, None]
        shares = total / cupy.where(sizes > 0, sizes, 1.0)
        scaled = cupy.ascontiguousarray(shares * _FULL_SCALE, self._dtype)
        sums = cupy.empty((len(scaled), len(layout.slots)))
        for part in self._batches(len(scaled)):
            counts = cupy.zeros((len(scaled[part]), layout.grid_cells), np.int64)
            grid = self._shape(len(layout.terms), self._n_nodes, len(counts))
            self._launch("scatter", grid, np.int64(layout.grid_cells), scaled[part], counts)
            work = cupy.zeros((len(counts), layout.work_size), self._dtype)
            work[:, : layout.grid_cells] = counts / _FULL_SCALE
            self._run_steps(work, transposed=True)
            sums[part] = work.take(self._slots, axis=1) * sizes[part]
        return sums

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
