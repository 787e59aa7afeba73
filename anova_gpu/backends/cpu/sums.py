"""Direct sums on the CPU: shares the nodes among threads and gives each its own table."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends.cpu.kernels import sweep, write_block
from anova_gpu.backends.cpu.simd import CACHE_LINE, REGISTER_BYTES, aligned_table
from anova_gpu.backends.cpu.threads import thread_count, thread_map
from anova_gpu.series.layout import GROUP, Layout

_TABLE_BYTES = 320 * 1024  # stays in the second-level cache
_ROW_BYTES = (512, 2048)  # shorter rows pay for reductions, longer ones leave the first level
_WORK_PER_THREAD = 1_000_000  # multiplications that repay waking a thread


class CpuSums:
    def __init__(self, angles: np.ndarray, layout: Layout, edges: np.ndarray | None = None) -> None:
        """`edges` cut the panels into series. Each vector then has a row of values for each."""
        self._angles, self._layout = np.require(angles, requirements=("C", "A", "W")), layout
        self._edges = np.array([0, len(layout.panels)]) if edges is None else edges
        self.n_parts = len(self._edges) - 1
        self._rows = layout.table_rows + 1 + GROUP + int(layout.panels[:, 1].max())
        row_bytes = min(max(_TABLE_BYTES // self._rows, _ROW_BYTES[0]), _ROW_BYTES[1])
        row_bytes = min(row_bytes, angles.shape[1] * angles.itemsize + 2 * REGISTER_BYTES)
        self._block = (row_bytes - row_bytes % (2 * REGISTER_BYTES)) // angles.itemsize
        # An odd number of cache lines a row spreads the rows over the cache's sets.
        self._pitch = self._block + CACHE_LINE // angles.itemsize

    def at(self, angles: np.ndarray) -> "CpuSums":
        return CpuSums(angles, self._layout, self._edges)

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.empty((len(coefficients) * self.n_parts, self._angles.shape[1]), self._dtype)
        self._sweep(coefficients, values, None, n_sums=0)
        return values

    def pull_back(
        self, coefficients: np.ndarray | None, values: np.ndarray | None, weights: np.ndarray | None
    ) -> np.ndarray:
        batch = (
            len(np.asarray(values)) // self.n_parts if coefficients is None else len(coefficients)
        )
        return self._sweep(coefficients, values, weights, batch).take(self._layout.slots, axis=1)

    def block(self, start: int, stop: int) -> np.ndarray:
        out = np.empty((self._layout.size, stop - start), self._angles.dtype)
        thread_map(
            lambda span: write_block(*self._workspace(), *span, self._layout.sources, start, out),
            self._spans(start, stop, batch=8),
        )
        return out

    def _sweep(
        self,
        coefficients: np.ndarray | None,
        values: np.ndarray | None,
        weights: np.ndarray | None,
        n_sums: int,
    ) -> np.ndarray:
        if coefficients is not None:
            coefficients = self._packed(coefficients)
        inputs = self._plain(coefficients, 2), self._plain(values, 2), self._plain(weights, 1)

        def run(span: tuple[int, int]) -> np.ndarray:
            sums = np.zeros((n_sums, len(self._layout.sources)))
            sweep(*self._workspace(), *span, self._edges, *inputs, sums)
            return sums

        batch = len(inputs[0]) + n_sums
        total, *others = thread_map(run, self._spans(0, self._angles.shape[1], batch))
        return sum(others, total)

    def _packed(self, coefficients: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(coefficients), self._layout.size + 1), self._dtype)
        padded[:, :-1] = coefficients
        return padded.take(self._layout.sources, axis=1)

    def _plain(self, array: np.ndarray | None, ndim: int) -> np.ndarray:
        """Numba compiles anew for each array layout, so it is only ever shown one."""
        given = np.empty((0,) * ndim) if array is None else array
        return np.require(given, self._dtype, ("C", "A", "W"))

    @property
    def _dtype(self) -> np.dtype:
        return self._angles.dtype

    def _workspace(self) -> tuple[Any, ...]:
        table = aligned_table(self._rows * self._pitch, self._dtype)
        table[: self._block] = 1
        layout = self._layout
        lists = layout.ladders, layout.panels, layout.left_rows
        return (
            table,
            self._pitch,
            self._block,
            layout.table_rows * self._pitch,
            *lists,
            self._angles,
        )

    def _spans(self, start: int, stop: int, batch: int) -> list[tuple[int, int]]:
        work = (stop - start) * (batch * self._layout.size + 8 * self._layout.table_rows)
        n_blocks = -(-(stop - start) // self._block)
        n_spans = max(1, min(n_blocks, work // _WORK_PER_THREAD))
        n_spans = min(n_spans, thread_count()) if n_spans > 1 else 1
        edges = [start + n_blocks * i // n_spans * self._block for i in range(n_spans)]
        return list(itertools.pairwise([*edges, stop]))


class CpuParts(NamedTuple):
    """Several series whose layouts are joined, so that they share one table."""

    sums: CpuSums

    def at(self, angles: np.ndarray) -> "CpuParts":
        return CpuParts(self.sums.at(angles))

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        values = self.sums.forward(coefficients)
        return values.reshape(len(coefficients), self.sums.n_parts, values.shape[1])

    def pull_back(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        return self.sums.pull_back(None, values.reshape(-1, values.shape[2]), weights)
