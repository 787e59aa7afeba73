"""Where the edges go. Every cell has one price, and is there if it saves more error than that.

At a given price, the best bands along one axis follow by dynamic programming. A column's
interactions choose among the edges of its main effect, so that all its tables line up.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.scorecard.card_axes import Axis, Bands, Labels
from anova_gpu.scorecard.making.costs import MOST_GROUPS, Costs, measure_costs
from anova_gpu.scorecard.making.finest_cells import Candidates
from anova_gpu.scorecard.making.surface import Surface
from anova_gpu.series.terms import Term

_ROUNDS = 3  # in which an interaction's axes take turns
_FIRST_CELLS = 8  # assumed for the other axes, before the first round
_LEAST_PRICE, _HALVINGS = 1e-7, 11  # the former in units of the allowed error

Place = tuple[Term, int]  # a term, and one of its curves


class Banding(NamedTuple):
    axes: dict[Term, tuple[Axis, ...]]
    n_cells: int
    error: float  # the mean square that the bands are expected to leave


class _Choice(NamedTuple):
    """The bands and single points that are chosen along one axis."""

    bounds: np.ndarray  # the finest cells that start its bands, and then their number
    points: tuple[float, ...]

    def n_cells(self, costs: Costs) -> int:
        return len(costs.axis) - costs.axis.n_ordered + len(self.bounds) - 1 + len(self.points)

    def error(self, costs: Costs) -> float:
        of_points = sum(costs.points.values()) - sum(costs.points[points] for points in self.points)
        return float(costs.errors[self.bounds[:-1], self.bounds[1:]].sum() + of_points)

    def axis(self, costs: Costs) -> Axis:
        axis = costs.axis.merge(self.bounds[:-1])
        return replace(axis, codes=(*axis.codes, *self.points)) if isinstance(axis, Bands) else axis


def choose_bands(
    surface: Surface, candidates: Mapping[int, Candidates], allowed: float, max_cells: int
) -> Banding:
    """Choose the fewest cells within the `allowed` error.

    Failing that, it takes the least error within `max_cells`; and failing that, the fewest cells.

    A label keeps its own cell in its main effect, until `filling` has found its value.
    """
    plain: dict[Term, Axis] = {
        (index,): finest.axis
        for index, finest in candidates.items()
        if isinstance(finest.axis, Labels)
    }
    n_plain = sum(min(axis.n_ordered, MOST_GROUPS) + 2 for axis in plain.values())
    costs = {
        (term, index): measure_costs(surface, term, index, candidates[index])
        for term in surface.terms
        for index in term
        if term not in plain
    }
    choices = _best_choices(costs, allowed, max_cells - n_plain)
    axes: dict[Term, tuple[Axis, ...]] = {
        term: tuple(plain.get(term) or choices[term, i].axis(costs[term, i]) for i in term)
        for term in surface.terms
    }
    n_cells, error = _totals(costs, choices)
    return Banding(axes, n_plain + n_cells, error)


def _best_choices(
    costs: Mapping[Place, Costs], allowed: float, max_cells: int
) -> dict[Place, _Choice]:
    """Bisect a cell's price, between one that all cells are worth and one that none is."""
    sizes = (
        cost.errors[np.isfinite(cost.errors)].max() + sum(cost.points.values())
        for cost in costs.values()
    )
    low, high = _LEAST_PRICE * allowed, sum(sizes) + allowed
    best = _at_price(costs, high)
    for _ in range(_HALVINGS):
        price = math.sqrt(low) * math.sqrt(high)
        choices = _at_price(costs, price)
        n_cells, error = _totals(costs, choices)
        if n_cells <= max_cells and error <= max(allowed, _totals(costs, best)[1]):
            best = choices
        low, high = (price, high) if error <= allowed or n_cells > max_cells else (low, price)
    return best


def _totals(costs: Mapping[Place, Costs], choices: Mapping[Place, _Choice]) -> tuple[int, float]:
    """Sum the cells and the error of these choices."""
    terms = {term for term, _ in costs}
    n_cells = sum(math.prod(choices[u, i].n_cells(costs[u, i]) for i in u) for u in terms)
    return n_cells, sum(choices[place].error(cost) for place, cost in costs.items())


def _at_price(costs: Mapping[Place, Costs], price: float) -> dict[Place, _Choice]:
    choices: dict[Place, _Choice] = {}

    def cells_beside(term: Term, index: int) -> int:
        """Count the cells that one more band adds."""
        places = ((term, other) for other in term if other != index)
        return math.prod(
            choices[at].n_cells(costs[at]) if at in choices else _FIRST_CELLS for at in places
        )

    for index in list(dict.fromkeys(index for _, index in costs)) * _ROUNDS:
        widths = {term: cells_beside(term, index) for term, axis in costs if axis == index}
        among = None
        if (main := ((index,), index)) in costs:  # its edges must serve the interactions too
            errors = np.sum([costs[term, index].errors / n for term, n in widths.items()], axis=0)
            choices[main] = _cheapest(costs[main]._replace(errors=errors), None, price)
            among = choices[main].bounds
        for term, width in widths.items():
            if len(term) > 1:
                choices[term, index] = _cheapest(costs[term, index], among, price * width)
    return choices


def _cheapest(costs: Costs, among: np.ndarray | None, price: float) -> _Choice:
    """Find the least sum of errors and prices, with bounds from `among` those or any."""
    among = np.arange(len(costs.errors)) if among is None else among
    errors = costs.errors[np.ix_(among, among)]
    totals, starts = np.zeros(len(errors)), np.zeros(len(errors), int)
    for end in range(1, len(errors)):
        sums = totals[:end] + errors[:end, end]
        starts[end] = sums.argmin()
        totals[end] = sums[starts[end]] + price
    bounds = [len(errors) - 1]
    while bounds[-1]:
        bounds.append(starts[bounds[-1]])
    points = tuple(value for value, error in costs.points.items() if error > price)
    return _Choice(among[bounds[::-1]], points)
