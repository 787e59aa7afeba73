"""F for fixed terms at ever new nodes, as in training by batches."""

from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Backend
from anova_gpu.backends.protocol import Sums
from anova_gpu.series.terms import Terms
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.planner import Plan, plan_terms


class Workload(NamedTuple):
    """All that a plan depends on here. So no result depends on the nodes that came before."""

    backend: Backend
    bases: tuple[str, ...]
    precision: np.dtype
    n_rows: int  # rounded up to a power of two

    @classmethod
    def of(cls, nodes: Nodes) -> "Workload":
        return cls(nodes.backend, nodes.bases, nodes.precision, 1 << (len(nodes) - 1).bit_length())

    def one_node(self) -> Nodes:
        """Stand in for the nodes, which must not be kept alive."""
        angles = self.backend.xp.zeros((len(self.bases), 1), self.precision)
        return Nodes(self.backend, angles, self.bases)


class ReusableOperator:
    """Keeps its plans and layouts, which cost more than a product with a small batch does."""

    def __init__(self, terms: Terms, accuracy: float) -> None:
        self.terms, self._accuracy = terms, accuracy
        self._plans: dict[Workload, Plan] = {}
        self._engines: dict[Workload, DirectEngine] = {}

    def at(self, nodes: Nodes) -> Sums:
        workload = Workload.of(nodes)
        if not self.is_direct(workload):
            return Operator(nodes, self.terms, accuracy=self._accuracy, plan=self._plans[workload])
        any_size = workload._replace(n_rows=0)
        if any_size not in self._engines:
            self._engines[any_size] = DirectEngine(workload.one_node(), self.terms)
        return self._engines[any_size].at(nodes)

    def is_direct(self, workload: Workload) -> bool:
        if workload not in self._plans:
            self._plans[workload] = plan_terms(
                workload.one_node(), self.terms, "auto", self._accuracy, n_rows=workload.n_rows
            )
        return len(self._plans[workload].direct) == len(self.terms)
