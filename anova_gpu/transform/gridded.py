"""The gridding engine: terms are interpolated on real grids, and share their variables' weights."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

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
# Smaller grids stay in the cache anyway; larger ones need round lengths for FFTs, or few matrices.
_TIGHTENED_ROWS = range(65, 129)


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
        own = [term._replace(axes=tuple(map(self._with_own_values, term.axes))) for term in own]
        coded = sorted({axis.variable for term in own for axis in term.axes if axis.kind == CODE})
        backend, codes = nodes.backend, self._codes(coded)
        limits, own = backend.grid_limits(), _tightened(own)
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

    def _with_own_values(self, axis: Axis) -> Axis:
        """The plan may have been made at other nodes."""
        if axis.kind != CODE:
            return axis
        if few := self._nodes.few_values(axis.variable, are_expected=True):
            return axis._replace(values=few.values)
        return axis._replace(kind=SPREAD, values=())

    def _codes(self, variables: list[int]) -> Array:
        xp, found = self._backend.xp, filter(None, map(self._nodes.few_values, variables))
        return xp.stack([few.codes for few in found]) if variables else xp.zeros((1, 1), np.int16)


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
            if axis.kind == SPREAD and axis.rows in _TIGHTENED_ROWS:
                needs[axis] = max(needs.get(axis, 0), rows + rows % 2)
    tight = {axis: axis._replace(rows=rows) for axis, rows in needs.items()}
    return [term._replace(axes=tuple(tight.get(a, a) for a in term.axes)) for term in terms]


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
