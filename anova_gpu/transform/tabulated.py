"""Series with fixed coefficients, for any nodes: their wide terms are put on grids once.

The plan depends on the series alone, so a node's value does not depend on earlier ones.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from anova_gpu.backends import Array, Backend
from anova_gpu.backends.protocol import DirectSums
from anova_gpu.series.column_maps import Piecewise
from anova_gpu.series.layout import lay_out
from anova_gpu.series.terms import Terms
from anova_gpu.transform.gridded import GridEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import DEFAULT_ACCURACY, share_of
from anova_gpu.transform.planner import plan_terms

Levels = Mapping[int, np.ndarray]  # by variable: the few rising angles that it usually has

_PLANNED_ROWS = 2**19  # that the grids must repay; this also bounds their memory
_SAME_ANGLE = 4e-15  # another device may round a level's angle differently


class TabulatedSeries:
    """Make and call it with the backend active. Calls change nothing, so threads may share it."""

    def __init__(
        self,
        terms: Terms,
        columns: np.ndarray,
        coefficients: np.ndarray,
        levels: Levels,
        like: Nodes,
    ) -> None:
        """`coefficients` has a row for each series, for the rising `columns`, from the constant."""
        backend, self._terms, self._columns = like.backend, terms, columns
        self._blank = blank = Nodes.of_levels(backend, like.bases, levels)
        self._coefficients = backend.asarray(coefficients)
        plan = plan_terms(blank, terms, "auto", DEFAULT_ACCURACY, columns, _PLANNED_ROWS)
        places = share_of(terms, columns, plan.direct)[1]
        self._direct = self._direct_sums(columns[places])
        self._direct_coefficients = backend.asarray(coefficients[:, places])
        self._grids: list[Callable[[Array, Array], Array]] = []
        self._numbering: dict[int, Piecewise] = {}
        if plan.gridding.terms:
            gridded, places, own = share_of(terms, columns, plan.gridding.terms)
            engine = GridEngine(blank, gridded, plan.gridding, own, has_constant=False)
            for part, sums in engine.parts:
                self._grids.append(sums.tabulate(backend.asarray(coefficients[:, places[part]])))
            self._numbering = {variable: _numbering(levels[variable]) for variable in engine.coded}

    @property
    def has_grids(self) -> bool:
        return bool(self._grids)

    def __call__(self, nodes: Nodes) -> Array:
        backend, xp = nodes.backend, nodes.backend.xp
        codes, strays = self._codes(nodes, backend)
        if 2 * len(strays) > len(nodes):
            return self._whole.at(nodes.angles).forward(self._coefficients)
        values = self._direct.at(nodes.angles).forward(self._direct_coefficients)
        for forward in self._grids:
            values += forward(nodes.angles, codes)
        if len(strays):
            angles = xp.ascontiguousarray(nodes.angles.take(strays, axis=1))
            values[:, strays] = self._whole.at(angles).forward(self._coefficients)
        return values

    def _codes(self, nodes: Nodes, backend: Backend) -> tuple[Array, Array]:
        """Number the nodes' levels, and find the nodes that lie on none."""
        xp = backend.xp
        if not self._numbering:
            return xp.zeros((1, 1), np.int16), np.arange(0)
        angles = [nodes.angles[variable] for variable in self._numbering]
        codes = backend.columns.mapped(angles, list(self._numbering.values())).astype(np.int16)
        return xp.maximum(codes, np.int16(0)), xp.flatnonzero(codes.min(axis=0) < 0)

    @cached_property
    def _whole(self) -> DirectSums:
        return self._direct_sums(self._columns)

    def _direct_sums(self, columns: np.ndarray) -> DirectSums:
        layout = lay_out(self._terms, self._blank.bases, columns)
        return self._blank.backend.direct_sums(self._blank.angles, layout)


def _numbering(levels: np.ndarray) -> Piecewise:
    """Map each level to its number, and all else to -1."""
    knots = np.column_stack([levels - _SAME_ANGLE, levels + _SAME_ANGLE]).ravel()
    numbers = np.column_stack([np.arange(len(levels)), np.full(len(levels), -1)]).ravel()
    return Piecewise.steps(np.maximum.accumulate([knots[0] - 0.01, *knots]), [-1, *numbers], -1)
