"""The direct product as small dense panels: the work list that every backend's kernels run.

For a block of nodes a kernel fills a table. Row 0 is all ones; each variable then has a
*ladder* of rows, sqrt(2) cos(k t) for k = 1, 2, ..., or cos(t), sin(t), cos(2t), sin(2t), ...
for a periodic variable, or the indicators of a label's levels. A basis function is a product of
table rows.

A term is cut along its widest axis into *strips*: one fixed product of `depth` rows (the left
factor) times the first `width` rows of a ladder (the right factor). Strips of any terms that
share the right factor form a *panel*. Kernels take four strips, a *group*, at a time; the packed
coefficients are ordered by panel, group, right row and strip.

A term that lists its frequencies is cut along all its axes: each coefficient joins the strip along
its highest frequency. So a hyperbolic cross has few strips, and long ones.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.series.bases import LEVELS, WAVES
from anova_gpu.series.frequency_lists import distinct_rows, runs
from anova_gpu.series.terms import ShapeGroup, Terms, frequency_lists, shape_groups, term_starts

GROUP = 4
_LEAST_FILL = 4  # places for each coefficient, beyond which a strip costs more than they do alone
COSINES, COSINES_AND_SINES, INDICATORS = range(3)  # the kinds of ladder
_KINDS = {"exp": COSINES_AND_SINES, WAVES: COSINES_AND_SINES, LEVELS: INDICATORS}


def ladder_kind(basis: str) -> int:
    return _KINDS.get(basis, COSINES)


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
    right_variable: np.ndarray
    left_variables: np.ndarray  # (strips, depth)
    left_steps: np.ndarray  # up their ladders
    first: np.ndarray  # the strip's first coefficient
    stride: np.ndarray  # the step to its next one
    width: np.ndarray


_ONES = -1  # the row of ones, as a variable
_NONE = np.zeros(0, np.int64)
_CONSTANT = _Strips(*map(np.array, ([_ONES], [[_ONES]], [[0]], [0], [1], [1])))


def lay_out(terms: Terms, bases: Sequence[str], columns: np.ndarray | None = None) -> Layout:
    """Bandwidth N means the first N - 1 rows of a variable's ladder.

    With `columns`, only these coefficients are laid out, in this order. Strips then end at their
    last one, so that the work follows their number and not the bandwidths. That is for boxes only:
    a listed term names its rows itself, counted from 1.
    """
    if columns is None:
        cuts, numbers = list(map(_cut_whole, shape_groups(terms))), np.arange(terms.size)
        for variables, steps, own in _listed_by_order(terms):
            own_cuts, places = _cut_listed(variables, steps, own, terms.size)
            cuts += [cut._replace(first=cut.first + len(numbers)) for cut in own_cuts]
            numbers = np.concatenate([numbers, places])
    else:
        cuts, numbers = list(_cut_columns(terms, columns)), np.full(terms.size, len(columns))
        numbers[columns] = np.arange(len(columns))
    size = terms.size if columns is None else len(columns)
    if numbers[0] < size:
        cuts.insert(0, _CONSTANT)

    kinds = np.array([ladder_kind(basis) for basis in bases])
    lengths = np.zeros(len(bases) + 1, np.int64)  # the last is that of the row of ones
    for cut in cuts:
        np.maximum.at(lengths, cut.right_variable, cut.width)
        np.maximum.at(lengths, cut.left_variables, cut.left_steps + 1)
    lengths = lengths[:-1]
    lengths += lengths % 2 * (kinds == COSINES_AND_SINES)  # they come in pairs
    first_rows = np.append(1 + np.cumsum(lengths) - lengths, 0)
    ladders = np.column_stack([np.arange(len(bases)), first_rows[:-1], lengths, kinds])

    by_depth = defaultdict(list)
    for cut in cuts:
        by_depth[cut.left_steps.shape[1]].append(cut)
    panels, left_rows, sources = [np.zeros((0, 6), np.int64)], [_NONE], [_NONE]
    for parts in by_depth.values():
        strips = _Strips(*map(np.concatenate, zip(*parts, strict=True)))
        own_panels, own_rows, own_sources = _packed(strips, first_rows, numbers, size)
        own_panels[:, 4:] += sum(map(len, left_rows)), sum(map(len, sources))
        panels.append(own_panels)
        left_rows.append(own_rows)
        sources.append(own_sources)

    packed = np.concatenate(sources)
    slots = np.empty(size + 1, np.int64)
    slots[packed] = np.arange(len(packed))
    return Layout(
        ladders=np.ascontiguousarray(ladders[lengths > 0], np.int64),
        panels=np.concatenate(panels),
        left_rows=np.concatenate(left_rows),
        sources=packed,
        slots=slots[:-1],
        table_rows=1 + int(lengths.sum()),
    )


def joined(layouts: Sequence[Layout]) -> Layout:
    """Their panels and coefficients one after another, on one table."""
    every = np.concatenate([own.ladders for own in layouts])
    variables, firsts = np.unique(every[:, 0], return_index=True)
    lengths = np.array([every[every[:, 0] == variable, 2].max() for variable in variables], int)
    first_rows = dict(zip(variables.tolist(), 1 + np.cumsum(lengths) - lengths, strict=True))
    size = sum(own.size for own in layouts)
    panels, left_rows, sources, slots = [], [], [], []
    n_left = n_packed = n_coefficients = 0
    for own in layouts:
        ladders = (first_rows[variable] + np.arange(n) for variable, _, n, _ in own.ladders)
        rows = np.concatenate([[0], *ladders])  # where each of its own rows now lies
        panels.append(own.panels + np.array([0, 0, 0, 0, n_left, n_packed]))
        panels[-1][:, 0] = rows[own.panels[:, 0]]
        left_rows.append(rows[own.left_rows])
        sources.append(np.where(own.sources < own.size, own.sources + n_coefficients, size))
        slots.append(own.slots + n_packed)
        n_left += len(own.left_rows)
        n_packed += len(own.sources)
        n_coefficients += own.size
    ladders_of_all = np.column_stack([variables, [*first_rows.values()], lengths, every[firsts, 3]])
    return Layout(
        ladders=np.ascontiguousarray(ladders_of_all, np.int64),
        panels=np.concatenate(panels),
        left_rows=np.concatenate(left_rows),
        sources=np.concatenate(sources),
        slots=np.concatenate(slots),
        table_rows=1 + int(lengths.sum()),
    )


def _cut_whole(group: ShapeGroup) -> _Strips:
    """Strip by strip; `_cut_columns` would sort each of what may be millions of coefficients."""
    shape, variables = group.shape, group.variables
    inner = max(range(len(shape)), key=lambda axis: (shape[axis], axis))
    if len(shape) == 1:
        shape, variables, inner = (*shape, 1), _beside_ones(variables), 1
    outer = [axis for axis in range(len(shape)) if axis != inner]
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    steps = np.indices([shape[axis] for axis in outer]).reshape(len(outer), -1).T
    first = (group.starts[:, None] + steps @ strides[outer]).ravel()
    return _Strips(
        right_variable=np.repeat(variables[:, inner], len(steps)),
        left_variables=np.repeat(variables[:, outer], len(steps), axis=0),
        left_steps=np.tile(steps, (len(variables), 1)),
        first=first,
        stride=np.full(len(first), strides[inner]),
        width=np.full(len(first), shape[inner]),
    )


def _cut_columns(terms: Terms, columns: np.ndarray) -> Iterator[_Strips]:
    """All terms of an order at once, since each has a shape of its own."""
    starts, listed = term_starts(terms), list(terms)
    owners = np.searchsorted(starts, columns, "right") - 1
    orders = np.array([*map(len, listed), 0])[owners]
    for order in np.unique(orders[orders > 0]).tolist():
        own = np.sort(columns[orders == order])
        used, term = np.unique(np.searchsorted(starts, own, "right") - 1, return_inverse=True)
        variables = np.array([listed[index] for index in used])
        shapes = np.array([terms[listed[index]] for index in used]) - 1
        if order == 1:
            variables = _beside_ones(variables)
            shapes = np.pad(shapes, ((0, 0), (0, 1)), constant_values=1)
        strides = np.cumprod(shapes[:, ::-1], axis=1)[:, ::-1] // shapes
        steps = (own - starts[used][term])[:, None] // strides[term] % shapes[term]
        extents = np.maximum.reduceat(steps, np.searchsorted(term, np.arange(len(used))))
        last_axis = shapes.shape[1] - 1
        inner = last_axis - extents[:, ::-1].argmax(axis=1) * (order > 1)

        along = steps[np.arange(len(own)), inner[term]]
        firsts = own - along * strides[term, inner[term]]
        # The columns rise, so the last one of each strip is its farthest.
        first, from_end = np.unique(firsts[::-1], return_index=True)
        last = len(own) - 1 - from_end
        term, is_outer = term[last], np.arange(last_axis + 1) != inner[term[last], None]
        yield _Strips(
            right_variable=variables[term, inner[term]],
            left_variables=variables[term][is_outer].reshape(-1, last_axis),
            left_steps=steps[last][is_outer].reshape(-1, last_axis),
            first=first,
            stride=strides[term, inner[term]],
            width=along[last] + 1,
        )


def _listed_by_order(terms: Terms) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each order, its listed coefficients' variables, steps up their ladders, and numbers."""
    lists = frequency_lists(terms)
    for order, group in itertools.groupby(lists, key=len):
        members = list(group)
        owners, offsets = runs(np.array([len(lists[term]) for term in members]))
        starts = np.array([terms.slice(term).start for term in members])
        variables, steps = np.array(members), np.concatenate([lists[u] for u in members]) - 1
        if order == 1:  # a main effect joins the strips of its variable's pairs
            variables, steps = _beside_ones(variables), np.pad(steps, ((0, 0), (0, 1)))
        yield variables[owners], steps, starts[owners] + offsets


def _cut_listed(
    variables: np.ndarray, steps: np.ndarray, numbers: np.ndarray, padding: int
) -> tuple[list[_Strips], np.ndarray]:
    """Cut coefficients of one order into strips, and list the numbers at the strips' places."""
    rows, order = np.arange(len(steps)), steps.shape[1]
    inner = steps.argmax(axis=1)
    along, is_outer = steps[rows, inner], np.arange(order) != inner[:, None]
    lefts = (own[is_outer].reshape(len(rows), -1) for own in (variables, steps))
    keys, owners = distinct_rows(np.column_stack([variables[rows, inner], *lefts]))
    widths = np.zeros(len(keys), np.int64)
    np.maximum.at(widths, owners, along + 1)
    is_kept = widths <= _LEAST_FILL * np.bincount(owners)
    widths *= is_kept
    firsts, is_alone = np.cumsum(widths) - widths, ~is_kept[owners]

    places = np.full(widths.sum(), padding)
    places[(firsts[owners] + along)[~is_alone]] = numbers[~is_alone]
    keys, ones = keys[is_kept], np.ones(is_alone.sum(), np.int64)
    long = _Strips(
        right_variable=keys[:, 0],
        left_variables=keys[:, 1:order],
        left_steps=keys[:, order:],
        first=firsts[is_kept],
        stride=np.ones(len(keys), np.int64),
        width=widths[is_kept],
    )
    single = _Strips(
        right_variable=_ONES * ones,
        left_variables=variables[is_alone],
        left_steps=steps[is_alone],
        first=len(places) + np.arange(len(ones)),
        stride=ones,
        width=ones,
    )
    cuts = [cut for cut in (long, single) if len(cut.first)]
    return cuts, np.concatenate([places, numbers[is_alone]])


def _beside_ones(variables: np.ndarray) -> np.ndarray:
    """The constant and all main effects share one panel, whose right factor is the row of ones."""
    return np.column_stack([variables, np.full(len(variables), _ONES)])


def _packed(
    strips: _Strips, first_rows: np.ndarray, numbers: np.ndarray, padding: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The panels, left rows and sources of strips of one depth.

    Strips go widest first; a group is as wide as its first, and equal groups share a panel.
    """
    order = np.lexsort([-strips.width, first_rows[strips.right_variable]])
    strips = _Strips(*(field[order] for field in strips))
    right_rows, depth = first_rows[strips.right_variable], strips.left_steps.shape[1]
    lanes = (np.arange(len(order)) - np.searchsorted(right_rows, right_rows)) % GROUP
    groups, leaders = np.cumsum(lanes == 0) - 1, np.flatnonzero(lanes == 0)
    widths = strips.width[leaders]
    packed_starts = GROUP * (np.cumsum(widths) - widths)

    left_rows = np.zeros((len(leaders), depth, GROUP), np.int64)
    left_rows[groups, :, lanes] = first_rows[strips.left_variables] + strips.left_steps
    sources = np.full(GROUP * widths.sum(), padding, np.int64)
    owners, steps = runs(strips.width)
    places = (packed_starts[groups] + lanes)[owners] + GROUP * steps
    sources[places] = numbers[strips.first[owners] + strips.stride[owners] * steps]

    is_new = (np.diff(right_rows[leaders], prepend=-1) != 0) | (np.diff(widths, prepend=-1) != 0)
    firsts = np.flatnonzero(is_new)
    panels = [
        right_rows[leaders[firsts]],
        widths[firsts],
        np.full(len(firsts), depth),
        np.diff(firsts, append=len(leaders)),
        GROUP * depth * firsts,
        packed_starts[firsts],
    ]
    return np.column_stack(panels).astype(np.int64), left_rows.ravel(), sources
