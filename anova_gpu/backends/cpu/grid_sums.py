"""Gridded sums on the CPU: threads share the nodes, or the terms if their grids are large."""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.backends.cpu.caches import second_cache_bytes
from anova_gpu.backends.cpu.grid_kernels import PADDING, run_steps, sort_nodes, sweep_grids
from anova_gpu.backends.cpu.threads import thread_count, thread_map
from anova_gpu.backends.cpu.wide_axes import from_grid, to_grid
from anova_gpu.series.axes import Axis
from anova_gpu.series.grid_layout import MATRIX, N_SPREAD, NO_MATRIX, ORDER, TERM, GridLayout

WORK_BYTES = 30 * 2**20  # of grids at a time: they fit the last cache, and the allocator keeps them
_RUN_ROWS = 2**17  # that are sorted together
_TABLE_BYTES = 2**23
_BLOCK_ROWS = (500, 8000)  # a block must repay the fetching of each grid; in order, few rows do
_WORK_PER_THREAD = 100_000  # nodes times terms, or cells, that repay waking a thread


class _Group(NamedTuple):
    """Terms that visit the nodes in one order, with only the axes that they use."""

    leader: int | None  # the variable by which the nodes are sorted
    axes: np.ndarray
    scales: np.ndarray
    terms: np.ndarray


class CpuGridSums:
    def __init__(
        self, angles: np.ndarray, codes: np.ndarray, layout: GridLayout, axes: Sequence[Axis]
    ) -> None:
        self._angles, self._codes, self._layout, self._axes = angles, codes, layout, axes
        self._dtype, self._n_nodes = angles.dtype, angles.shape[1]
        self._polynomials = layout.polynomials.astype(self._dtype)
        self._matrices = np.pad(layout.matrices.astype(self._dtype), (0, PADDING))
        self._batch = max(1, WORK_BYTES // (layout.work_size * angles.itemsize))
        self._groups = self._grouped(layout.terms)

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.zeros((len(coefficients), self._n_nodes), self._dtype)
        for part in self._batches(len(values)):
            self._gather(self._grids(coefficients[part]), values[part])
        return values

    def tabulate(self, coefficients: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        grids = self._grids(coefficients)[:, : self._layout.grid_cells + PADDING].copy()

        def forward(angles: np.ndarray, codes: np.ndarray) -> np.ndarray:
            moved = copy.copy(self)
            moved._angles, moved._codes, moved._n_nodes = angles, codes, angles.shape[1]
            values = np.zeros((len(grids), angles.shape[1]), self._dtype)
            moved._gather(grids, values)
            return values

        return forward

    def _gather(self, grids: np.ndarray, values: np.ndarray) -> None:
        given = grids, values, None, None, None
        thread_map(partial(self._sweep, self._groups, given), self._spans(self._threads()))

    def pull_back(
        self, coefficients: np.ndarray | None, values: np.ndarray | None, weights: np.ndarray | None
    ) -> np.ndarray:
        layout, threads = self._layout, self._threads()
        n_terms = len(layout.terms)
        # Threads that share the nodes each need a copy of the grids.
        by_terms = n_terms >= threads and threads * layout.grid_cells > n_terms * self._n_nodes / 2
        if coefficients is not None and (by_terms or len(self._groups) > 1):
            total = self.forward(coefficients)
            total += 0 if values is None else values
            coefficients, values = None, total
        batch = max(len(own) for own in (coefficients, values) if own is not None)
        sums = np.empty((batch, len(layout.slots)))
        for part in self._batches(batch):
            grids = None if coefficients is None else self._grids(coefficients[part])
            given = (
                grids,
                self._plain(values if values is None else values[part], 2),
                self._plain(weights, 1),
            )
            work = self._scatter(given, len(sums[part]), by_terms, threads)
            self._run_steps(work, transposed=True)
            sums[part] = work.take(layout.slots, axis=1)
        return sums

    def _scatter(self, given: tuple, batch: int, by_terms: bool, threads: int) -> np.ndarray:
        layout, is_single = self._layout, self._dtype == np.float32
        work = self._work(batch)
        spans = [(0, self._n_nodes)] if by_terms else self._spans(threads)
        copies = [work, *(np.zeros((batch, layout.grid_cells), self._dtype) for _ in spans[1:])]
        totals = [np.zeros((batch, layout.grid_cells)) if is_single else None for _ in spans]
        shares = [self._groups]
        if by_terms:
            shares = [self._grouped(layout.terms[own]) for own in self._shares(threads)]
        tasks = [
            (groups, (*given, copy, total), span)
            for span, copy, total in zip(spans, copies, totals, strict=True)
            for groups in shares
        ]
        thread_map(lambda task: self._sweep(*task), tasks)
        for own in totals if is_single else copies[1:]:
            work[:, : layout.grid_cells] += own
        return work

    def _grouped(self, terms: np.ndarray) -> list[_Group]:
        layout, n_spread = self._layout, terms[:, N_SPREAD]
        first_spread = terms[np.arange(len(terms)), ORDER - np.maximum(n_spread, 1)]
        # Sorted nodes must be weighed again for each leader, so only grids beyond the cache gain.
        is_large = (n_spread > 1) & (terms[:, -1] * self._dtype.itemsize > second_cache_bytes())
        leaders, groups = np.where(is_large, layout.axes[first_spread, 1], -1), []
        for leader in np.unique(leaders).tolist():
            own = terms[leaders == leader]
            used = np.union1d([0], own[:, :ORDER])
            own[:, :ORDER] = np.searchsorted(used, own[:, :ORDER])
            groups.append(
                _Group(None if leader < 0 else leader, layout.axes[used], layout.scales[used], own)
            )
        return groups

    def _work(self, batch: int) -> np.ndarray:
        return np.zeros((batch, self._layout.work_size + PADDING), self._dtype)

    def _grids(self, coefficients: np.ndarray) -> np.ndarray:
        work = self._work(len(coefficients))
        for own, vector in zip(work, coefficients, strict=True):
            own[self._layout.slots] = vector
        self._run_steps(work, transposed=False)
        return work

    def _run_steps(self, work: np.ndarray, transposed: bool) -> None:
        def run(terms: slice) -> None:
            first, last = np.searchsorted(self._layout.steps[:, TERM], [terms.start, terms.stop])
            steps = self._layout.steps[first:last][:: 1 if transposed else -1].copy()
            wide = np.flatnonzero(steps[:, MATRIX] == NO_MATRIX)
            for vector in work:
                for done, step in itertools.pairwise([-1, *wide, len(steps)]):
                    run_steps(vector, self._matrices, steps[done + 1 : step], transposed)
                    if step < len(steps):
                        self._run_wide_step(vector, steps[step], transposed)

        threads = min(thread_count(), 1 + work.size // _WORK_PER_THREAD)
        thread_map(run, self._shares(threads))

    def _run_wide_step(self, work: np.ndarray, step: np.ndarray, transposed: bool) -> None:
        outer, rows, length, inner, small, large, *_, axis = step.tolist()
        box = work[small : small + outer * rows * inner].reshape(outer, rows, inner)
        grid = work[large : large + outer * length * inner].reshape(outer, length, inner)
        (from_grid if transposed else to_grid)(self._axes[axis], box, grid)

    def _sweep(self, groups: list[_Group], arrays: tuple, span: tuple[int, int]) -> None:
        """`arrays` are the last five arguments of the kernel, or None."""
        width = self._layout.width
        *given, totals = arrays
        given = [self._plain(array, ndim) for array, ndim in zip(given, (2, 2, 1, 2), strict=True)]
        for leader, axes, scales, terms in groups:
            fitting = _TABLE_BYTES // (len(axes) * width * self._dtype.itemsize)
            block = min(
                span[1] - span[0], int(np.clip(fitting if leader is None else 0, *_BLOCK_ROWS))
            )
            cells = np.zeros((len(axes) + 1, block), np.int32)
            table, places = np.empty((len(axes), block * width), self._dtype), np.empty(block)
            for start in range(*span, _RUN_ROWS):
                run = start, min(start + _RUN_ROWS, span[1])
                order = (
                    np.arange(*run) if leader is None else sort_nodes(self._angles[leader], *run)
                )
                sweep_grids(
                    (0,) * width, cells, table, places, axes, scales, self._polynomials, terms,
                    self._angles, self._codes, order, *given,
                    np.empty((0, 0)) if totals is None else totals,
                )  # fmt: skip

    def _plain(self, array: np.ndarray | None, ndim: int) -> np.ndarray:
        """Numba compiles anew for each array layout, so it is only ever shown one."""
        return np.require(
            np.empty((0,) * ndim) if array is None else array, self._dtype, ("C", "A", "W")
        )

    def _batches(self, n_vectors: int) -> list[slice]:
        return [slice(start, start + self._batch) for start in range(0, n_vectors, self._batch)]

    def _threads(self) -> int:
        work = self._n_nodes * len(self._layout.terms)
        return min(thread_count(), self._n_nodes, 1 + work // _WORK_PER_THREAD)

    def _spans(self, count: int) -> list[tuple[int, int]]:
        return list(itertools.pairwise(self._n_nodes * i // count for i in range(count + 1)))

    def _shares(self, count: int) -> list[slice]:
        """Runs of terms with about equally many cells."""
        starts, sizes = self._layout.terms[:, -2:].T
        edges = np.searchsorted(
            starts + sizes / 2, np.linspace(0, self._layout.grid_cells, count + 1)
        )
        return [slice(*pair) for pair in itertools.pairwise(np.unique(edges).tolist())]
