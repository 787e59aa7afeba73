"""A model's main effects and pairs as numbers. The plots and the report draw these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from anova_gpu.boundary.arguments import column_indices, listed, one_of
from anova_gpu.features.columns import DATE
from anova_gpu.features.cycles import CYCLES, TREND
from anova_gpu.model.effect_points import Points
from anova_gpu.model.effect_spreads import effect_spreads
from anova_gpu.model.fitted import Model
from anova_gpu.model.occupancy import count_shares
from anova_gpu.model.sampling import SampledRows
from anova_gpu.model.time_parts import TimeParts
from anova_gpu.series.terms import Term

_NEEDED_SPANS = {"day": "times of two days", "week": "two weeks", "year": "two years"}


class Band(NamedTuple):
    """With an axis for each column, on the scale on which the terms add up."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Effects:
    """A model as it is read. Its columns are those of the `parts`."""

    model: Model
    parts: TimeParts

    @classmethod
    def of(cls, whole: Model) -> "Effects":
        parts = TimeParts(whole.encoder)
        if not parts.cycles:
            return cls(whole, parts)
        split = replace(whole, predictors=tuple(map(parts.split, whole.predictors)))
        strengths = {
            term: whole.strengths[owners] * (spread / (whole.spreads[owners] or 1))
            for term, spread in split.spreads.items()
            for owners in [parts.owners(term)]
        }
        split.strengths = dict(sorted(strengths.items(), key=lambda item: -item[1]))
        return cls(split, parts)

    def main_effects_of(self, column: int) -> list[Term]:
        """List those of a column of the table that the model has, with any trend first."""
        return [(part,) for part in self._parts_of(column, None) if (part,) in self.model.shares]

    def find(self, name: str, given: Sequence[Any], cycle: Any) -> Term:
        """Find the term that a user means by one or two columns, and by their cycles."""
        columns = column_indices(name, given, self.parts.whole.names)
        cycles = self._cycle_of_each(columns, cycle)
        columns *= len(cycles) // len(columns)
        choices = list(map(self._parts_of, columns, cycles))
        if len(columns) == 1:
            return (choices[0][0],)
        pairs = [(a, b) for a in choices[0] for b in choices[1] if a != b]
        if not pairs:
            raise ValueError(f"{name}: both are {given[0]!r}; name two columns, or two cycles")
        return max(pairs, key=lambda pair: self.model.shares.get(tuple(sorted(pair)), 0))

    def predictor_of(self, term: Term, label: Any) -> int:
        """Give a class's number; by default that of the one for which the term matters the most."""
        if (number := predictor_number(self.model, label)) is not None:
            return number
        key = tuple(sorted(term))
        return int(np.argmax([own.spreads.get(key, 0) for own in self.model.predictors]))

    def values(self, number: int, term: Term, axes: Sequence[np.ndarray]) -> np.ndarray:
        grid = np.meshgrid(*axes, indexing="ij")
        values = self.model.predictors[number].effect(term, [codes.ravel() for codes in grid])
        return values.reshape(grid[0].shape)

    def band(self, number: int, term: Term, axes: Sequence[np.ndarray], level: float = 0.9) -> Band:
        values = self.values(number, term, axes)
        spreads = effect_spreads(self.model.predictors[number], term, axes)
        reach = special.ndtri((1 + level) / 2) * spreads
        return Band(values, values - reach, values + reach)

    def shares(self, term: Term, points: Sequence[Points], rows: SampledRows | None) -> np.ndarray:
        """Give the share of these rows, or else of the training rows, nearest to each point."""
        cells, places = zip(*(along.cells() for along in points), strict=True)
        if rows is not None:
            codes, every = self.parts.codes(rows.codes), tuple(range(len(term)))
            weights = rows.weights * rows.exposure
            shares = count_shares(cells, [codes[c] for c in term], weights, [every])[every]
        elif self.model.occupancy is not None:
            shares = self.model.occupancy.shares_in(term, cells)
        else:
            return np.full(tuple(map(len, places)), np.nan)
        return shares[np.ix_(*places)]

    def split_row(
        self, number: int, whole: Mapping[Term, float], codes: Sequence[np.ndarray]
    ) -> dict[Term, float]:
        """Split one row's contributions among the parts of its dates. Their sum stays.

        What the parts leave over, as a tail or a bound does, goes to the trend, or else to the
        largest part.
        """
        found: dict[Term, float] = {}
        for term, total in whole.items():
            parts = [part for part in self.model.shares if self.parts.owners(part) == term]
            if parts == [term] or np.isnan([codes[column][0] for column in term]).any():
                found[term] = total
                continue
            for part in parts:
                found[part] = self.values(number, part, [codes[c] for c in part]).item()
            found[term if term in parts else parts[0]] += total - sum(map(found.__getitem__, parts))
        return found

    def _cycle_of_each(self, columns: list[int], cycle: Any) -> list[str | None]:
        """One cycle is for the dates among the columns. Two are for a pair, or for one date."""
        if isinstance(cycle, tuple | list):
            if len(cycle) != 2:
                raise ValueError(f"cycle must be one, or one for each of a pair; got {cycle!r}")
            return list(cycle)
        are_dates = [self.parts.whole.features[column].kind == DATE for column in columns]
        return [cycle if is_date or not any(are_dates) else None for is_date in are_dates]

    def _parts_of(self, column: int, cycle: str | None) -> list[int]:
        """List the parts that may be meant, with any trend first."""
        cycles = {own.name: c for c, own in self.parts.cycles.items() if own.date == column}
        if cycle is None:
            return [column, *cycles.values()]
        one_of("cycle", cycle, (*CYCLES, TREND))
        feature = self.parts.whole.features[column]
        if feature.kind != DATE:
            raise ValueError(f"cycle is for dates, and {feature.name!r} holds none; leave it out")
        if cycle != TREND and cycle not in cycles:
            raise ValueError(
                f"the model has no cycle {cycle!r} in {feature.name!r}, which takes "
                f"{_NEEDED_SPANS[cycle]} and no monotone or periodic; choose from "
                f"{listed([TREND, *cycles])}"
            )
        return [cycles.get(cycle, column)]


def predictor_number(model: Model, label: Any) -> int | None:
    """That of a class; None if no class is named, and the model has a predictor for each."""
    if label is None:
        return 0 if len(model.predictors) == 1 else None
    if model.classes is None or len(model.predictors) == 1:
        raise ValueError("label chooses among three or more classes; leave it out")
    if label not in (labels := model.classes.tolist()):
        raise ValueError(f"label is {label!r}, but the classes are {listed(labels)}; name one")
    return labels.index(label)
