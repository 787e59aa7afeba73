"""A model whose dates are split into a trend and cycles, so that each can be read alone.

Each cycle becomes a column of its own, after all others. The date's column keeps the trend.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anova_gpu.features.columns import NUMBER
from anova_gpu.features.cycles import CYCLES, TITLES, cycle_name
from anova_gpu.features.encoder import VALUE, WEEKDAY, Encoder, Feature, Variable, columns_of
from anova_gpu.model.centring import Series, centre_factors, factor_terms
from anova_gpu.model.predictor import Predictor
from anova_gpu.series.terms import Term

_WEEKDAY_OF_MONDAY = 4  # as the encoder counts, from the Thursday on which 1970 began


class CycleColumn(NamedTuple):
    date: int  # its column
    name: str  # in `CYCLES`
    variable: int


@dataclass(frozen=True)
class TimeParts:
    whole: Encoder

    @cached_property
    def cycles(self) -> dict[int, CycleColumn]:
        """By their columns: the cycles that the training dates could show."""
        features, variables = self.whole.features, self.whole.variables
        with_trend = {variable.column for variable in variables if variable.part == VALUE}
        found = [
            CycleColumn(variable.column, name, index)
            for index, variable in enumerate(variables)
            if variable.column in with_trend
            and (name := cycle_name(variable, features[variable.column].kind))
        ]
        return dict(enumerate(found, len(features)))

    @cached_property
    def encoder(self) -> Encoder:
        features, variables = list(self.whole.features), list(self.whole.variables)
        for column, cycle in self.cycles.items():
            features.append(_cycle_feature(features[cycle.date], cycle.name))
            variables[cycle.variable] = _in_phases(variables[cycle.variable], column, cycle.name)
        return replace(self.whole, features=tuple(features), variables=tuple(variables))

    def owner(self, column: int) -> int:
        """Give the table's column that this one is, or is a cycle of."""
        return self.cycles[column].date if column in self.cycles else column

    def owners(self, columns: Term) -> Term:
        return tuple(sorted(set(map(self.owner, columns))))

    def codes(self, codes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Add the cycles' phases to the codes of the table's columns."""
        phases = []
        for date, name, _ in self.cycles.values():
            within = CYCLES[name].phases(codes[date])
            phases.append(np.floor(within) if name == "week" else within)
        return [*codes, *phases]

    def split(self, predictor: Predictor) -> Predictor:
        """Give the same function, in the parts' columns.

        A term's variance is shared among its parts as the squares of their coefficients are.
        """
        if not self.cycles:
            return predictor
        variables = self.encoder.variables
        means = _means_apart(predictor, variables)
        sizes: dict[Term, float] = {}
        for term, tensor in centre_factors(predictor.function, means, variables).items():
            columns = tuple(sorted(columns_of(term, variables)))
            sizes[columns] = math.hypot(sizes.get(columns, 0), np.hypot.reduce(tensor.ravel()))
        wholes = dict.fromkeys(predictor.spreads, 0.0)
        for columns, size in sizes.items():
            wholes[self.owners(columns)] = math.hypot(wholes[self.owners(columns)], size)
        spreads = {
            columns: predictor.spreads[owners] * (size / (wholes[owners] or 1))
            for columns, size in sizes.items()
            for owners in [self.owners(columns)]
        }
        vagueness = np.append(predictor.uncertainty.vagueness, np.zeros(len(self.cycles)))
        return replace(
            predictor,
            encoder=self.encoder,
            means=means,
            spreads=spreads,
            uncertainty=replace(predictor.uncertainty, vagueness=vagueness),
            levels={},
        )


def _cycle_feature(date: Feature, name: str) -> Feature:
    cycle = CYCLES[name]
    return Feature(
        f"{date.name} ({TITLES[name]})",
        NUMBER,
        high=cycle.period / cycle.unit - (name == "week"),
        knows_missing=date.knows_missing,
        unit=name,
    )


def _in_phases(variable: Variable, column: int, name: str) -> Variable:
    """Let a variable of a date take that date's phase instead."""
    if variable.part == WEEKDAY:
        positions = tuple(np.roll(variable.positions, -_WEEKDAY_OF_MONDAY).tolist())
        return replace(variable, column=column, part=VALUE, positions=positions)
    return replace(variable, column=column, knots=(variable.knots[0] / CYCLES[name].unit,))


def _means_apart(predictor: Predictor, variables: Sequence[Variable]) -> Series:
    """Take over the training means. One that was never needed is 0, as for even phases."""
    known, terms = predictor.means, factor_terms(predictor.function.terms, variables)
    means = Series(terms, np.append(1.0, np.zeros(terms.size - 1)))
    for term in terms:
        if term in known.terms:
            shape = [min(widths) - 1 for widths in zip(terms[term], known.terms[term], strict=True)]
            means.corner(term, shape)[...] = known.corner(term, shape)
    return means
