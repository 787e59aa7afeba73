"""The gridded product as a work list that every backend's kernels run.

All of one vector's numbers lie in a flat *work* array: first the terms' grids, then their boxes
of coefficients and what lies between the two. A *step* multiplies one axis of a box by that axis's
matrix, so up to three steps turn a box into a grid. A node then looks up its cell on each axis,
and interpolates along those that are spread, which come last.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.series.axes import ABSENT, CODE, LEVEL, SPREAD, Axis

ORDER = 3
NO_MATRIX = -1
N_SPREAD = 5  # the column of `GridLayout.terms` that counts the spread axes
# A step maps (outer, rows, inner) at `small` to (outer, length, inner) at `large`.
STEP_FIELDS = (
    *("outer", "rows", "length", "inner", "small", "large", "matrix", "pitch"),
    *("stage", "term", "axis"),
)
MATRIX, STAGE, TERM = map(STEP_FIELDS.index, ("matrix", "stage", "term"))


class GridTerm(NamedTuple):
    axes: tuple[Axis, ...]
    shape: tuple[int, ...]  # of its coefficients

    @property
    def cells(self) -> int:
        return math.prod(axis.length for axis in self.axes)


class GridLayout(NamedTuple):
    axes: np.ndarray  # one row each: kind, row of the angles or codes, last cell, polynomials
    scales: np.ndarray  # one row each: the origin, and cells per unit of angle
    terms: np.ndarray  # one row each: three axes, two strides, spread axes, start, cells
    steps: np.ndarray  # one row of `STEP_FIELDS` each, from the grids towards the boxes
    polynomials: np.ndarray
    matrices: np.ndarray  # each is followed by its transpose
    slots: np.ndarray  # each coefficient's place in the work array
    width: int
    grid_cells: int
    work_size: int
    # Of each series, and the end. Only cards take several; each then has its own row of values.
    first_terms: np.ndarray


def lay_out_grids(
    terms: Sequence[GridTerm], coded: Sequence[int], width: int, widest_matrix: int
) -> tuple[GridLayout, list[Axis]]:
    """`coded` are the variables that have codes. Wider axes get no matrix, and need an FFT."""
    axes = list(dict.fromkeys([Axis(ABSENT), *(axis for term in terms for axis in term.axes)]))
    numbers = {axis: number for number, axis in enumerate(axes)}
    windows = list(dict.fromkeys(axis.window for axis in axes if axis.kind == SPREAD))
    matrices, starts = _matrices(axes, widest_matrix)
    grid_cells = end = sum(term.cells for term in terms)
    rows, steps, slots, start = [], [], [], 0
    for index, term in enumerate(terms):
        order = sorted(range(len(term.axes)), key=lambda a: term.axes[a].kind)
        own = [axes[0]] * (ORDER - len(order)) + [term.axes[a] for a in order]
        shape = [1] * (ORDER - len(order)) + [term.shape[a] for a in order]
        shape = [
            axis.length if axis.kind == LEVEL else n for axis, n in zip(own, shape, strict=True)
        ]
        place = start
        for stage, axis in enumerate(own):
            if axis.kind in (CODE, SPREAD):
                outer, inner = (
                    math.prod(shape[:stage]),
                    math.prod(a.length for a in own[stage + 1 :]),
                )
                sizes = outer, shape[stage], axis.length, inner
                steps.append(
                    (*sizes, end, place, starts[axis], axis.rows, stage, index, numbers[axis])
                )
                place, end = end, end + outer * shape[stage] * inner
        strides = [
            math.prod(shape[ORDER - len(order) + order.index(a) + 1 :]) for a in range(len(order))
        ]
        ranges = (np.arange(n) * stride for n, stride in zip(term.shape, strides, strict=True))
        slots.append(np.ravel(sum(np.ix_(*ranges), place)))
        n_spread, lengths = sum(axis.kind == SPREAD for axis in own), [axis.length for axis in own]
        rows.append(
            (
                *map(numbers.get, own),
                lengths[1] * lengths[2],
                lengths[2],
                n_spread,
                start,
                term.cells,
            )
        )
        start += term.cells

    def describe(axis: Axis) -> tuple[int, ...]:
        source = coded.index(axis.variable) if axis.kind == CODE else axis.variable
        first = windows.index(axis.window) * (width + 2) * width if axis.kind == SPREAD else 0
        return axis.kind, source, axis.last_cell, first

    layout = GridLayout(
        np.array(list(map(describe, axes)), np.int64),
        np.array([(axis.origin, 1 / axis.step) for axis in axes]),
        np.array(rows, np.int64),
        np.array(steps, np.int64).reshape(-1, len(STEP_FIELDS)),
        np.concatenate([*(window.polynomials.ravel() for window in windows), [0.0]]),
        matrices,
        np.concatenate(slots),
        width,
        grid_cells,
        end,
        np.array([0, len(terms)]),
    )
    return layout, axes


def _matrices(axes: Sequence[Axis], widest: int) -> tuple[np.ndarray, dict[Axis, int]]:
    """End to end, and where each axis's starts."""
    parts, starts, size = [], dict[Axis, int](), 0
    for axis in axes:
        shared = axis._replace(variable=0)
        if shared not in starts and (
            axis.kind == CODE or (axis.kind == SPREAD and axis.rows <= widest)
        ):
            matrix = axis.matrix()
            parts += [matrix.ravel(), matrix.T.ravel()]
            starts[shared], size = size, size + 2 * matrix.size
    by_axis = {axis: starts.get(axis._replace(variable=0), NO_MATRIX) for axis in axes}
    return np.concatenate([*parts, [0.0]]), by_axis
