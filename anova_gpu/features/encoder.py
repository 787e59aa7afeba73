"""The fitted way from a table to nodes: what each column is, and the variables made of it."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, home_of, move
from anova_gpu.boundary.arguments import listed
from anova_gpu.features.columns import CATEGORY, DATE, Column, Table, any_rows
from anova_gpu.features.frames import has_text_names, read_table
from anova_gpu.features.labels import UNSEEN, Matcher
from anova_gpu.features.times import DAY
from anova_gpu.series.bases import LEVELS, WAVES, angle
from anova_gpu.transform.nodes import Nodes

VALUE, PRESENCE, WEEKDAY, CYCLE = "value", "presence", "weekday", "cycle"
STEP, LABEL = "step", "label"
LABEL_OFFSET = 2  # levels 0 and 1 are those of gaps and of rare labels
_MANY_ROWS = 20_000  # that repay threads
# New labels are worth a warning in this many rows, and this share beyond twice that of rare ones.
_MANY_NEW_ROWS, _MANY_NEW_SHARE = 5, 0.1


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
    rare_share: float = 0  # of the training rows, those whose label has no level of its own
    zone: str | None = ""  # of its dates; None if that was not recorded
    # For pictures alone: its unit, if it has one; the labels' own order; values such as -999.
    unit: str = ""
    order: tuple[str, ...] = ()
    codes: tuple[float, ...] = ()

    def is_outside(self, codes: np.ndarray) -> np.ndarray:
        """Of what training has met."""
        return (
            codes == UNSEEN if self.kind == CATEGORY else (codes < self.low) | (codes > self.high)
        )

    @cached_property
    def codes_of(self) -> Matcher:
        return Matcher(self.labels)

    def doubt(self, given: Column, codes: Array) -> str | None:
        """What suggests that these values do not mean what those of training meant."""
        if self.kind == CATEGORY:
            is_new = codes == UNSEEN
            most = (_MANY_NEW_SHARE + 2 * self.rare_share) * len(codes)
            if is_new.sum() >= max(_MANY_NEW_ROWS, most):
                return (
                    f"has labels in many rows that training never met, such as "
                    f"{given.labels[int(given.values[is_new.argmax()])]!r}, where it had "
                    f"{listed(self.labels, 3)}; their effect is averaged. Check the column's coding"
                )
        is_comparable = self.kind == DATE and self.zone is not None
        if is_comparable and bool(self.zone) != bool(given.zone) and not given.is_blank():
            return (
                f"has {f'the time zone {given.zone}' if given.zone else 'no time zone'}, but in "
                f"training it had {self.zone or 'none'}; the time on the clock is used as it is"
            )
        return None


@dataclass(frozen=True)
class Variable:
    """One coordinate of the unit cube: a part of a column, mapped by linear interpolation."""

    column: int
    part: str
    # For a cycle, its period; for steps, where they are; for point values, which.
    knots: tuple[float, ...]
    positions: tuple[float, ...]
    fill: float  # the position of a missing value
    frequencies: int  # the most that the training values can tell apart
    is_ordered: bool = True  # if not, all its basis functions have equal standing

    @property
    def basis(self) -> str:
        return {CYCLE: WAVES, LABEL: LEVELS}.get(self.part, "cos")

    @property
    def has_point_values(self) -> bool:
        """Whether its labels are the repeated values of a number."""
        return self.part == LABEL and bool(self.knots)

    @cached_property
    def _map(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.knots, float), np.array(self.positions, float)

    @cached_property
    def _point_values(self) -> tuple[np.ndarray, np.ndarray]:
        return np.sort(self.knots), np.argsort(self.knots).astype(float)

    def position(self, values: Array, home: Backend) -> Array:
        xp = home.xp
        missing = xp.isnan(values)
        if self.part == PRESENCE:
            return xp.where(missing, self.positions[1], self.positions[0])
        if self.part == CYCLE:
            placed = values / self.knots[0]
        elif self.has_point_values:  # any other number has no level of its own
            point_values, levels = map(home.asarray, self._point_values)
            nearest = xp.minimum(xp.searchsorted(point_values, values), len(point_values) - 1)
            placed = xp.where(point_values[nearest] == values, levels[nearest], self.fill)
        elif self.part == LABEL:
            placed = values + LABEL_OFFSET
        elif self.part == STEP:
            segments = xp.searchsorted(home.asarray(self.knots), values, "right")
            placed = (segments + 0.5) / (len(self.knots) + 1)
        else:
            values = xp.floor(values / DAY) % 7 if self.part == WEEKDAY else values
            placed = home.interpolate(values, *map(home.asarray, self._map))
        return xp.where(missing, self.fill, placed)


@dataclass(frozen=True)
class Encoder:
    features: tuple[Feature, ...]
    variables: tuple[Variable, ...]  # in the order of their columns
    is_named: bool
    keys: tuple[str, ...] = ()  # of the training frame's columns, if none was text

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    def read(
        self, X: Any, first_row: int = 0, warns: bool = False, backend: Backend = CPU
    ) -> list[Array]:
        return self.codes(self.table(X, first_row, backend), first_row, warns)

    def table(self, X: Any, first_row: int = 0, backend: Backend = CPU) -> Table:
        only = self.names if self.is_named else () if has_text_names(X) else self.keys
        labelled = {i for i, feature in enumerate(self.features) if feature.kind == CATEGORY}
        table = read_table(X, first_row, only, lambda _: labelled, backend)
        if len(table.columns) != len(self.features):
            raise ValueError(
                f"X has {len(table.columns)} features, but anova_gpu is expecting "
                f"{len(self.features)} features as input"
            )
        return table

    def codes(self, table: Table, first_row: int = 0, warns: bool = False) -> list[Array]:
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
                codes.append(column.in_zone(feature.zone or "", feature.name).values)
            if warns and (doubt := feature.doubt(column, codes[-1])):
                warnings.warn(f"column {feature.name!r} {doubt}", stacklevel=7)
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
                placed = variable.position(move(codes[variable.column], backend), backend)
                angles[index] = angle(variable.basis, placed, backend.xp)

        workers = backend.workers() if len(codes[0]) > _MANY_ROWS else 1
        backend.map(fill, [indices[first::workers] for first in range(workers)])
        return Nodes(backend, angles, tuple(v.basis for v in self.variables) or ("cos",))

    def unknown(self, codes: Sequence[Array]) -> dict[int, np.ndarray]:
        """For the columns that have any, which rows hold a value that training never met."""
        found: dict[int, np.ndarray] = {}
        are_odd = any_rows(codes, lambda values, xp: xp.isnan(values))
        for column in {variable.column for variable in self.variables}:
            if not are_odd[column] and self.features[column].kind != CATEGORY:
                continue
            feature, values, home = self.features[column], codes[column], home_of(codes[column])
            with home.activate():
                rows = home.xp.isnan(values) & (not feature.knows_missing)
                if feature.kind == CATEGORY and not feature.knows_unseen:
                    rows |= values == UNSEEN
                if bool(rows.any()):
                    found[column] = move(rows, CPU)
        return found
