"""The fitted way from a table to nodes: what each column is, and the variables made of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, home_of, move
from anova_gpu.features.columns import CATEGORY, NUMBER, Table, parse_label
from anova_gpu.features.frames import read_table
from anova_gpu.series.bases import LEVELS, WAVES, angle
from anova_gpu.transform.nodes import Nodes

DAY = 86_400.0
UNSEEN = -1.0
VALUE, PRESENCE, WEEKDAY, CYCLE = "value", "presence", "weekday", "cycle"
STEP, LABEL = "step", "label"
LABEL_OFFSET = 2  # levels 0 and 1 are those of gaps and of rare labels


@dataclass(frozen=True)
class Feature:
    """A column as training found it."""

    name: str
    kind: str
    labels: tuple[str, ...] = ()  # of the categories that have a level of their own
    low: float = 0
    high: float = 0
    knows_missing: bool = False
    knows_unseen: bool = False  # enough rows have rare labels to stand for new ones

    def codes_of(self, labels: Sequence[str]) -> list[float]:
        """A reader may have taken "020" for the number 20, or the other way round."""
        known: dict[Any, float] = {label: index for index, label in enumerate(self.labels)}
        if known.keys() >= set(labels):
            return [known[label] for label in labels]
        numbers = {parse_label(label, NUMBER): index for label, index in known.items()} | {
            None: UNSEEN
        }
        return [
            known[s] if s in known else numbers.get(parse_label(s, NUMBER), UNSEEN) for s in labels
        ]


@dataclass(frozen=True)
class Variable:
    """One coordinate of the unit cube: a part of a column, mapped by linear interpolation."""

    column: int
    part: str
    knots: tuple[float, ...]  # for a cycle, its period; for steps, where they are
    positions: tuple[float, ...]
    fill: float  # the position of a missing value
    frequencies: int  # the most that the training values can tell apart
    is_ordered: bool = True  # if not, all its basis functions have equal standing

    @property
    def basis(self) -> str:
        return {CYCLE: WAVES, LABEL: LEVELS}.get(self.part, "cos")

    def position(self, values: Array, home: Backend) -> Array:
        xp = home.xp
        missing = xp.isnan(values)
        if self.part == PRESENCE:
            return xp.where(missing, self.positions[1], self.positions[0])
        if self.part == CYCLE:
            placed = values / self.knots[0]
        elif self.part == LABEL:
            placed = values + LABEL_OFFSET
        elif self.part == STEP:
            segments = xp.searchsorted(home.asarray(self.knots), values, "right")
            placed = (segments + 0.5) / (len(self.knots) + 1)
        else:
            values = xp.floor(values / DAY) % 7 if self.part == WEEKDAY else values
            placed = xp.interp(values, home.asarray(self.knots), home.asarray(self.positions))
        return xp.where(missing, self.fill, placed)


@dataclass(frozen=True)
class Encoder:
    features: tuple[Feature, ...]
    variables: tuple[Variable, ...]  # in the order of their columns
    is_named: bool

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    def read(self, X: Any, first_row: int = 0) -> list[Array]:
        table = read_table(X, first_row, self.names if self.is_named else None)
        if len(table.columns) != len(self.features):
            raise ValueError(
                f"X has {len(table.columns)} features, but ANOVARegressor is expecting "
                f"{len(self.features)} features as input"
            )
        return self.codes(table, first_row)

    def codes(self, table: Table, first_row: int = 0) -> list[Array]:
        """Each column's values; for categories, indices into the feature's labels or `UNSEEN`."""
        codes = []
        for feature, given in zip(self.features, table.columns, strict=True):
            if math.isnan(feature.low):  # empty in training, so of no known kind and no effect
                codes.append(given.values)
                continue
            column = given.as_kind(feature.kind, feature.name, first_row)
            if feature.kind == CATEGORY:
                codes.append(column.recoded(feature.codes_of(column.labels)))
            else:
                codes.append(column.values)
        return codes

    def nodes(
        self,
        codes: Sequence[Array],
        backend: Backend,
        used: Sequence[int] | None = None,
        precision: Any = float,
    ) -> Nodes:
        """Variables other than the `used` ones are left at 0. Call with the backend active."""
        # A model with no variables still needs a row of angles to know its number of nodes.
        angles = backend.xp.zeros((max(1, len(self.variables)), len(codes[0])), precision)
        indices = range(len(self.variables)) if used is None else used

        def fill(share: Sequence[int]) -> None:
            for index in share:
                variable = self.variables[index]
                home = home_of(codes[variable.column])
                with home.activate():
                    placed = variable.position(codes[variable.column], home)
                angles[index] = angle(variable.basis, move(placed, backend), backend.xp)

        workers = backend.workers() if len(codes[0]) > 20_000 else 1
        backend.map(fill, [indices[first::workers] for first in range(workers)])
        return Nodes(backend, angles, tuple(v.basis for v in self.variables) or ("cos",))

    def unknown(self, codes: Sequence[Array]) -> dict[int, np.ndarray]:
        """For the columns that have any, which rows hold a value that training never met."""
        found = {}
        for column in {variable.column for variable in self.variables}:
            feature, values, home = self.features[column], codes[column], home_of(codes[column])
            with home.activate():
                rows = home.xp.isnan(values) & (not feature.knows_missing)
                if feature.kind == CATEGORY and not feature.knows_unseen:
                    rows |= values == UNSEEN
                if bool(rows.any()):
                    found[column] = move(rows, CPU)
        return found
