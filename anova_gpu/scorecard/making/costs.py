"""What it costs to hold a term constant along one axis, for every possible band.

The term is followed along the axis from some of the rows, each keeping its other values. A band
costs the weighted variance of those profiles within it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.scorecard.card_axes import Axis, Bands, Labels
from anova_gpu.scorecard.making.finest_cells import Candidates
from anova_gpu.scorecard.making.surface import Surface
from anova_gpu.series.column_maps import just_above
from anova_gpu.series.shares import weighted_quantiles
from anova_gpu.series.terms import Term

MOST_GROUPS = 200  # more labels are grouped, by even steps of their effect
_PROFILES, _LEAST_PROFILES, _PROFILE_VALUES = 192, 8, 2**20
_REACH = 0.15  # of the rows: how far along the axis a row speaks for the other columns


class Costs(NamedTuple):
    """The errors of all possible bands along one axis, as mean squares over all rows."""

    axis: Axis  # the finest
    errors: np.ndarray  # [i, j] for its cells from i up to j; infinite if they must not be one
    points: dict[float, float]  # the error of each single value, unless it gets a cell


def measure_costs(surface: Surface, term: Term, index: int, candidates: Candidates) -> Costs:
    """Measure the costs along the curve `index` of the term."""
    axis, curve = candidates.axis, surface.curves[index]
    if not (n_cells := axis.n_ordered):
        return Costs(axis, np.zeros((1, 1)), {})
    follow = _Profiles(surface, term, index, candidates)
    weights = candidates.weights / candidates.weights[: len(axis)].sum()
    profiles, shares = follow(candidates.values[:n_cells])
    shares = weights[:n_cells, None] * shares
    sums = np.array([shares, shares * profiles, shares * profiles**2])
    if isinstance(axis, Labels) and not curve.sign:
        axis, order, starts = group_by_effect(axis, leading_effects(profiles, shares))
        sums = np.add.reduceat(sums[:, order], starts, axis=1)
    allowed = np.arange(axis.n_ordered) if curve.edges is None else candidates.fixed
    errors = _restrict(_band_errors(sums), candidates.fixed, allowed)
    if curve.edges is not None:  # the user has accepted this error; no other table can undo it
        errors[np.isfinite(errors)] = 0
    if not len(points := np.array(candidates.points)):
        return Costs(axis, errors, {})
    (at, shares), (beside, _) = follow(points), follow(just_above(points))
    misses = weights[-len(points) :] * np.sum(shares * (at - beside) ** 2, axis=1)
    return Costs(axis, errors, dict(zip(candidates.points, misses.tolist(), strict=True)))


def group_by_effect(axis: Labels, effects: np.ndarray) -> tuple[Labels, np.ndarray, np.ndarray]:
    """Group labels in the order of their effects; give that order too, and the groups' starts."""
    order, starts = np.argsort(effects, kind="stable"), np.arange(len(effects))
    if len(effects) > MOST_GROUPS:
        steps = np.linspace(effects.min(), effects.max(), MOST_GROUPS, endpoint=False)
        starts = np.unique(np.searchsorted(effects[order], steps))
    ordered = replace(axis, groups=tuple(axis.groups[cell] for cell in order))
    return ordered.merge(starts), order, starts


def leading_effects(profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Reduce each cell's profiles to one number, along their principal axis."""
    direction = np.linalg.svd(np.sqrt(weights) * profiles, full_matrices=False)[2][0]
    return profiles @ direction * np.sign(direction.sum() or 1)


class _Profiles:
    def __init__(self, surface: Surface, term: Term, index: int, candidates: Candidates) -> None:
        self._surface, self._term, self._index = surface, term, index
        self._axis, self._weights = candidates.axis, candidates.weights
        count = min(_PROFILES, _PROFILE_VALUES // len(self._weights)) // surface.scores.shape[1]
        count = max(count, _LEAST_PROFILES) if len(term) > 1 else 1
        self._rows = weighted_quantiles(surface.information, count)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate (values, profiles), and give the profiles' shares at each value."""
        curves = self._surface.curves
        points = [
            np.repeat(values, len(self._rows))
            if other == self._index
            else np.tile(curves[other].rows.values[self._rows], len(values))
            for other in self._term
        ]
        profiles = self._surface.effect(self._term, points).reshape(len(values), -1)
        shares = np.repeat(self._closeness(values), self._surface.scores.shape[1], axis=1)
        return profiles, shares / shares.sum(axis=1, keepdims=True)

    def _closeness(self, values: np.ndarray) -> np.ndarray:
        """Weigh how near the values are to the rows'; correlated columns leave cells empty."""
        axis, curve = self._axis, self._surface.curves[self._index]
        if not isinstance(axis, Bands):
            return np.ones((len(values), len(self._rows)))
        weights = self._weights[: axis.n_ordered]
        ranks = np.full(len(axis), np.nan)
        ranks[: axis.n_ordered] = (np.cumsum(weights) - weights / 2) / weights.sum()
        here, there = (
            ranks[axis.cells(curve.at(array))] for array in (values, curve.rows.values[self._rows])
        )
        nearness = np.exp(-(((here[:, None] - there) / _REACH) ** 2) / 2)
        return np.nan_to_num(nearness) + 1 / len(self._rows)


def _band_errors(sums: np.ndarray) -> np.ndarray:
    """Compute them from the weights, the weighted values and their squares, by cell and profile."""
    n_cells = sums.shape[1]
    errors = np.full((n_cells + 1, n_cells + 1), np.inf)
    for start in range(n_cells):
        weights, values, squares = np.cumsum(sums[:, start:], axis=1)
        errors[start, start + 1 :] = np.maximum((squares - values**2 / weights).sum(axis=1), 0)
    return errors


def _restrict(errors: np.ndarray, fixed: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Forbid some bands. A table with one band would say nothing, so it gets two if it can."""
    errors[np.setdiff1d(np.arange(1, len(errors)), allowed)] = np.inf
    for start in fixed:
        errors[:start, start + 1 :] = np.inf
    if np.any(allowed > 0):
        errors[0, -1] = np.inf
    return errors
