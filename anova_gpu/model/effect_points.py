"""The values of a column at which its effect is given and drawn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.cycles import CYCLES
from anova_gpu.features.encoder import STEP, VALUE, Feature, Variable
from anova_gpu.features.labels import UNSEEN
from anova_gpu.model.fitted import Model
from anova_gpu.model.occupancy import Cells

CURVE_POINTS, PAIR_POINTS = 1000, 100  # along each column
_PAIR_LABELS = 500  # the commonest; all pairs of labels could fill the memory
_FEW_VALUES = 12


@dataclass(frozen=True)
class Points:
    """Codes of a column."""

    feature: Feature
    curve: np.ndarray  # rising; or all labels, with any rare ones and gaps last
    is_discrete: bool
    singles: tuple[float, ...] = ()  # plain values with effects of their own

    @cached_property
    def codes(self) -> np.ndarray:
        """All of them; numbers rise."""
        if self.feature.kind == CATEGORY:
            return self.curve
        return np.sort([*self.curve, *self.singles, *self.feature.apart])

    def cells(self) -> tuple[Cells, np.ndarray]:
        """Give cells around the points, and the number of each point's. Some hold no point."""
        if self.feature.kind == CATEGORY:
            cells = Cells(np.unique([*self.curve, np.nan]), np.zeros(2))
        else:
            middles = self.curve[:-1] / 2 + self.curve[1:] / 2
            # Between neighbouring floats, as at a jump, the middle is one of the two.
            middles = np.where(middles > self.curve[:-1], middles, self.curve[1:])
            edges = np.array([self.curve[0], *middles, self.curve[-1]])
            cells = Cells(np.unique([*self.singles, *self.feature.apart, np.nan]), edges)
        return cells, cells.place(self.codes)


def points_of(model: Model, column: int, order: int, rows: np.ndarray | None = None) -> Points:
    """Choose them for a term of this order.

    In an older model a code may stretch the column's range; `rows` then show where the others end.
    """
    feature = model.encoder.features[column]
    if np.isnan(feature.low):
        raise ValueError(f"column {feature.name!r} was empty in training, so it has no effect")
    if feature.kind == CATEGORY:
        labels = range(len(feature.labels))[: None if order == 1 else _PAIR_LABELS]
        others = [UNSEEN] * feature.knows_unseen + [np.nan] * feature.knows_missing
        return Points(feature, np.array([*labels, *others], float), is_discrete=True)
    variables = [variable for variable in model.encoder.variables if variable.column == column]
    low, high = feature.low, feature.high
    for variable in (variable for variable in variables if variable.part == VALUE):
        knots = np.setdiff1d(variable.knots, feature.codes)
        if (
            len(variable.knots) <= _FEW_VALUES
            and variable.frequencies < 2 * len(variable.knots) - 1
        ):
            return Points(feature, knots, is_discrete=True)
        if len(knots):
            low, high = _shown_range(feature, knots, rows)
    n_points = CURVE_POINTS if order == 1 else PAIR_POINTS
    if feature.unit in CYCLES:
        return Points(feature, _phases(model, column, n_points), is_discrete=False)
    grid = np.unique(np.linspace(low, high, n_points))
    if 1 < high - low < n_points and _has_whole_values(variables):  # none lies between them
        grid = np.arange(np.ceil(low), np.floor(high) + 1)
    if jumps := [k for v in variables if v.part == STEP for k in v.knots if low < k <= high]:
        grid = np.union1d(grid, [*jumps, *np.nextafter(jumps, -np.inf)])  # so that they are upright
    singles = tuple(k for k in model.encoder.point_values.get(column, ()) if low <= k <= high)
    grid = np.where(np.isin(grid, (*singles, *feature.codes)), np.nextafter(grid, np.inf), grid)
    points = Points(feature, np.unique(grid), high == low)
    return replace(points, singles=singles) if order == 1 else points


def _phases(model: Model, column: int, n_points: int) -> np.ndarray:
    """Hourly rows tell nothing of the half hours, so few phases are given as they were met."""
    if model.occupancy is not None:
        singles, shares = model.occupancy.cells[column].singles, model.occupancy.shares[column,]
        if not shares[len(singles) :].any():
            return singles[:-1]
    period = model.encoder.features[column].high
    if period > n_points / 4:  # of days
        return np.arange(0, period, np.ceil(period / n_points))
    return np.arange(0, period, 0.25)


def _shown_range(
    feature: Feature, knots: np.ndarray, rows: np.ndarray | None
) -> tuple[float, float]:
    """Give the range of the plain values, but for wild ones, which would squeeze the others."""
    ends = feature.low, feature.high
    if set(ends) & set(feature.codes):
        ends = _plain_range(feature, knots, rows)
    if len(knots) <= 4:
        return ends
    slack = (knots[-2] - knots[1]) * max(0.15, 3 / len(knots))
    inner = max(ends[0], knots[1] - slack), min(ends[1], knots[-2] + slack)
    width = inner[1] - inner[0]  # an end that is no farther than this squeezes little
    low, high = (
        end if abs(end - near) <= width else near for end, near in zip(ends, inner, strict=True)
    )
    return low, high


def _plain_range(
    feature: Feature, knots: np.ndarray, rows: np.ndarray | None
) -> tuple[float, float]:
    values = knots if rows is None else np.append(knots, rows[~np.isnan(rows)])
    below = [code for code in feature.codes if code < knots[0]]
    above = [code for code in feature.codes if code > knots[-1]]
    values = values[(max(below, default=-np.inf) < values) & (values < min(above, default=np.inf))]
    return max(values.min(), feature.low), min(values.max(), feature.high)


def _has_whole_values(variables: list[Variable]) -> bool:
    knots = [knot for variable in variables if variable.part == VALUE for knot in variable.knots]
    return len(knots) > _FEW_VALUES and all(knot % 1 == 0 for knot in knots)
