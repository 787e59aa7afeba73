"""One predictor at some rows: its values, their parts, and how sure they are."""

from collections.abc import Iterator

import numpy as np

from anova_gpu.backends import CPU, Array, move
from anova_gpu.estimator.predictor import Predictor
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import VALUE
from anova_gpu.series.terms import Term
from anova_gpu.training.uncertainty import is_vague
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes

_FARTHEST = 1e6  # ranges beyond a column's own, so that the spread stays finite


class PredictorAtRows:
    """A value that training never met is averaged over its column.

    Among nearly collinear columns, one wild value makes a combination unlike any in training, where
    the terms no longer cancel. So predictions are bounded, and their parts shrink to match.
    """

    def __init__(
        self, predictor: Predictor, codes: list[Array], nodes: Nodes, unknown: dict[int, np.ndarray]
    ) -> None:
        self._predictor, self._backend = predictor, nodes.backend
        self._codes, self._nodes, self._unknown = codes, nodes, unknown
        self._shifts: dict[Term, Array] = {}  # by main effect

    def take_values(self, rows: np.ndarray, values: Array) -> None:
        """For rows with unknown values. Those columns' main effects make up the difference, each
        in proportion to the variance of its column's terms."""
        backend, spreads = self._backend, self._predictor.spreads
        variances = {
            column: mask[rows] * sum(own**2 for term, own in spreads.items() if column in term)
            for column, mask in self._unknown.items()
            if (column,) in spreads
        }
        index, totals = backend.asarray(rows), sum(variances.values())
        differences = values - self._unbounded()[index]
        for column, variance in variances.items():
            shares = variance / np.where(totals > 0, totals, 1)
            self._shifts[column,] = backend.xp.zeros(len(self._nodes))
            self._shifts[column,][index] = differences * backend.asarray(shares)

    def values(self) -> Array:
        return self._backend.xp.clip(self._unbounded(), *self._predictor.bounds)

    def spreads(self, factors: Array = 1.0) -> Array:
        """Of the value with its noise, if it has any. `factors` say how noisy each row is."""
        backend, predictor, xp = self._backend, self._predictor, self._backend.xp
        uncertainty, factor = predictor.uncertainty, predictor.uncertainty.factor(backend)
        engine = DirectEngine(self._nodes, predictor.function.terms, uncertainty.columns)
        spreads = [
            uncertainty.spread(engine.block(*span), factor, backend) for span in engine.spans()
        ]
        known = xp.hypot(xp.concatenate(spreads), uncertainty.noise) * uncertainty.caution
        return xp.hypot(known * factors, backend.asarray(self._doubts()))

    def _doubts(self) -> np.ndarray:
        """The spread that is due to values unlike those in training, or to vague ones."""
        predictor, uncertainty = self._predictor, self._predictor.uncertainty
        doubts, vagueness = np.zeros((2, len(self._nodes)))
        for columns, rows in self._averaged():
            doubts[rows] = np.hypot(doubts[rows], predictor.spreads[columns])
        for column in sorted({column for columns in predictor.spreads for column in columns}):
            feature, codes = predictor.encoder.features[column], move(self._codes[column], CPU)
            is_known = ~self._unknown[column] if column in self._unknown else True
            own = uncertainty.vagueness[column] * (is_vague(codes, feature.kind) & is_known)
            doubts = np.hypot(doubts, uncertainty.label_spread(column, codes) * is_known)
            vagueness = np.maximum(vagueness, own)  # gaps tend to come together
            has_ends = any(
                v.column == column and v.part == VALUE for v in predictor.encoder.variables
            )
            if has_ends and feature.kind != CATEGORY and feature.high > feature.low:
                beyond = np.nan_to_num(np.maximum(feature.low - codes, codes - feature.high))
                width = feature.high - feature.low
                size = np.hypot.reduce(
                    [s for term, s in predictor.spreads.items() if column in term]
                )
                distance = beyond.clip(0, _FARTHEST * width) / width
                doubts = np.hypot(doubts, uncertainty.drift * size * distance)
        return np.hypot(doubts, vagueness)

    def contributions(self) -> Array:
        result = self._backend.xp.empty((len(self._predictor.spreads), len(self._nodes)))
        for index, (_, values) in enumerate(self._parts()):
            result[index] = values
        return self._shrunk(result)

    def shap_values(self) -> Array:
        result = self._backend.xp.zeros((len(self._predictor.encoder.features), len(self._nodes)))
        for columns, values in self._parts():
            for column in columns:
                result[column] += values / len(columns)
        return self._shrunk(result)

    def _shrunk(self, parts: Array) -> Array:
        """From (parts, rows) to (rows, parts) whose sums keep within the bounds."""
        xp, totals = self._backend.xp, parts.sum(axis=0)
        allowed = xp.clip(
            totals, *(bound - self._predictor.intercept for bound in self._predictor.bounds)
        )
        parts *= xp.where(allowed == totals, 1.0, allowed / xp.where(totals == 0, 1.0, totals))
        return parts.T

    def _unbounded(self) -> Array:
        values = self._predictor.values(None, self._nodes)
        for columns, rows in self._averaged():
            index = self._backend.asarray(rows)
            values[index] -= self._predictor.values(columns, self._nodes.take(rows))
        return sum(self._shifts.values(), values)

    def _parts(self) -> Iterator[tuple[Term, Array]]:
        averaged = dict(self._averaged())
        for columns in self._predictor.spreads:
            values = self._predictor.values(columns, self._nodes)
            if columns in averaged:
                values[self._backend.asarray(averaged[columns])] = 0
            yield columns, values + self._shifts[columns] if columns in self._shifts else values

    def _averaged(self) -> Iterator[tuple[Term, np.ndarray]]:
        """The rows in which a term has an unknown value, and so takes its average, which is 0."""
        for columns in self._predictor.spreads if self._unknown else ():
            if masks := [self._unknown[column] for column in columns if column in self._unknown]:
                yield columns, np.flatnonzero(np.any(masks, axis=0))


def terms_at_rows(predictor: Predictor, codes: list[np.ndarray]) -> dict[Term, np.ndarray]:
    """Each centred term's values, on the host."""
    encoder = predictor.encoder
    nodes = encoder.nodes(codes, CPU, predictor.function.terms.variables)
    parts = PredictorAtRows(predictor, codes, nodes, encoder.unknown(codes)).contributions()
    return dict(zip(predictor.spreads, parts.T, strict=True))
