"""Operators at the same nodes, each with coefficients and values of its own, as classes have."""

import itertools
from collections.abc import Sequence

import numpy as np

from anova_gpu.backends import Array, move_together
from anova_gpu.transform.operator import Operator


class SideBySide:
    """Those that are all direct share one table of waves, and on a card their launches."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._operators, self._backend = operators, operators[0].backend
        self._edges = np.cumsum([0, *(operator.size for operator in operators)]).tolist()
        self._parts = None
        if len(operators) > 1 and all(operator.is_direct for operator in operators):
            layouts = [operator.direct.layout for operator in operators]
            self._parts = self._backend.direct_parts(operators[0].nodes.angles, layouts)

    def forward(self, coefficients: Sequence[np.ndarray]) -> Array:
        """Give (operators, nodes), from a vector on the host for each."""
        backend = self._backend
        if self._parts:
            return self._parts.forward(backend.asarray(np.concatenate(coefficients)[None]))[0]
        pairs = zip(self._operators, move_together(coefficients, backend), strict=True)
        values = [operator.forward(vector[None]) for operator, vector in pairs]
        return values[0] if len(values) == 1 else backend.xp.concatenate(values)

    def pull_back(self, values: Array, weights: Array | None) -> list[Array]:
        """Give each operator's sums against its row of the values."""
        if self._parts:
            (sums,) = self._parts.pull_back(values[None], weights)
            return [sums[start:stop] for start, stop in itertools.pairwise(self._edges)]
        pairs = zip(self._operators, values, strict=True)
        return [operator.pull_back(None, row[None], weights)[0] for operator, row in pairs]
