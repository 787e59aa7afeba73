"""The values of the cells.

Each starts as its term's mean over the cell. All are then refitted together to the model's scores,
by least squares that draw them to that start, so a cell without rows keeps it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from anova_gpu.scorecard.card_axes import Axis, Labels
from anova_gpu.scorecard.card_tables import cells_of, shape_of
from anova_gpu.scorecard.making.costs import MOST_GROUPS, group_by_effect, leading_effects
from anova_gpu.scorecard.making.finest_cells import Candidates
from anova_gpu.scorecard.making.surface import Surface
from anova_gpu.series.shares import weighted_quantiles
from anova_gpu.series.terms import Term

_DRAWS, _DRAWN_VALUES = 64, 2**18  # in a cell, and in a table
_PRIOR_ROWS = 4.0  # that a cell's start is worth
_SWEEPS = 8  # more change nothing that shows on unseen rows
_LEAST_KEPT = 0.5  # of a row's gap by the refit; tables that overlap do not each take their share

Axes = Mapping[Term, tuple[Axis, ...]]
Values = dict[Term, np.ndarray]  # (cells, predictors); under (), the intercept


class Filling(NamedTuple):
    axes: Axes  # a main effect's many labels are now in groups
    values: Values
    sums: np.ndarray  # (rows, predictors)
    unseen_squares: np.ndarray  # of each row's gap to the model, had the refit left it out

    def shift(self, shift: float) -> "Filling":
        values = self.values | {(): self.values[()] + shift}
        return self._replace(values=values, sums=self.sums + shift)


def fill_tables(
    surface: Surface, candidates: Mapping[int, Candidates], axes: Axes, resolution: float
) -> Filling:
    """Find the value of every cell, such that it may then be rounded to the `resolution`."""
    starts = {term: _cell_means(surface, candidates, term, axes[term]) for term in axes}
    cells = {term: cells_of(axes[term], surface.columns) for term in axes}
    weights = {
        term: np.bincount(rows, surface.information, len(starts[term])) + _PRIOR_ROWS
        for term, rows in cells.items()
    }
    values = _backfit(surface, starts, cells, weights)
    kept = math.prod(1 - surface.information / weights[u][rows] for u, rows in cells.items())

    axes = dict(axes)
    for term in (term for term in axes if len(term) == 1):
        (index,), (axis,) = term, axes[term]
        if surface.curves[index].sign:
            values[term] = _make_monotone(surface, index, axes, values, weights[term], resolution)
        elif isinstance(axis, Labels) and axis.n_ordered > MOST_GROUPS:
            axis, values[term] = _group_labels(axis, values[term], weights[term])
            axes[term], cells[term] = (axis,), cells_of((axis,), surface.columns)
    gaps = surface.scores - _sum_tables(values, cells)
    values[()] += np.average(gaps, axis=0, weights=surface.information)
    _fill_unknown(surface, axes, values, cells)

    sums = np.broadcast_to(_sum_tables(values, cells), surface.scores.shape)
    squares = np.mean((surface.scores - sums) ** 2, axis=1) / np.maximum(kept, _LEAST_KEPT) ** 2
    return Filling(axes, values, sums, squares)


def _sum_tables(values: Values, cells: Mapping[Term, np.ndarray]) -> np.ndarray:
    return sum((values[term][rows] for term, rows in cells.items()), values[()])


def _cell_means(
    surface: Surface, candidates: Mapping[int, Candidates], term: Term, axes: tuple[Axis, ...]
) -> np.ndarray:
    """Average the term over a Latin hypercube in each cell."""
    shape, rng = shape_of(axes), np.random.default_rng(0)
    count = int(np.clip(_DRAWN_VALUES // math.prod(shape), 1, _DRAWS))
    points = []
    for index, axis, places in zip(term, axes, np.indices(shape), strict=True):
        values, weights = candidates[index].values, candidates[index].weights
        cells = axis.cells(surface.curves[index].at(values))
        members = (np.flatnonzero(cells == cell) for cell in range(len(axis)))
        draws = np.array(
            [values[member[weighted_quantiles(weights[member], count)]] for member in members]
        )
        points.append(draws[:, rng.permutation(count)][places].ravel())
    return surface.effect(term, points).reshape(math.prod(shape), count, -1).mean(axis=1)


def _backfit(
    surface: Surface,
    starts: Values,
    cells: Mapping[Term, np.ndarray],
    weights: Mapping[Term, np.ndarray],
) -> Values:
    """Refit the cells. Interactions with a monotone curve stay, as noise would break the order."""
    information = surface.information
    values = starts | {(): np.zeros((1, surface.scores.shape[1]))}
    residuals = surface.scores - _sum_tables(values, cells)
    free = [u for u in cells if len(u) == 1 or not any(surface.curves[i].sign for i in u)]
    for _ in range(_SWEEPS):
        shift = np.average(residuals, axis=0, weights=information)
        values[()], residuals = values[()] + shift, residuals - shift
        for term in sorted(free, key=len):
            row_cells, count = cells[term], len(starts[term])
            sums = np.transpose(
                [np.bincount(row_cells, information * r, count) for r in residuals.T]
            )
            pull = _PRIOR_ROWS * (starts[term] - values[term])
            step = (sums + pull) / weights[term][:, None]
            values[term], residuals = values[term] + step, residuals - step[row_cells]
    return values


def _make_monotone(
    surface: Surface, index: int, axes: Axes, values: Values, weights: np.ndarray, resolution: float
) -> np.ndarray:
    """Find the nearest main effect that rises at each edge by as much as its interactions fall."""
    curve, (main,) = surface.curves[index], axes[index,]
    ordered = slice(main.n_ordered)
    falls = np.zeros(main.n_ordered - 1)
    for term in (term for term in axes if index in term and len(term) > 1):
        place = term.index(index)
        table = np.moveaxis(values[term].reshape(shape_of(axes[term])), place, 0)
        cells = axes[term][place].cells(curve.at(_first_values(main, curve.rows.labels)))
        steps = curve.sign * np.diff(table[cells], axis=0)
        rounding = 3 * resolution * (steps != 0)  # of this step and the main effect's, and to spare
        falls += np.max(rounding - steps, axis=tuple(range(1, len(term))))
    least = np.cumsum([0, *np.maximum(falls, 0)])
    result = values[index,].copy()
    spare = curve.sign * result[ordered, 0] - least
    rising = isotonic_regression(spare, weights=weights[ordered]).x
    result[ordered, 0] = curve.sign * (rising + least)
    return result


def _first_values(axis: Axis, labels: tuple[str, ...]) -> np.ndarray:
    if isinstance(axis, Labels):
        return np.array([labels.index(group[0]) for group in axis.groups], float)
    return np.array([-np.inf, *axis.edges])


def _group_labels(
    axis: Labels, values: np.ndarray, weights: np.ndarray
) -> tuple[Labels, np.ndarray]:
    """Group labels last of all, when their values have taken in what the interactions miss."""
    (ordered, rest), weights = np.split(values, [axis.n_ordered]), weights[: axis.n_ordered, None]
    axis, order, starts = group_by_effect(axis, leading_effects(ordered, weights))
    sums, totals = (np.add.reduceat(part[order], starts) for part in (weights * ordered, weights))
    return axis, np.concatenate([sums / totals, rest])


def _fill_unknown(
    surface: Surface, axes: Axes, values: Values, cells: Mapping[Term, np.ndarray]
) -> None:
    """Where the model averages its response, let the main effect's cell make up the difference."""
    residuals = surface.scores - _sum_tables(values, cells)
    for index, columns, scores, rows in surface.unknown:
        unknown_cells = {term: cells_of(axes[term], columns) for term in axes}
        gaps = scores - _sum_tables(values, unknown_cells) - residuals[rows]
        values[index,][unknown_cells[index,][0]] += gaps.mean(axis=0)
