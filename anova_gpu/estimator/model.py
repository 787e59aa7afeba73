"""A fitted model as plain host data: what is saved, pickled and sent to workers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, choose_backend, home_of, move
from anova_gpu.estimator.centring import Series, centred_terms, factor_terms, factors
from anova_gpu.estimator.evaluation import Evaluator
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import VALUE, Encoder
from anova_gpu.selection.core import columns_in
from anova_gpu.series.terms import Term, term_starts
from anova_gpu.training.uncertainty import Uncertainty, is_vague
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator

if TYPE_CHECKING:  # predicting should not wait for the imports of the search
    from anova_gpu.training.job import Outcome

LITTLE_R_SQUARED = 0.05
_VARIANCE_ROWS = 50_000
_FARTHEST = 1e6  # ranges beyond a column's own, so that the spread stays finite


class Origin(NamedTuple):
    """The file that the command line trained on, so that it reads later ones alike."""

    target: str
    columns: tuple[str, ...]
    has_header: bool
    styles: dict[str, str] = {}  # noqa: RUF012 (by column, its decimal mark or order of dates)
    missing: tuple[str, ...] = ()  # the user's spellings of a missing value
    delimiter: str | None = None
    encoding: str | None = None


@dataclass
class Model:
    encoder: Encoder
    function: Series
    means: Series  # of the basis functions of each column, over the training rows
    spreads: dict[Term, float]  # each centred term's standard deviation, by columns, largest first
    uncertainty: Uncertainty
    bounds: tuple[float, float]
    r_squared: float | None  # estimated for unseen rows; NaN for a constant target
    origin: Origin | None = None

    @classmethod
    def from_outcome(cls, outcome: "Outcome") -> "Model":
        nodes, backend = outcome.nodes, outcome.nodes.backend
        shares = backend.asarray(outcome.weights / outcome.weights.sum())
        terms = factor_terms(outcome.terms, outcome.encoder.variables)
        means = backend.to_host(Operator(nodes, terms).pull_back(None, shares[None]))[0]
        function = Series(outcome.terms, outcome.coefficients)
        model = cls(
            outcome.encoder,
            function,
            Series(terms, means),
            {},
            outcome.uncertainty,
            outcome.bounds,
            outcome.r_squared,
        )

        if len(nodes) > _VARIANCE_ROWS:  # they are in random order
            nodes, shares = nodes.take(np.arange(_VARIANCE_ROWS)), shares[:_VARIANCE_ROWS]
        shares, spreads = shares / shares.sum(), {}
        for columns, series in model.parts.items():
            unit = np.abs(series.coefficients).max() or 1.0
            values = Evaluator(series.terms, series.coefficients / unit, nodes.bases)(nodes)
            spreads[columns] = (
                unit * float((shares * (values - (shares * values).sum()) ** 2).sum()) ** 0.5
            )
        if np.isnan(outcome.r_squared):  # a penalty pushes a little of a constant into the terms
            spreads = dict.fromkeys(spreads, 0.0)
        model.spreads.update(sorted(spreads.items(), key=lambda item: -item[1]))
        return model

    @cached_property
    def _centred(self) -> tuple[float, dict[Term, Series]]:
        return centred_terms(self.function, self.means, self.encoder.variables)

    @property
    def intercept(self) -> float:
        return self._centred[0]

    @property
    def parts(self) -> dict[Term, Series]:
        return self._centred[1]

    @cached_property
    def variables_in_use(self) -> tuple[int, ...]:
        return self.function.terms.variables

    @cached_property
    def _evaluators(self) -> dict[Term | None, Evaluator]:
        return {}

    def values(self, columns: Term | None, nodes: Nodes) -> Array:
        """Of one centred term, or with None of the whole function."""
        if columns not in self._evaluators:
            series = self.function if columns is None else self.parts[columns]
            self._evaluators[columns] = Evaluator(series.terms, series.coefficients, nodes.bases)
        return self._evaluators[columns](nodes)

    def evaluate(self, quantity: str, device: str, X: Any, first_row: int = 0) -> Array:
        """A method of `_Rows` for a block of a table, as the kind of array that came in."""
        return self.evaluate_codes(quantity, device, self.encoder.read(X, first_row, True), X)

    def evaluate_codes(
        self, quantity: str, device: str, codes: list[Array], X: Any = None
    ) -> Array:
        backend = choose_backend(device, X)
        with backend.activate():
            return move(getattr(_Rows(self, codes, backend), quantity)(), home_of(X))

    def verdict(self) -> list[str]:
        """How good the model is, and a warning if that is too little to explain anything."""
        if self.r_squared is None:
            return []
        if np.isnan(self.r_squared):
            return ["the target is constant, so no column has any importance"]
        lines = [f"R² on unseen rows, estimated: {round(self.r_squared, 3) + 0:.3f}"]
        if self.r_squared < LITTLE_R_SQUARED:
            lines.append("the model explains next to nothing, so its importances mean little")
        return lines

    def effect(self, columns: Term, codes: list[np.ndarray]) -> np.ndarray:
        """One centred term, at codes for its columns."""
        if tuple(sorted(columns)) not in self.parts:
            return np.zeros(len(codes[0]))
        return self.values(tuple(sorted(columns)), self._nodes_at(columns, codes))

    def main_effect_spread(self, column: int, codes: np.ndarray) -> np.ndarray:
        """The posterior standard deviation of a column's centred main effect."""
        terms, variables, uncertainty = (
            self.function.terms,
            self.encoder.variables,
            self.uncertainty,
        )
        nodes, block = (
            self._nodes_at((column,), [codes]),
            np.zeros((len(uncertainty.columns), len(codes))),
        )
        owners = np.searchsorted(term_starts(terms), uncertainty.columns, "right") - 1
        for number, term in enumerate(terms):
            rows = np.flatnonzero(owners == number)
            if not len(rows) or all(variables[v].column != column for v in term):
                continue
            places = uncertainty.columns[rows] - terms.slice(term).start
            index = dict(
                zip(term, np.unravel_index(places, [n - 1 for n in terms[term]]), strict=True)
            )
            block[rows] = 1
            for factor in factors(term, variables):
                own = columns_in(
                    self.means.terms, {factor: np.column_stack([index[v] for v in factor])}
                )[1:]
                values = self.means.coefficients[own, None]
                if variables[factor[0]].column == column:
                    distinct, copies = np.unique(own, return_inverse=True)
                    values = (
                        DirectEngine(nodes, self.means.terms, distinct).block(0, len(codes))[copies]
                        - values
                    )
                block[rows] *= values
        spread = uncertainty.spread(block, uncertainty.factor(CPU), CPU)
        return np.hypot(spread, uncertainty.label_spread(column, codes))

    def _nodes_at(self, columns: Term, codes: list[np.ndarray]) -> Nodes:
        given, blank = dict(zip(columns, codes, strict=True)), np.full(len(codes[0]), np.nan)
        return self.encoder.nodes(
            [given.get(c, blank) for c in range(len(self.encoder.features))], CPU
        )


class _Rows:
    """A model at some rows. A value that training never met is averaged over its column.

    Among nearly collinear columns, one wild value makes a combination unlike any in training, where
    the terms no longer cancel. So predictions are bounded, and their parts shrink to match.
    """

    def __init__(self, model: Model, codes: list[Array], backend: Backend) -> None:
        self._model, self._backend = model, backend
        self._nodes = model.encoder.nodes(codes, backend, model.variables_in_use)
        self._codes, self._unknown = codes, model.encoder.unknown(codes)

    def predictions(self) -> Array:
        return self._backend.xp.clip(self._unbounded(), *self._model.bounds)

    def predictions_and_spreads(self) -> Array:
        backend, model, xp = self._backend, self._model, self._backend.xp
        uncertainty, factor = model.uncertainty, model.uncertainty.factor(backend)
        engine = DirectEngine(self._nodes, model.function.terms, uncertainty.columns)
        spreads = [
            uncertainty.spread(engine.block(*span), factor, backend) for span in engine.spans()
        ]
        known = xp.hypot(xp.concatenate(spreads), uncertainty.noise) * uncertainty.caution
        return xp.stack(
            [self.predictions(), xp.hypot(known, backend.asarray(self._doubts()))], axis=1
        )

    def _doubts(self) -> np.ndarray:
        """The spread that is due to values unlike those in training, or to vague ones."""
        model, uncertainty = self._model, self._model.uncertainty
        doubts, vagueness = np.zeros((2, len(self._nodes)))
        for columns, rows in self._averaged():
            doubts[rows] = np.hypot(doubts[rows], model.spreads[columns])
        for column in sorted({column for columns in model.spreads for column in columns}):
            feature, codes = model.encoder.features[column], move(self._codes[column], CPU)
            is_known = ~self._unknown[column] if column in self._unknown else True
            own = uncertainty.vagueness[column] * (is_vague(codes, feature.kind) & is_known)
            doubts = np.hypot(doubts, uncertainty.label_spread(column, codes) * is_known)
            vagueness = np.maximum(vagueness, own)  # gaps tend to come together
            has_ends = any(v.column == column and v.part == VALUE for v in model.encoder.variables)
            if has_ends and feature.kind != CATEGORY and feature.high > feature.low:
                beyond = np.nan_to_num(np.maximum(feature.low - codes, codes - feature.high))
                width = feature.high - feature.low
                size = np.hypot.reduce([s for term, s in model.spreads.items() if column in term])
                distance = beyond.clip(0, _FARTHEST * width) / width
                doubts = np.hypot(doubts, uncertainty.drift * size * distance)
        return np.hypot(doubts, vagueness)

    def contributions(self) -> Array:
        result = self._backend.xp.empty((len(self._model.spreads), len(self._nodes)))
        for index, (_, values) in enumerate(self._parts()):
            result[index] = values
        return self._shrunk(result)

    def shap_values(self) -> Array:
        result = self._backend.xp.zeros((len(self._model.encoder.features), len(self._nodes)))
        for columns, values in self._parts():
            for column in columns:
                result[column] += values / len(columns)
        return self._shrunk(result)

    def _shrunk(self, parts: Array) -> Array:
        """From (parts, rows) to (rows, parts) whose sums keep within the bounds."""
        xp, totals = self._backend.xp, parts.sum(axis=0)
        allowed = xp.clip(totals, *(bound - self._model.intercept for bound in self._model.bounds))
        parts *= xp.where(allowed == totals, 1.0, allowed / xp.where(totals == 0, 1.0, totals))
        return parts.T

    def _unbounded(self) -> Array:
        values = self._model.values(None, self._nodes)
        for columns, rows in self._averaged():
            index = self._backend.asarray(rows)
            values[index] -= self._model.values(columns, self._nodes.take(rows))
        return values

    def _parts(self) -> Iterator[tuple[Term, Array]]:
        averaged = dict(self._averaged())
        for columns in self._model.spreads:
            values = self._model.values(columns, self._nodes)
            if columns in averaged:
                values[self._backend.asarray(averaged[columns])] = 0
            yield columns, values

    def _averaged(self) -> Iterator[tuple[Term, np.ndarray]]:
        """The rows in which a term has an unknown value, and so takes its average, which is 0."""
        for columns in self._model.spreads if self._unknown else ():
            if masks := [self._unknown[column] for column in columns if column in self._unknown]:
                yield columns, np.flatnonzero(np.any(masks, axis=0))
