"""A model as the making of a scorecard sees it: sums of terms, and the rows that matter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anova_gpu.features.columns import Column
from anova_gpu.scorecard.card_axes import Input
from anova_gpu.series.terms import Term


@dataclass(frozen=True)
class Curve:
    """What is known of one input."""

    input: Input
    rows: Column
    jumps: tuple[float, ...] = ()  # where its effect leaps
    codes: tuple[float, ...] = ()  # such as -999; each gets a cell
    points: tuple[float, ...] = ()  # other single values with effects of their own
    sign: int = 0  # if it is monotone
    are_codes_free: bool = True  # of that; up to format 4, a model has them on its curve
    order: tuple[str, ...] = ()  # of its labels, if they have one
    edges: tuple[float, ...] | None = None  # that the user asks for

    def at(self, values: np.ndarray) -> Column:
        return self.rows._replace(values=values)


class Unknown(NamedTuple):
    """Rows with a gap or a new label where the model knows none, and so takes an average."""

    curve: int
    columns: dict[str, Column]  # by input
    scores: np.ndarray  # the model's
    rows: np.ndarray  # of the surface, from which these were made


@dataclass(frozen=True)
class Surface:
    curves: Sequence[Curve]
    terms: Sequence[Term]  # of curves; with a term come all its main effects
    effect: Callable[[Term, Sequence[np.ndarray]], np.ndarray]  # gives (points, predictors)
    scores: np.ndarray  # (rows, predictors), as the model predicts them
    information: np.ndarray  # by row, with the mean 1: what a squared error there costs
    unknown: Sequence[Unknown]

    @property
    def columns(self) -> dict[str, Column]:
        return {curve.input.name: curve.rows for curve in self.curves}
