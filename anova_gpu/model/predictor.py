"""One fitted function, split into centred terms. A model has one, or one for each class."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from anova_gpu.backends import CPU, Array
from anova_gpu.features.encoder import CYCLE, VALUE, WEEKDAY, Encoder
from anova_gpu.features.extrapolation import Tails
from anova_gpu.model.centring import Series, centre_terms, mean_of
from anova_gpu.model.evaluation import Evaluator
from anova_gpu.model.sketch import SketchedSpreads
from anova_gpu.model.slopes import Slopes
from anova_gpu.series.terms import Term
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.tabulated import Levels
from anova_gpu.uncertainty.spreads import Uncertainty


@dataclass
class Predictor:
    """One sum of terms, with all that evaluating and explaining it needs."""

    encoder: Encoder
    function: Series
    means: Series  # of the basis functions of each column, over the training rows
    spreads: dict[Term, float]  # each centred term's standard deviation, by columns
    uncertainty: Uncertainty
    bounds: tuple[float, float]  # of the series; beyond them it is not trusted
    limits: tuple[float, float]  # of the predictions; beyond them no target lies
    tails: dict[int, Tails] = field(default_factory=dict)  # by column, if it is not flat outside
    levels: Levels = field(default_factory=dict)  # they speed predictions, and change none

    @cached_property
    def intercept(self) -> float:
        return mean_of(self.function, self.means, self.encoder.variables)

    @cached_property
    def parts(self) -> dict[Term, Series]:
        return centre_terms(self.function, self.means, self.encoder.variables)

    @cached_property
    def columns_in_use(self) -> list[int]:
        return sorted({column for term in self.spreads for column in term})

    @cached_property
    def trend_shares(self) -> dict[int, float]:
        """For each column with cycles, the share of its terms' squares that holds its trend.

        A cycle goes on past the last date as it did before it; only a trend is unknown there.
        """
        terms, variables = self.function.terms, self.encoder.variables
        sizes = {u: np.hypot.reduce(self.function.coefficients[terms.slice(u)]) for u in terms}
        shares = {}
        for column in {v.column for v in variables if v.part in (CYCLE, WEEKDAY)}:
            parts = {
                u: {variables[v].part for v in u if variables[v].column == column} for u in terms
            }
            whole = math.hypot(*(sizes[u] for u in terms if parts[u]))
            trend = math.hypot(*(sizes[u] for u in terms if VALUE in parts[u]))
            shares[column] = (trend / whole) ** 2 if whole else 0.0
        return shares

    @cached_property
    def _evaluators(self) -> dict[Term | None, Evaluator]:
        return {}

    def values(self, columns: Term | None, nodes: Nodes) -> Array:
        """Evaluate one centred term, or with None the whole function."""
        if columns not in self._evaluators:
            series = self.function if columns is None else self.parts[columns]
            evaluator = Evaluator(series.terms, series.coefficients, nodes.bases, self.levels)
            self._evaluators.setdefault(columns, evaluator)  # another thread may have been first
        return self._evaluators[columns](nodes)

    @cached_property
    def _slopes(self) -> dict[Term | None, Slopes]:
        return {}

    def slopes(self, columns: Term | None, codes: list[Array], nodes: Nodes) -> Array:
        """Differentiate the `values`, as (columns, nodes)."""
        if columns not in self._slopes:
            series = self.function if columns is None else self.parts[columns]
            self._slopes[columns] = Slopes(series, self.encoder, self.levels)
        return self._slopes[columns](codes, nodes)

    def core_spreads(self, nodes: Nodes, factor: Array) -> Array:
        """Compute the posterior standard deviation of the core, from its `Uncertainty.factor`."""
        uncertainty, backend = self.uncertainty, nodes.backend
        engine = DirectEngine(nodes, self.function.terms, uncertainty.columns)
        blocks = (engine.block(*span) for span in engine.spans())
        return backend.xp.concatenate([uncertainty.spread(b, factor, backend) for b in blocks])

    @cached_property
    def sketch(self) -> SketchedSpreads:
        return SketchedSpreads(self.function.terms, self.encoder.bases, self.uncertainty)

    def effect(self, columns: Term, codes: list[np.ndarray]) -> np.ndarray:
        """Evaluate one centred term at codes for its columns."""
        if tuple(sorted(columns)) not in self.parts:
            return np.zeros(len(codes[0]))
        return self.values(tuple(sorted(columns)), self.nodes_at(columns, codes))

    def nodes_at(self, columns: Term, codes: list[np.ndarray]) -> Nodes:
        given, blank = dict(zip(columns, codes, strict=True)), np.full(len(codes[0]), np.nan)
        return self.encoder.nodes(
            [given.get(c, blank) for c in range(len(self.encoder.features))], CPU
        )
