"""Series with the same terms, at nodes. What depends on the series alone is worked out once."""

from functools import cached_property

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.series.layout import Layout, lay_out
from anova_gpu.series.terms import Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator


class Evaluator:
    def __init__(self, terms: Terms, coefficients: np.ndarray, bases: tuple[str, ...]) -> None:
        """`coefficients` has a row for each series, and so has the result."""
        self._terms, self._bases = terms, bases
        self._columns = np.union1d([0], np.flatnonzero(coefficients.any(axis=0)))
        self._coefficients = coefficients.take(self._columns, axis=1)

    def __call__(self, nodes: Nodes) -> Array:
        coefficients = nodes.backend.asarray(self._coefficients)
        if len(nodes) * len(self._columns) <= nodes.backend.unplanned_work:
            return nodes.backend.direct_sums(nodes.angles, self._layout).forward(coefficients)
        columns = self._columns if len(self._columns) < self._terms.size else None
        return Operator(nodes, self._terms, columns=columns).forward(coefficients)

    @cached_property
    def _layout(self) -> Layout:
        return lay_out(self._terms, self._bases, self._columns)
