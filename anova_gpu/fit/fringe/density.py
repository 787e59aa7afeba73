"""How unevenly the rows fill a term's domain.

Rows that *crowd* into the share f of it determine only that share of its coefficients.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from anova_gpu.bayes.prior import Variables
from anova_gpu.features.encoder import CYCLE, LABEL
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

_PROBED_ROWS = 20_000


class Density:
    """How the first rows of a sample fill the domains of terms."""

    def __init__(self, nodes: Nodes, variables: Variables) -> None:
        self._nodes, self._variables = nodes, variables
        self._known_places: dict[int, np.ndarray] = {}
        self._n_rows = min(len(nodes), _PROBED_ROWS)

    def crowding(self, term: Term, shape: Sequence[int]) -> float:
        """Estimate 1 / f, at the detail of a box of this shape."""
        sizes = dict(zip(term, shape, strict=True))
        bins = {v: n + 1 for v, n in sizes.items() if self._variables[v].is_ordered}
        labels = {v: n for v, n in sizes.items() if self._is_label(v)}
        return max(1.0, self._crowding(bins, labels))

    def _crowding(self, bins: dict[int, int], labels: dict[int, int]) -> float:
        """Estimate the chance that two rows of like labels share a cell, over that if even."""
        if not bins:
            return 1.0
        both, alike = (np.bincount(c)[c] - 1.0 for c in map(self._cells, (labels | bins, labels)))
        # One more neighbour is drawn from all rows, since a label that few rows hold says little.
        every = np.bincount(cells := self._cells(bins))[cells] - 1.0
        chances = (both + every / max(1, self._n_rows - 1)) / (alike + 1)
        return float(chances.mean()) * math.prod(bins.values())

    def _cells(self, bins: dict[int, int]) -> np.ndarray:
        """Number each row's cell. Labels beyond their number of bins share one more."""
        cells = np.zeros(self._n_rows, np.int64)
        for v, count in bins.items():
            places = self._places(v) if self._is_label(v) else self._places(v) * count
            cells = cells * (count + 1) + np.minimum(places, count).astype(np.int64)
        return cells

    def _places(self, variable: int) -> np.ndarray:
        """Give each row's level, or its share of the variable's range."""
        if variable not in self._known_places:
            angles = self._angles[variable]
            turn = math.pi * (1 + (self._variables[variable].part == CYCLE))
            self._known_places[variable] = angles if self._is_label(variable) else angles / turn % 1
        return self._known_places[variable]

    @cached_property
    def _angles(self) -> np.ndarray:
        return self._nodes.backend.to_host(self._nodes.angles[:, : self._n_rows])

    def _is_label(self, variable: int) -> bool:
        return self._variables[variable].part == LABEL
