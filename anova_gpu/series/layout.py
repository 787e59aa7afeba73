"""The direct product as small dense panels: the work list that every backend's kernels run.

For a block of nodes a kernel fills a table. Row 0 is all ones; each variable then has a
*ladder* of rows, sqrt(2) cos(k t) for k = 1, 2, ..., or cos(t), sin(t), cos(2t), sin(2t), ...
for a periodic variable, or the indicators of a label's levels. A basis function is a product of
table rows.

A term is cut along its widest axis into *strips*: one fixed product of `depth` rows (the left
factor) times the first `width` rows of a ladder (the right factor). Strips of any terms that
share the right factor form a *panel*. Kernels take four strips, a *group*, at a time; the packed
coefficients are ordered by panel, group, right row and strip.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.series.bases import LEVELS, WAVES
from anova_gpu.series.terms import ShapeGroup, Terms, narrowed, shape_groups

GROUP = 4
COSINES, COSINES_AND_SINES, INDICATORS = range(3)  # the kinds of ladder
_KINDS = {"exp": COSINES_AND_SINES, WAVES: COSINES_AND_SINES, LEVELS: INDICATORS}


class Layout(NamedTuple):
    ladders: np.ndarray  # one row each: variable, first table row, rows, kind
    panels: np.ndarray  # one row each: right row, width, depth, groups, left start, packed start
    left_rows: np.ndarray  # table rows, by panel, group, factor and strip
    sources: np.ndarray  # each packed slot's coefficient; `size` for padding
    slots: np.ndarray  # each coefficient's packed slot
    table_rows: int

    @property
    def size(self) -> int:
        return len(self.slots)


class _Strips(NamedTuple):
    right_row: np.ndarray
    left_rows: np.ndarray  # (strips, depth)
    first: np.ndarray  # the strip's first coefficient
    stride: np.ndarray  # the step to its next one
    width: np.ndarray


def lay_out(terms: Terms, bases: Sequence[str], columns: np.ndarray | None = None) -> Layout:
    """Bandwidth N means the first N - 1 rows of a variable's ladder.

    With `columns`, only these coefficients are laid out, in this order. Strips then end at their
    last one, so that the work follows their number and not the bandwidths.
    """
    if columns is not None:
        terms, columns = narrowed(terms, columns)
    groups = shape_groups(terms)
    kinds = np.array([_KINDS.get(basis, COSINES) for basis in bases])
    lengths = np.zeros(len(bases), np.int64)
    for group in groups:
        np.maximum.at(lengths, group.variables, np.array(group.shape)[None, :])
    lengths += lengths % 2 * (kinds == COSINES_AND_SINES)  # they come in pairs
    first_rows = 1 + np.cumsum(lengths) - lengths
    ladders = np.column_stack([np.arange(len(bases)), first_rows, lengths, kinds])

    columns = np.arange(terms.size) if columns is None else columns
    size, renumbered = len(columns), np.full(terms.size, len(columns))
    renumbered[columns] = np.arange(size)
    by_depth = defaultdict(list)
    for group in (ShapeGroup((), np.zeros((1, 0), int), np.zeros(1, int)), *groups):
        strips = _cut(group, first_rows, renumbered < size)
        by_depth[strips.left_rows.shape[1]].append(strips)

    panels, left_rows, sources = [], [], []
    left_start = packed_start = 0
    for depth, parts in by_depth.items():
        strips = _Strips(*map(np.concatenate, zip(*parts, strict=True)))
        for members in _panel_members(strips):
            widths = strips.width[members, None]
            steps = np.arange(widths[0, 0])
            indices = strips.first[members, None] + strips.stride[members, None] * steps
            numbers = np.where(steps < widths, renumbered.take(indices, mode="clip"), size)
            sources.append(_in_groups(numbers, size))
            left_rows.append(_in_groups(strips.left_rows[members], 0))
            right_row, n_groups = strips.right_row[members[0]], -(-len(members) // GROUP)
            panels.append((right_row, len(steps), depth, n_groups, left_start, packed_start))
            left_start += len(left_rows[-1])
            packed_start += len(sources[-1])

    packed = np.concatenate(sources)
    slots = np.empty(size + 1, np.int64)
    slots[packed] = np.arange(len(packed))
    return Layout(
        ladders=np.ascontiguousarray(ladders[lengths > 0], np.int64),
        panels=np.array(panels, np.int64),
        left_rows=np.concatenate(left_rows),
        sources=packed,
        slots=slots[:-1],
        table_rows=1 + int(lengths.sum()),
    )


def _cut(group: ShapeGroup, first_rows: np.ndarray, is_wanted: np.ndarray) -> _Strips:
    shape, rows = group.shape, first_rows[group.variables]
    inner = max(range(len(shape)), key=lambda axis: (shape[axis], axis)) if len(shape) > 1 else 1
    while len(shape) < 2:
        # The constant and all main effects share one panel, whose right factor is the row of ones.
        shape, rows = (*shape, 1), np.column_stack([rows, np.zeros(len(rows), np.int64)])
    outer = [axis for axis in range(len(shape)) if axis != inner]
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    steps = np.indices([shape[axis] for axis in outer]).reshape(len(outer), -1).T
    first = (group.starts[:, None] + steps @ strides[outer]).ravel()
    along = np.arange(shape[inner])
    return _Strips(
        right_row=np.repeat(rows[:, inner], len(steps)),
        left_rows=(rows[:, None, outer] + steps).reshape(-1, len(outer)),
        first=first,
        stride=np.full(len(first), strides[inner]),
        width=(is_wanted[first[:, None] + strides[inner] * along] * (along + 1)).max(axis=1),
    )


def _panel_members(strips: _Strips) -> Iterator[np.ndarray]:
    """Widest first; a group is as wide as its first strip, and equal groups share a panel."""
    order = np.lexsort([-strips.width, strips.right_row])
    order = order[strips.width[order] > 0]
    for run in np.split(order, np.flatnonzero(np.diff(strips.right_row[order])) + 1):
        if len(run):
            yield from np.split(
                run, GROUP * (np.flatnonzero(np.diff(strips.width[run[::GROUP]])) + 1)
            )


def _in_groups(per_strip: np.ndarray, padding: int) -> np.ndarray:
    """Pad to whole groups, and make the strip the fastest index."""
    n_strips, length = per_strip.shape
    padded = np.full((-(-n_strips // GROUP) * GROUP, length), padding, np.int64)
    padded[:n_strips] = per_strip
    return padded.reshape(-1, GROUP, length).transpose(0, 2, 1).ravel()
