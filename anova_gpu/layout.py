"""The direct product as small dense panels: the work list that every backend's kernels run.

For a block of nodes a kernel fills a table. Row 0 is all ones; each variable then has a
*ladder* of rows, sqrt(2) cos(k t) for k = 1, 2, ..., or cos(t), sin(t), cos(2t), sin(2t), ...
for a periodic variable. A basis function is a product of table rows.

A term is cut along its widest axis into *strips*: one fixed product of `depth` rows (the left
factor) times the first `width` rows of a ladder (the right factor). Strips of any terms that
share the right factor form a *panel*. Kernels take four strips, a *group*, at a time; the packed
coefficients are ordered by panel, group, right row and strip.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.terms import ShapeGroup, Terms, shape_groups

GROUP = 4


class Layout(NamedTuple):
    ladders: np.ndarray  # one row each: variable, first table row, rows, periodic
    panels: np.ndarray  # one row each: right row, width, depth, groups, left start, packed start
    left_rows: np.ndarray  # table rows, by panel, group, factor and strip
    sources: np.ndarray  # each packed slot's coefficient; `size` for padding
    slots: np.ndarray  # each coefficient's packed slot
    table_rows: int

    @property
    def size(self) -> int:
        return len(self.slots)

    def restricted(self, columns: np.ndarray) -> "Layout":
        """The layout of only these coefficients, in this order; the rest become padding."""
        renumbered = np.full(self.size + 1, len(columns))
        renumbered[columns] = np.arange(len(columns))
        return self._replace(sources=renumbered[self.sources], slots=self.slots[columns])


class _Strips(NamedTuple):
    right_row: np.ndarray
    left_rows: np.ndarray  # (strips, depth)
    first: np.ndarray  # the strip's first coefficient
    stride: np.ndarray  # the step to its next one


def lay_out(terms: Terms, periodic: Sequence[bool]) -> Layout:
    """Bandwidth N means the first N - 1 rows of a variable's ladder."""
    groups = shape_groups(terms)
    lengths = np.zeros(len(periodic), np.int64)
    for group in groups:
        np.maximum.at(lengths, group.variables, np.array(group.shape)[None, :])
    lengths += lengths % 2 * np.array(periodic)  # cosines and sines come in pairs
    first_rows = 1 + np.cumsum(lengths) - lengths
    ladders = np.column_stack([np.arange(len(periodic)), first_rows, lengths, periodic])

    zero = np.zeros(1, np.int64)
    by_size = defaultdict(list, {(1, 1): [_Strips(zero, zero[:, None], zero, zero)]})
    for group in groups:
        width, strips = _cut(group, first_rows)
        by_size[width, strips.left_rows.shape[1]].append(strips)

    panels, left_rows, sources = [], [], []
    left_start = packed_start = 0
    for (width, depth), parts in by_size.items():
        strips = _Strips(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(strips.right_row, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(strips.right_row[order])) + 1):
            indices = strips.first[members, None] + strips.stride[members, None] * np.arange(width)
            sources.append(_in_groups(indices, terms.size))
            left_rows.append(_in_groups(strips.left_rows[members], 0))
            right_row, n_groups = strips.right_row[members[0]], -(-len(members) // GROUP)
            panels.append((right_row, width, depth, n_groups, left_start, packed_start))
            left_start += len(left_rows[-1])
            packed_start += len(sources[-1])

    packed = np.concatenate(sources)
    slots = np.empty(terms.size + 1, np.int64)
    slots[packed] = np.arange(len(packed))
    return Layout(
        ladders=np.ascontiguousarray(ladders[lengths > 0], np.int64),
        panels=np.array(panels, np.int64),
        left_rows=np.concatenate(left_rows),
        sources=packed,
        slots=slots[:-1],
        table_rows=1 + int(lengths.sum()),
    )


def _cut(group: ShapeGroup, first_rows: np.ndarray) -> tuple[int, _Strips]:
    shape, rows = group.shape, first_rows[group.variables]
    if len(shape) == 1:
        # Main effects of all variables share one panel, whose right factor is the row of ones.
        shape, rows = (*shape, 1), np.column_stack([rows, np.zeros(len(rows), np.int64)])
        inner = 1
    else:
        inner = max(range(len(shape)), key=lambda axis: (shape[axis], axis))
    outer = [axis for axis in range(len(shape)) if axis != inner]
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    steps = np.indices([shape[axis] for axis in outer]).reshape(len(outer), -1).T
    first = (group.starts[:, None] + steps @ strides[outer]).ravel()
    return shape[inner], _Strips(
        right_row=np.repeat(rows[:, inner], len(steps)),
        left_rows=(rows[:, None, outer] + steps).reshape(-1, len(outer)),
        first=first,
        stride=np.full(len(first), strides[inner]),
    )


def _in_groups(per_strip: np.ndarray, padding: int) -> np.ndarray:
    """Pad to whole groups, and make the strip the fastest index."""
    n_strips, length = per_strip.shape
    padded = np.full((-(-n_strips // GROUP) * GROUP, length), padding, np.int64)
    padded[:n_strips] = per_strip
    return padded.reshape(-1, GROUP, length).transpose(0, 2, 1).ravel()
