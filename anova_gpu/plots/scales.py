"""Where along a column an effect is drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from anova_gpu.boundary.text import plain_number
from anova_gpu.estimator.model import Model
from anova_gpu.features.columns import CATEGORY, CLOCK, DATE, DURATION
from anova_gpu.features.encoder import STEP, VALUE, Feature
from anova_gpu.features.labels import UNSEEN
from anova_gpu.plots.style import literals, plain_ticks

_MAX_LABELS = 24
_FEW_VALUES = 12
_TIME_UNITS = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1, "milliseconds": 1e-3}


@dataclass(frozen=True)
class Scale:
    title: str
    kind: str
    codes: np.ndarray
    labels: list[str]  # of categories
    is_discrete: bool
    unit: float = 1  # of the axis, in codes
    points: tuple[float, ...] = ()  # single values with effects of their own

    @property
    def places(self) -> np.ndarray:
        return self.place(self.codes)

    def place(self, codes: np.ndarray) -> np.ndarray:
        """The coordinates of these codes; NaN, or NaT, for those that are not shown."""
        if self.kind == CATEGORY:
            index = {
                code: i for i, code in enumerate(np.nan_to_num(self.codes, nan=np.inf).tolist())
            }
            return np.array(
                [index.get(code, np.nan) for code in np.nan_to_num(codes, nan=np.inf).tolist()]
            )
        inside = np.where((self.codes[0] <= codes) & (codes <= self.codes[-1]), codes, np.nan)
        return (inside * 1e3).astype("datetime64[ms]") if self.kind == DATE else inside / self.unit

    def label(self, axis: Any) -> None:
        axis.set_label_text(self.title)
        if self.kind == CATEGORY:
            axis.set_ticks(range(len(self.labels)), self.labels)
        elif self.is_discrete and len(self.codes) <= 4:
            axis.set_ticks(self.places)
        if self.kind not in (CATEGORY, DATE):
            plain_ticks(axis)
            if not self.is_discrete:
                axis.get_major_locator().set_params(nbins=5)
        if axis.axis_name == "x" and (self.kind == DATE or sum(map(len, self.labels)) > 26):
            for text in axis.get_ticklabels():
                text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def scale_of(model: Model, column: int, n_points: int) -> Scale:
    feature, title = model.encoder.features[column], literals(model.encoder.names, 48)[column]
    if np.isnan(feature.low):
        raise ValueError(
            f"column {feature.name!r} was empty in training, so it has no effect to draw"
        )
    if feature.kind == CATEGORY:
        return _of_labels(model, column, title)
    variables = [own for own in model.encoder.variables if own.column == column]
    low, high, few = feature.low, feature.high, None
    for variable in (own for own in variables if own.part == VALUE):
        knots = np.setdiff1d(variable.knots, feature.codes)
        if (
            len(variable.knots) <= _FEW_VALUES
            and variable.frequencies <= 2 * len(variable.knots) - 2
        ):
            few = knots
        elif len(knots) > 4:  # a wild value must not squeeze the picture
            slack = (knots[-2] - knots[1]) * max(0.15, 3 / len(knots))
            ends = (knots[0], knots[-1]) if feature.codes else (low, high)
            low, high = max(ends[0], knots[1] - slack), min(ends[1], knots[-2] + slack)
            width = high - low  # an end that is no farther than this squeezes little
            low, high = (
                end if abs(end - own) <= width else own
                for end, own in zip(ends, (low, high), strict=True)
            )
    name, unit = time_unit(feature, max(abs(low), abs(high)))
    title += f" ({name})" if name else ""
    if few is not None:
        return Scale(title, feature.kind, few, [], True, unit)
    grid = np.linspace(low, high, n_points if high > low else 1)
    if jumps := [k for own in variables if own.part == STEP for k in own.knots if low < k <= high]:
        grid = np.union1d(grid, [*jumps, *np.nextafter(jumps, -np.inf)])  # so that they are upright
    points = tuple(
        k for own in variables if own.has_point_values for k in own.knots if low <= k <= high
    )
    grid = np.where(np.isin(grid, points), np.nextafter(grid, np.inf), grid)
    return Scale(title, feature.kind, grid, [], high == low, unit, points)


def time_unit(feature: Feature, largest: float) -> tuple[str, float]:
    """The name and the seconds of a unit that suits the column; no name if it is not of time."""
    if feature.unit not in (DURATION, CLOCK):
        return "", 1
    fitting = (own for own in _TIME_UNITS.items() if largest >= 2 * own[1])
    return next(fitting, ("seconds", 1))


def set_apart(feature: Feature) -> dict[str, float]:
    """Values that have no place on a numeric axis, by their names."""
    codes = {plain_number(code, 12): code for code in feature.codes if feature.kind != DATE}
    return codes | (
        {"missing": np.nan} if feature.knows_missing and feature.kind != CATEGORY else {}
    )


def _of_labels(model: Model, column: int, title: str) -> Scale:
    """The strongest; in their own order if they have one, and else in that of their effects."""
    feature = model.encoder.features[column]
    levels = [(float(code), label) for code, label in enumerate(feature.labels)]
    levels += [(UNSEEN, "(rare)")] * feature.knows_unseen
    levels += [(np.nan, "(missing)")] * feature.knows_missing
    codes = np.array([code for code, _ in levels])
    effects = np.array([own.effect((column,), [codes]) for own in model.predictors])
    strongest = np.argsort(-np.abs(effects).max(axis=0), kind="stable")[:_MAX_LABELS]
    ranks = {label: rank for rank, label in enumerate(feature.order)}
    shown = sorted(strongest, key=lambda i: (ranks.get(levels[i][1], len(ranks)), effects[0, i]))
    if len(levels) > _MAX_LABELS:
        title += f" (the {_MAX_LABELS} strongest of {len(levels):,})"
    return Scale(title, CATEGORY, codes[shown], literals([levels[i][1] for i in shown], 18), True)
