"""Series with the same terms, at nodes. What depends on the series alone is worked out once."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.series.layout import Layout, lay_out
from anova_gpu.series.terms import Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator


class Evaluator:
    """Series with the same terms, ready for any nodes."""

    def __init__(self, terms: Terms, coefficients: np.ndarray, bases: tuple[str, ...]) -> None:
        """Hold `coefficients` with a row for each series, as the results will have."""
        self._terms, self._bases = terms, bases
        self._columns = np.union1d([0], np.flatnonzero(coefficients.any(axis=0)))
        self._coefficients = coefficients.take(self._columns, axis=1)
        self._direct_nodes: dict[str, float] = {}  # by device

    def __call__(self, nodes: Nodes) -> Array:
        operator, coefficients = self._operator(nodes), nodes.backend.asarray(self._coefficients)
        sums = operator or nodes.backend.direct_sums(nodes.angles, self._layout)
        return sums.forward(coefficients)

    @staticmethod
    def several(evaluators: Sequence["Evaluator"], nodes: Nodes) -> list[Array]:
        """Evaluate single series with different terms. Direct sums share their waves."""
        backend = nodes.backend
        operators = [evaluator._operator(nodes) for evaluator in evaluators]
        direct = [
            evaluator
            for evaluator, operator in zip(evaluators, operators, strict=True)
            if not operator
        ]
        values: Iterator[Array] = iter(())
        if direct:
            parts = backend.direct_parts(nodes.angles, [own._layout for own in direct])
            vector = np.concatenate([own._coefficients[:1] for own in direct], axis=1)
            values = iter(parts.forward(backend.asarray(vector))[0])
        return [
            operator.forward(backend.asarray(evaluator._coefficients))[0]
            if operator
            else next(values)
            for evaluator, operator in zip(evaluators, operators, strict=True)
        ]

    def _operator(self, nodes: Nodes) -> Operator | None:
        """Plan an operator; None where direct sums are the quickest, as they then are for fewer."""
        backend = nodes.backend
        unplanned = backend.unplanned_work / len(self._columns)
        if len(nodes) <= self._direct_nodes.get(backend.name, unplanned):
            return None
        columns = self._columns if len(self._columns) < self._terms.size else None
        operator = Operator(nodes, self._terms, columns=columns)
        if len(operator.plan.direct) < len(self._terms):
            return operator
        self._direct_nodes[backend.name] = len(nodes)
        return None

    @cached_property
    def _layout(self) -> Layout:
        return lay_out(self._terms, self._bases, self._columns)
