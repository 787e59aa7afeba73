"""One predictor at some rows: its values, their parts, and how sure they are."""

import math
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from anova_gpu.backends import CPU, Array, fused, move
from anova_gpu.features.columns import CATEGORY, ranges_of
from anova_gpu.features.encoder import VALUE
from anova_gpu.model.predictor import Predictor
from anova_gpu.series.terms import Term
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.uncertainty.spreads import is_vague

_FARTHEST = 1e6  # ranges beyond a column's own, so that the spread stays finite


class PredictorAtRows:
    """A predictor at some rows. A value that training never met is averaged over its column.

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
        """Set the values of rows with unknown values.

        Those columns' main effects make up the difference, each in proportion to the variance of
        its column's terms.
        """
        backend, spreads = self._backend, self._predictor.spreads
        variances = {
            column: mask[rows]
            * sum(spread**2 for term, spread in spreads.items() if column in term)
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
        return self._unbounded().clip(*self._predictor.bounds)

    def slopes(self, values: Array) -> Array:
        """Differentiate the `values`, as (columns, rows); 0 where a bound holds them."""
        backend, predictor = self._backend, self._predictor
        slopes = predictor.slopes(None, self._codes, self._nodes)
        for columns, rows in self._unknown_rows():
            index = backend.asarray(rows)
            codes = [move(column_codes, backend)[index] for column_codes in self._codes]
            slopes[:, index] -= predictor.slopes(columns, codes, self._nodes.take(rows))
        low, high = predictor.bounds
        slopes[:, backend.xp.flatnonzero((values <= low) | (high <= values))] = 0
        return slopes

    def spreads(self, factors: Array | float = 1.0) -> Array:
        """Compute each row's standard deviation, with any noise, which `factors` scale."""
        backend, predictor, xp = self._backend, self._predictor, self._backend.xp
        uncertainty, factor = predictor.uncertainty, predictor.uncertainty.factor(backend)
        engine = DirectEngine(self._nodes, predictor.function.terms, uncertainty.columns)
        spreads = [
            uncertainty.spread(engine.block(*span), factor, backend) for span in engine.spans()
        ]
        known = xp.hypot(xp.concatenate(spreads), uncertainty.noise) * uncertainty.caution
        return xp.hypot(known * factors, self._doubts())

    def _doubts(self) -> Array:
        """Compute the spread that is due to values unlike those in training, or to vague ones."""
        predictor, backend, xp = self._predictor, self._backend, self._backend.xp
        uncertainty, features = predictor.uncertainty, predictor.encoder.features
        doubts, vagueness = xp.zeros((2, len(self._nodes)))
        for columns, rows in self._unknown_rows():
            index = backend.asarray(rows)
            doubts[index] = xp.hypot(doubts[index], predictor.spreads[columns])
        lows, highs, have_gaps = ranges_of(self._codes)
        for column in sorted({column for columns in predictor.spreads for column in columns}):
            feature, codes = features[column], self._codes[column]
            is_known = ~self._unknown[column] if column in self._unknown else True
            if column in uncertainty.label_spreads:
                extra = uncertainty.label_spread(column, move(codes, CPU)) * is_known
                doubts = xp.hypot(doubts, backend.asarray(extra))
            if uncertainty.vagueness[column] and (have_gaps[column] or feature.kind == CATEGORY):
                is_affected = is_vague(move(codes, CPU), feature.kind) & is_known
                extra = backend.asarray(uncertainty.vagueness[column] * is_affected)
                vagueness = xp.maximum(vagueness, extra)  # gaps tend to come together
            is_outside = lows[column] < feature.low or highs[column] > feature.high
            if is_outside and (drift := self._drift(column)):
                ends = feature.low, feature.high
                doubts = _add_drift(xp, doubts, move(codes, backend), *ends, drift)
        return xp.hypot(doubts, vagueness)

    def _drift(self, column: int) -> float:
        """Give the spread that one more range beyond the column's own would add."""
        predictor, feature = self._predictor, self._predictor.encoder.features[column]
        has_ends = any(v.column == column and v.part == VALUE for v in predictor.encoder.variables)
        if not has_ends or feature.kind == CATEGORY or feature.high <= feature.low:
            return 0.0
        spreads = [spread for term, spread in predictor.spreads.items() if column in term]
        without_cycles = math.sqrt(predictor.trend_shares.get(column, 1.0))
        return predictor.uncertainty.drift * float(np.hypot.reduce(spreads)) * without_cycles

    def contributions(self) -> Array:
        result = self._backend.xp.empty((len(self._predictor.spreads), len(self._nodes)))
        for index, (_, values) in enumerate(self._parts()):
            result[index] = values
        return self._shrink(result)

    def shap_values(self) -> Array:
        result = self._backend.xp.zeros((len(self._predictor.encoder.features), len(self._nodes)))
        for columns, values in self._parts():
            for column in columns:
                result[column] += values / len(columns)
        return self._shrink(result)

    def _shrink(self, parts: Array) -> Array:
        """Turn (parts, rows) into (rows, parts) whose sums keep within the bounds."""
        xp, totals = self._backend.xp, parts.sum(axis=0)
        allowed = xp.clip(
            totals, *(bound - self._predictor.intercept for bound in self._predictor.bounds)
        )
        parts *= xp.where(allowed == totals, 1.0, allowed / xp.where(totals == 0, 1.0, totals))
        return parts.T

    def _unbounded(self) -> Array:
        values = self._predictor.values(None, self._nodes)
        for columns, rows in self._unknown_rows():
            index = self._backend.asarray(rows)
            values[index] -= self._predictor.values(columns, self._nodes.take(rows))
        return sum(self._shifts.values(), values)

    def _parts(self) -> Iterator[tuple[Term, Array]]:
        averaged = dict(self._unknown_rows())
        for columns in self._predictor.spreads:
            values = self._predictor.values(columns, self._nodes)
            if columns in averaged:
                values[self._backend.asarray(averaged[columns])] = 0
            yield columns, values + self._shifts[columns] if columns in self._shifts else values

    def _unknown_rows(self) -> Iterator[tuple[Term, np.ndarray]]:
        """Yield the rows in which a term has an unknown value, and so takes its average, 0."""
        for columns in self._predictor.spreads if self._unknown else ():
            if masks := [self._unknown[column] for column in columns if column in self._unknown]:
                yield columns, np.flatnonzero(np.any(masks, axis=0))


@fused
def _add_drift(
    xp: ModuleType, doubts: Array, codes: Array, low: float, high: float, drift: float
) -> Array:
    beyond = xp.fmax(xp.fmax(low - codes, codes - high), 0.0)
    return xp.hypot(doubts, drift * (xp.minimum(beyond, _FARTHEST * (high - low)) / (high - low)))


def terms_at_rows(predictor: Predictor, codes: list[np.ndarray]) -> dict[Term, np.ndarray]:
    """Evaluate each centred term, on the host."""
    encoder = predictor.encoder
    nodes = encoder.nodes(codes, CPU, predictor.function.terms.variables)
    parts = PredictorAtRows(predictor, codes, nodes, encoder.unknown(codes)).contributions()
    return dict(zip(predictor.spreads, parts.T, strict=True))
