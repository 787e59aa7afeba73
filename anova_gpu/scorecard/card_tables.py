"""A scorecard's tables, and the scale on which people read their values."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.boundary.text import plain_number, printable
from anova_gpu.features.columns import Column
from anova_gpu.scorecard.card_axes import Axis, Bands

IDENTITY, LOG, LOGIT, SOFTMAX = "identity", "log", "logit", "softmax"
MAX_CELLS = 200_000  # of a scorecard; a sheet, or a query, cannot hold many more


class Points(NamedTuple):
    """The scale points = base_score + to_double log2(odds / base_odds), for one of two classes."""

    base_score: float
    base_odds: float
    to_double: float
    sign: int  # 1 for the odds of the second class, -1 for those of the first

    @property
    def slope(self) -> float:
        return self.sign * self.to_double / math.log(2)

    @property
    def at_even_odds(self) -> float:
        return self.base_score - self.to_double * math.log2(self.base_odds)


class Link(NamedTuple):
    """What the values add up to, and the form in which they are shown beside themselves."""

    name: str
    points: Points | None = None

    @property
    def form(self) -> str | None:
        return "points" if self.points else "factor" if self.name == LOG else None

    def shown(self, values: Any, *, with_intercept: bool = False) -> Any:
        if self.points is None:
            return np.exp(values)
        return self.points.slope * values + self.points.at_even_odds * with_intercept

    def value_of(self, shown: float, *, with_intercept: bool = False) -> float:
        if self.points is None:
            return math.log(shown)
        return (shown - self.points.at_even_odds * with_intercept) / self.points.slope


@dataclass(eq=False)
class Table:
    """One term of a scorecard. `len` gives its cells, and `print` shows them.

    Attributes:
        values: What each cell adds, with an axis for each input; for more than two classes, also
            a last one for those. They may be changed in place.
        weights: Of the rows in each cell, with their exposures.
    """

    _axes: tuple[Axis, ...]
    values: np.ndarray
    weights: np.ndarray
    _link: Link

    def __len__(self) -> int:
        return self.weights.size

    @property
    def bands(self) -> dict[str, list[str]]:
        """The names of the cells along each input's axis."""
        return {axis.input.name: axis.titles() for axis in self._axes}

    @property
    def edges(self) -> dict[str, tuple[float, ...]]:
        """The starts of the bands after the first, for each input of numbers; dates as in ONNX."""
        return {axis.input.name: axis.edges for axis in self._axes if isinstance(axis, Bands)}

    @property
    def factors(self) -> np.ndarray | None:
        """The values as factors, under a log link."""
        return self._link.shown(self.values) if self._link.name == LOG else None

    @property
    def points(self) -> np.ndarray | None:
        """The values as points, for two classes."""
        return self._link.shown(self.values) if self._link.points else None

    def __repr__(self) -> str:
        return f"<table of {printable(' & '.join(self.bands))}: {len(self):,} cells>"

    def __str__(self) -> str:
        values = self.values.reshape(len(self), -1).T
        columns = [("value", value) for value in values]
        if form := self._link.form:
            columns.append((form, self._link.shown(values[0])))
        columns.append(("weight", self.weights.ravel()))
        places = [list(self.bands), *itertools.product(*self.bands.values())]
        texts = [list(map(printable, cell)) for cell in zip(*places, strict=True)]
        numbers = [[name, *map(plain_number, column)] for name, column in columns]
        padded = [_pad(text, "<") for text in texts] + [_pad(number, ">") for number in numbers]
        return "\n".join("  ".join(line) for line in zip(*padded, strict=True))


def cells_of(axes: tuple[Axis, ...], columns: Mapping[str, Column]) -> np.ndarray:
    """Find each row's cell, counted as `ravel` does. `columns` are by input."""
    places = tuple(axis.cells(columns[axis.input.name]) for axis in axes)
    return np.asarray(np.ravel_multi_index(places, shape_of(axes)))


def shape_of(axes: tuple[Axis, ...]) -> tuple[int, ...]:
    return tuple(map(len, axes))


def _pad(texts: list[str], side: str) -> list[str]:
    width = max(map(len, texts))
    return [f"{text:{side}{width}}" for text in texts]
