"""The gridding engine: terms are interpolated on real grids, and share their variables' weights."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from anova_gpu.backends import Array
from anova_gpu.backends.protocol import GridSums
from anova_gpu.series.axes import CODE, LEVEL, SPREAD, Axis, capacity
from anova_gpu.series.bases import LEVELS, WAVES
from anova_gpu.series.grid_layout import ORDER, GridTerm, lay_out_grids
from anova_gpu.series.terms import Term, Terms, frequency_lists
from anova_gpu.series.windows import Window
from anova_gpu.transform.joined import JoinedSums
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.real_form import RealEngine

MAX_CELLS = 2**27  # of one term's grid
_LOOKUP_CELLS = 2**14  # a grid of so many cells is cheap, even if a spread one would have fewer
_LOOKUP_ENTRIES = 2**20  # in the matrix of an axis's basis functions at its few values
# Grids of fewer rows stay in the cache anyway. Those of more need round lengths for their FFTs.
_LOOSE_ROWS, _MATRIX_ROWS, _ROUND_ROWS = 64, 128, 16


class Gridding(NamedTuple):
    width: int
    terms: Mapping[Term, GridTerm]


def grid_term(
    nodes: Nodes, term: Term, shape: tuple[int, ...], window: Window, looks_up: bool
) -> GridTerm:
    """`shape` is that of its real coefficients. With `looks_up`, few values need no window."""
    axes = []
    for variable, rows in zip(term, shape, strict=True):
        basis = nodes.bases[variable]
        # A larger grid lets terms share the axis's weights, which are little of a triple's work.
        held = capacity(rows) if len(term) < ORDER else rows + rows % 2
        axis = Axis(SPREAD, variable, held, basis in ("exp", WAVES), window)
        if basis == LEVELS:
            axis = Axis(LEVEL, variable, rows)
        elif looks_up and (few := nodes.few_values(variable)):
            most = max(2 * axis.length, _LOOKUP_CELLS ** (1 / len(term)))
            if len(few.values) <= min(most, _LOOKUP_ENTRIES / axis.rows):
                axis = axis._replace(kind=CODE, values=few.values)
        axes.append(axis)
    return GridTerm(tuple(axes), shape)


class GridEngine(RealEngine):
    def __init__(
        self,
        nodes: Nodes,
        terms: Terms,
        gridding: Gridding,
        columns: np.ndarray | None,
        has_constant: bool,
    ) -> None:
        """With `columns`, for a real F only, the matrix is F[:, columns].

        Without `has_constant`, the column of the constant is 0.
        """
        super().__init__(nodes, terms)
        columns = _places_in_boxes(self._real_terms, gridding) if columns is None else columns
        own = [GridTerm((), ())] * has_constant + [gridding.terms[term] for term in terms]
        backend, (own, coded, codes) = nodes.backend, _at_nodes(own, nodes)
        limits = backend.grid_limits()
        parts: list[tuple[np.ndarray, GridSums]] = []
        start = int(not has_constant)
        for bundle in _bundles(own, limits.work_bytes // nodes.precision.itemsize):
            layout, axes = lay_out_grids(bundle, coded, gridding.width, limits.widest_matrix)
            places = np.flatnonzero((start <= columns) & (columns < start + len(layout.slots)))
            chosen = layout._replace(slots=layout.slots[columns[places] - start])
            parts.append((places, backend.grid_sums(nodes.angles, codes, chosen, axes)))
            start += len(layout.slots)
        self._sums = JoinedSums(parts, len(columns), backend)
        self.parts = parts  # each with the places of its columns
        self.coded = coded  # the variables whose values are looked up, in the order of their codes


class GridShare(NamedTuple):
    """The gridded terms of one series among several."""

    terms: list[GridTerm]
    columns: np.ndarray  # of its coefficients, among those of the terms' boxes


def joint_grid_sums(
    nodes: Nodes, shares: Mapping[int, GridShare], n_series: int, width: int
) -> GridSums | None:
    """Put the grids of some of the series in one layout; None if they cannot be held at once."""
    backend, limits = nodes.backend, nodes.backend.grid_limits()
    own, coded, codes = _at_nodes(
        [term for share in shares.values() for term in share.terms], nodes
    )
    if len(list(_bundles(own, limits.work_bytes // nodes.precision.itemsize))) > 1:
        return None
    layout, axes = lay_out_grids(own, coded, width, limits.widest_matrix)
    columns, start = [], 0
    for share in shares.values():
        columns.append(start + share.columns)
        start += sum(math.prod(term.shape) for term in share.terms)
    counts = [len(shares[k].terms) if k in shares else 0 for k in range(n_series)]
    chosen = layout._replace(
        slots=layout.slots[np.concatenate(columns)], first_terms=np.cumsum([0, *counts])
    )
    return backend.grid_sums(nodes.angles, codes, chosen, axes)


def _at_nodes(terms: list[GridTerm], nodes: Nodes) -> tuple[list[GridTerm], list[int], Array]:
    """Adapt terms that may have been planned at other nodes. Also give the variables with codes."""

    def with_own_values(axis: Axis) -> Axis:
        if axis.kind != CODE:
            return axis
        if few := nodes.few_values(axis.variable, are_expected=True):
            return axis._replace(values=few.values)
        return axis._replace(kind=SPREAD, values=())

    terms = [term._replace(axes=tuple(map(with_own_values, term.axes))) for term in terms]
    coded = sorted({axis.variable for term in terms for axis in term.axes if axis.kind == CODE})
    xp, found = nodes.backend.xp, filter(None, map(nodes.few_values, coded))
    codes = xp.stack([few.codes for few in found]) if coded else xp.zeros((1, 1), np.int16)
    return _tightened(terms), coded, codes


def _places_in_boxes(terms: Terms, gridding: Gridding) -> np.ndarray:
    """Find the real coefficients among those of the grids' boxes; a listed term has only some."""
    lists, places, start = frequency_lists(terms), [np.zeros(1, np.int64)], 1
    for term in terms:
        shape = gridding.terms[term].shape
        if term in lists:
            places.append(start + np.ravel_multi_index(tuple(lists[term].T - 1), shape))
        else:
            places.append(start + np.arange(math.prod(shape)))
        start += math.prod(shape)
    return np.concatenate(places)


def _tightened(terms: list[GridTerm]) -> list[GridTerm]:
    """With shared axes that hold no more rows than their terms need."""
    needs: dict[Axis, int] = {}
    for term in terms:
        for axis, rows in zip(term.axes, term.shape, strict=True):
            if axis.kind == SPREAD and axis.rows > _LOOSE_ROWS:
                needs[axis] = max(needs.get(axis, 0), min(_round_rows(rows), axis.rows))
    tight = {axis: axis._replace(rows=rows) for axis, rows in needs.items()}
    return [term._replace(axes=tuple(tight.get(a, a) for a in term.axes)) for term in terms]


def _round_rows(rows: int) -> int:
    if rows <= _MATRIX_ROWS:
        return rows + rows % 2
    return _ROUND_ROWS * next_fast_len(-(-rows // _ROUND_ROWS), real=True)


def _bundles(terms: list[GridTerm], most_cells: int) -> Iterator[list[GridTerm]]:
    """Runs of terms whose grids, with what leads to them, can be held at once."""
    bundle, cells = list[GridTerm](), 0
    for term in terms:
        if bundle and cells + 2 * term.cells > most_cells:
            yield bundle
            bundle, cells = [], 0
        bundle.append(term)
        cells += 2 * term.cells
    yield bundle
