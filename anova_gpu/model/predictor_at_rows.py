"""One predictor at some rows: its values, their parts, and how sure they are."""

import math
from collections.abc import Iterator
from functools import reduce
from types import ModuleType

import numpy as np

from anova_gpu.backends import CPU, Array, fused, move
from anova_gpu.features.columns import CATEGORY, Ranges, ranges_of
from anova_gpu.features.encoder import VALUE
from anova_gpu.features.extrapolation import FARTHEST
from anova_gpu.model.predictor import Predictor
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes
from anova_gpu.uncertainty.spreads import is_vague


class PredictorAtRows:
    """A predictor at some rows. A value that training never met is averaged over its column.

    Among nearly collinear columns, one wild value makes a combination unlike any in training, where
    the terms no longer cancel. So the series is bounded, and its parts shrink to match. Any tails
    are added after that.
    """

    def __init__(
        self,
        predictor: Predictor,
        codes: list[Array],
        nodes: Nodes,
        unknown: dict[int, np.ndarray],
        ranges: Ranges,
    ) -> None:
        """The `ranges` hold the codes, and may be wider."""
        self._ranges = ranges
        self._predictor, self._backend = predictor, nodes.backend
        self._codes, self._nodes, self._unknown = codes, nodes, unknown
        self._shifts: dict[Term, Array] = {}  # by main effect
        self._tails = self._evaluate_tails()
        # Up to Python 3.11, a `cached_property` would let only one thread compute at a time.
        self._known_terms: Array | None = None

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
        differences = values - self._sum_known_terms()[index]
        for column, variance in variances.items():
            shares = variance / np.where(totals > 0, totals, 1)
            self._shifts[column,] = backend.xp.zeros(len(self._nodes))
            self._shifts[column,][index] = differences * backend.asarray(shares)

    def values(self) -> Array:
        values = self.bounded()
        if not self._tails:
            return values
        return sum(self._tails.values(), values).clip(*self._predictor.limits)

    def bounded(self) -> Array:
        """Give the values without any tails."""
        return self._unbounded().clip(*self._predictor.bounds)

    def slopes(self) -> Array:
        """Differentiate the `bounded` values, as (columns, rows); 0 where a bound holds them."""
        backend, predictor = self._backend, self._predictor
        slopes = predictor.slopes(None, self._codes, self._nodes)
        for columns, rows in self._unknown_rows():
            index = backend.asarray(rows)
            codes = [move(column_codes, backend)[index] for column_codes in self._codes]
            slopes[:, index] -= predictor.slopes(columns, codes, self._nodes.take(rows))
        return self._blank_outside(slopes, self._unbounded(), predictor.bounds)

    def add_tail_slopes(self, slopes: Array) -> Array:
        if not self._tails:
            return slopes
        for column in self._tails:
            slopes[column] += self._predictor.tails[column].slopes(self._plain(column))
        return self._blank_outside(slopes, self.values(), self._predictor.limits)

    def _blank_outside(self, slopes: Array, values: Array, ends: tuple[float, float]) -> Array:
        slopes[:, self._backend.xp.flatnonzero((values <= ends[0]) | (ends[1] <= values))] = 0
        return slopes

    def spreads(self, other_noises: Array | float = 0.0) -> Array:
        """Compute each row's standard deviation as training shows it, with any noise.

        It need only be accurate beside the `other_noises` that the caller will add.
        """
        predictor, uncertainty = self._predictor, self._predictor.uncertainty
        core = predictor.sketch(self._nodes, uncertainty.noise + other_noises)
        return self._backend.xp.hypot(core, uncertainty.noise) * uncertainty.caution

    def doubts(self, *, with_unknown: bool = True) -> Array:
        """Compute the spread that is due to values unlike those in training, or to vague ones."""
        doubts = self.add_label_doubts(self.shared_doubt())
        return self.add_own_doubts(doubts, with_unknown=with_unknown)

    def shared_doubt(self) -> Array:
        """Combine the `shared_doubts`."""
        return reduce(self._add_drift, self._outside_columns(), self._cut_off())

    def shared_doubts(self) -> Iterator[tuple[int, Array]]:
        """Yield those of the `doubts` in which all rows err together, by a number for the cause."""
        yield 0, self._cut_off()
        for column in self._outside_columns():
            yield 1 + column, self._add_drift(self._backend.xp.zeros(len(self._nodes)), column)

    def add_label_doubts(self, doubts: Array) -> Array:
        """Add the spreads of the labels whose effects lie outside the core."""
        uncertainty, backend = self._predictor.uncertainty, self._backend
        for column in sorted(uncertainty.label_spreads.keys() & self._predictor.columns_in_use):
            extra = uncertainty.label_spread(column, move(self._codes[column], CPU))
            doubts = backend.xp.hypot(doubts, backend.asarray(extra * self._is_known(column)))
        return doubts

    def add_own_doubts(self, doubts: Array, *, with_unknown: bool = True) -> Array:
        """Add those of each row alone: an unknown or vague value may stand for any."""
        predictor, backend, xp = self._predictor, self._backend, self._backend.xp
        for columns, rows in self._unknown_rows() if with_unknown else ():
            index = backend.asarray(rows)
            doubts[index] = xp.hypot(doubts[index], predictor.spreads[columns])
        vagueness = xp.zeros(len(self._nodes))
        for column in predictor.columns_in_use:
            kind = predictor.encoder.features[column].kind
            size = predictor.uncertainty.vagueness[column]
            if size and (self._ranges.have_gaps[column] or kind == CATEGORY):
                codes = move(self._codes[column], CPU)
                is_affected = is_vague(codes, kind) & self._is_known(column)
                # Gaps tend to come together.
                vagueness = xp.maximum(vagueness, backend.asarray(size * is_affected))
        return xp.hypot(doubts, vagueness)

    def _is_known(self, column: int) -> np.ndarray | bool:
        return ~self._unknown[column] if column in self._unknown else True

    def _cut_off(self) -> Array:
        """Give what a bound cuts off, which may be true."""
        return self._backend.xp.abs(
            self._unbounded().clip(*self._predictor.limits) - self.bounded()
        )

    def _outside_columns(self) -> list[int]:
        (lows, highs, _), features = self._ranges, self._predictor.encoder.features
        return [
            column
            for column in self._predictor.columns_in_use
            if lows[column] < features[column].low or highs[column] > features[column].high
        ]

    def _add_drift(self, doubts: Array, column: int) -> Array:
        if not (drift := self._drift(column)):
            return doubts
        feature = self._predictor.encoder.features[column]
        ends = feature.low, feature.high
        return _add_drift(self._backend.xp, doubts, self._plain(column), *ends, drift)

    def _drift(self, column: int) -> float:
        """Give the spread that one more range beyond the column's own would add."""
        predictor, feature = self._predictor, self._predictor.encoder.features[column]
        has_ends = any(v.column == column and v.part == VALUE for v in predictor.encoder.variables)
        if not has_ends or feature.kind == CATEGORY or feature.high <= feature.low:
            return 0.0
        spreads = {term: spread for term, spread in predictor.spreads.items() if column in term}
        bend = 0.0
        if tails := predictor.tails.get(column):  # the line is in doubt as far as the curve bends
            bend, spreads[column,] = tails.bend * (feature.high - feature.low), 0.0
        without_cycles = math.sqrt(predictor.trend_shares.get(column, 1.0))
        clear = math.hypot(*(s for s in spreads.values() if s > predictor.uncertainty.luck))
        return math.hypot(predictor.uncertainty.drift * clear * without_cycles, bend)

    def contributions(self) -> Array:
        terms = list(self._predictor.spreads)
        result = self._backend.xp.empty((len(terms), len(self._nodes)))
        for index, (_, values) in enumerate(self._parts()):
            result[index] = values
        return self._finish(result, {column: terms.index((column,)) for column in self._tails})

    def shap_values(self) -> Array:
        result = self._backend.xp.zeros((len(self._predictor.encoder.features), len(self._nodes)))
        for columns, values in self._parts():
            for column in columns:
                result[column] += values / len(columns)
        return self._finish(result, {column: column for column in self._tails})

    def _finish(self, parts: Array, places: dict[int, int]) -> Array:
        """Turn (parts, rows) into (rows, parts) that add up to the values, with the intercept.

        Each column's tail joins the part at its place.
        """
        self._shrink(parts, self._predictor.bounds)
        for column, place in places.items():
            parts[place] += self._tails[column]
        if places:
            self._shrink(parts, self._predictor.limits)
        return parts.T

    def _shrink(self, parts: Array, ends: tuple[float, float]) -> None:
        xp, totals = self._backend.xp, parts.sum(axis=0)
        allowed = xp.clip(totals, *(end - self._predictor.intercept for end in ends))
        parts *= xp.where(allowed == totals, 1.0, allowed / xp.where(totals == 0, 1.0, totals))

    def _unbounded(self) -> Array:
        return sum(self._shifts.values(), self._sum_known_terms())

    def _sum_known_terms(self) -> Array:
        if self._known_terms is None:
            values = self._predictor.values(None, self._nodes)
            for columns, rows in self._unknown_rows():
                index = self._backend.asarray(rows)
                values[index] -= self._predictor.values(columns, self._nodes.take(rows))
            self._known_terms = values
        return self._known_terms

    def _evaluate_tails(self) -> dict[int, Array]:
        """Give what they add, for the columns that leave their range in these rows."""
        lows, highs, _ = self._ranges
        return {
            column: tails.values(self._plain(column), self._backend.xp)
            for column, tails in self._predictor.tails.items()
            if lows[column] < tails.low or highs[column] > tails.high
        }

    def _plain(self, column: int) -> Array:
        feature = self._predictor.encoder.features[column]
        return feature.without_codes(move(self._codes[column], self._backend), self._backend.xp)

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
    return xp.hypot(doubts, drift * (xp.minimum(beyond, FARTHEST * (high - low)) / (high - low)))


def terms_at_rows(predictor: Predictor, codes: list[np.ndarray]) -> dict[Term, np.ndarray]:
    """Evaluate each centred term, on the host."""
    encoder = predictor.encoder
    nodes = encoder.nodes(codes, CPU, predictor.function.terms.variables)
    at_rows = PredictorAtRows(predictor, codes, nodes, encoder.unknown(codes), ranges_of(codes))
    parts = at_rows.contributions()
    return dict(zip(predictor.spreads, parts.T, strict=True))
