"""Where along a column an effect is drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from anova_gpu.estimator.model import Model
from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.encoder import STEP, VALUE
from anova_gpu.features.labels import UNSEEN
from anova_gpu.plots.style import literal

_MAX_LABELS = 24
_FEW_VALUES = 12


@dataclass(frozen=True)
class Scale:
    title: str
    kind: str
    codes: np.ndarray
    labels: list[str]  # of categories
    is_discrete: bool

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
        return (inside * 1e3).astype("datetime64[ms]") if self.kind == DATE else inside

    def label(self, axis: Any) -> None:
        axis.set_label_text(self.title)
        if self.kind == CATEGORY:
            axis.set_ticks(range(len(self.labels)), self.labels)
        elif self.is_discrete and len(self.codes) <= 4:
            axis.set_ticks(self.places)
        if axis.axis_name == "x" and (self.kind == DATE or sum(map(len, self.labels)) > 26):
            for text in axis.get_ticklabels():
                text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def scale_of(model: Model, column: int, n_points: int) -> Scale:
    feature = model.encoder.features[column]
    title = literal(feature.name, 48)
    if np.isnan(feature.low):
        raise ValueError(
            f"column {feature.name!r} was empty in training, so it has no effect to draw"
        )
    if feature.kind == CATEGORY:
        levels = [(float(code), literal(label, 16)) for code, label in enumerate(feature.labels)]
        levels += [(UNSEEN, "(rare)")] * feature.knows_unseen + [
            (np.nan, "(missing)")
        ] * feature.knows_missing
        effects = model.effect((column,), [np.array([code for code, _ in levels])])
        strongest = np.argsort(-np.abs(effects), kind="stable")[:_MAX_LABELS]
        codes, labels = zip(
            *(levels[i] for i in sorted(strongest, key=lambda i: effects[i])), strict=True
        )
        if len(levels) > _MAX_LABELS:
            title += f" (the {_MAX_LABELS} strongest of {len(levels)})"
        return Scale(title, CATEGORY, np.array(codes), list(labels), is_discrete=True)

    low, high = feature.low, feature.high
    for variable in model.encoder.variables:
        if variable.column == column and variable.part == VALUE:
            knots = np.array(variable.knots)
            if len(knots) <= _FEW_VALUES and variable.frequencies <= 2 * (len(knots) - 1):
                return Scale(title, feature.kind, knots, [], is_discrete=True)
            if len(knots) > 4:  # a wild value must not squeeze the picture
                slack = (knots[-2] - knots[1]) * max(0.15, 3 / len(knots))
                low, high = max(low, knots[1] - slack), min(high, knots[-2] + slack)
    grid = np.linspace(low, high, n_points if high > low else 1)
    steps = [v.knots for v in model.encoder.variables if v.column == column and v.part == STEP]
    if jumps := [knot for knots in steps for knot in knots if low < knot <= high]:
        grid = np.union1d(grid, [*jumps, *np.nextafter(jumps, -np.inf)])  # so that they are upright
    return Scale(title, feature.kind, grid, [], is_discrete=high == low)
