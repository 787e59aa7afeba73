"""Operators at the same nodes, each with coefficients and values of its own, as classes have."""

from collections.abc import Sequence

import numpy as np

from anova_gpu.backends import Array, move_together
from anova_gpu.backends.protocol import GridSums
from anova_gpu.series.layout import lay_out
from anova_gpu.transform.gridded import GridShare, joint_grid_sums
from anova_gpu.transform.operator import Operator, share_of


class SideBySide:
    """Direct terms share one table of waves. On a card, all terms share their launches.

    Coefficients and sums lie on the host, end to end. The operators must have `columns`.
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._operators, self._backend = operators, operators[0].backend
        self._edges = np.cumsum([0, *(operator.size for operator in operators)])
        self._places = list(map(np.arange, self._edges[:-1], self._edges[1:]))  # by engine
        self._grids: list[GridSums] = []
        self._is_joint = len(operators) > 1 and self._join()

    def forward(self, coefficients: Sequence[np.ndarray]) -> Array:
        """Give (operators, nodes)."""
        whole = np.concatenate(coefficients)
        vectors = move_together([whole[None, places] for places in self._places], self._backend)
        if not self._is_joint:
            values = list(map(Operator.forward, self._operators, vectors))
            return values[0] if len(values) == 1 else self._backend.xp.concatenate(values)
        (total,) = self._direct.forward(vectors[0])
        for sums, vector in zip(self._grids, vectors[1:], strict=True):
            total += sums.forward(vector)
        return total

    def pull_back(self, values: Array, weights: Array | None) -> list[Array]:
        """Sum against each operator's row of the values. `by_operator` sorts the results."""
        if not self._is_joint:
            pairs = zip(self._operators, values, strict=True)
            return [operator.pull_back(None, row[None], weights) for operator, row in pairs]
        of_grids = (sums.pull_back(None, values, weights) for sums in self._grids)
        return [self._direct.pull_back(values[None], weights), *of_grids]

    def by_operator(self, fetched: Sequence[np.ndarray]) -> list[np.ndarray]:
        whole = np.empty(self._edges[-1])
        for places, (sums,) in zip(self._places, fetched, strict=True):
            whole[places] = sums
        return np.split(whole, self._edges[1:-1])

    def _join(self) -> bool:
        """Try to make one engine for the direct terms, and one for the grids of each width."""
        operators, nodes = self._operators, self._operators[0].nodes
        if all(operator.is_direct for operator in operators):
            layouts = [operator.direct.layout for operator in operators]
            self._direct = self._backend.direct_parts(nodes.angles, layouts)
            self._places = [np.arange(self._edges[-1])]
            return True
        if not self._backend.runs_ahead or any(operator.plan.nufft for operator in operators):
            return False
        layouts, direct_places = [], []
        shares: dict[int, dict[int, GridShare]] = {}  # by width, then by operator
        grid_places: dict[int, list[np.ndarray]] = {}
        for number, (operator, start) in enumerate(zip(operators, self._edges, strict=False)):
            terms, places, columns = share_of(
                operator.terms, operator.columns, operator.plan.direct
            )
            layouts.append(lay_out(terms, nodes.bases, columns))
            direct_places.append(start + places)
            if (gridding := operator.plan.gridding).terms:
                terms, places, columns = share_of(operator.terms, operator.columns, gridding.terms)
                assert columns is not None
                share = GridShare([gridding.terms[term] for term in terms], columns[1:] - 1)
                shares.setdefault(gridding.width, {})[number] = share
                grid_places.setdefault(gridding.width, []).append(start + places[1:])
        grids = [
            joint_grid_sums(nodes, own, len(operators), width) for width, own in shares.items()
        ]
        self._grids = [sums for sums in grids if sums]
        if len(self._grids) < len(grids):
            return False
        self._direct = self._backend.direct_parts(nodes.angles, layouts)
        self._places = list(map(np.concatenate, [direct_places, *grid_places.values()]))
        return True
