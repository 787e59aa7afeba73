"""The fitted way from a table to nodes: what each column is, and the variables made of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, home_of, move, move_together
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY, DATE, Column, Table, ranges_of
from anova_gpu.features.frames import as_tabular, has_text_names, read_table, with_blanks
from anova_gpu.features.labels import UNSEEN, Matcher
from anova_gpu.features.times import DAY
from anova_gpu.partitions.collection import Uploads
from anova_gpu.series.bases import LEVELS, WAVES, angle
from anova_gpu.series.column_maps import Piecewise
from anova_gpu.transform.nodes import Nodes

VALUE, PRESENCE, WEEKDAY, CYCLE = "value", "presence", "weekday", "cycle"
STEP, LABEL = "step", "label"
LABEL_OFFSET = 2  # levels 0 and 1 are those of gaps and of rare labels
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
    unit: str = ""  # for pictures, as is the labels' own order
    order: tuple[str, ...] = ()
    codes: tuple[float, ...] = ()  # special values such as -999, which `low` and `high` leave out
    unmet_codes: tuple[float, ...] = ()  # that the user names, but no training row holds

    def is_outside(self, codes: np.ndarray) -> np.ndarray:
        """Of what training has met."""
        if self.kind == CATEGORY:
            return codes == UNSEEN
        return ((codes < self.low) | (codes > self.high)) & ~np.isin(codes, self.codes)

    @cached_property
    def apart(self) -> np.ndarray:
        """Special codes and gaps, which lie off the curve of a number or a date."""
        has_gaps = self.knows_missing and self.kind != CATEGORY
        return np.array([*self.codes, *[np.nan] * has_gaps])

    def code_text(self, code: float) -> str:
        if self.kind == DATE:
            return np.datetime_as_string(np.datetime64(round(code), "s"), "auto")
        return f"{code:.15g}"

    def without_codes(self, values: Array, xp: ModuleType) -> Array:
        """Turn the special values into gaps."""
        for code in (*self.codes, *self.unmet_codes):
            values = xp.where(values == code, np.nan, values)
        return values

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
    has_codes: bool = False  # its labels are the special values of a number

    @property
    def basis(self) -> str:
        return {CYCLE: WAVES, LABEL: LEVELS}.get(self.part, "cos")

    @property
    def has_point_values(self) -> bool:
        """Whether its labels are the repeated plain values of a number."""
        return self.part == LABEL and bool(self.knots) and not self.has_codes

    @property
    def marks_absence(self) -> bool:
        """Whether it tells where its column has no plain value, but a gap or a code."""
        return self.part == PRESENCE or self.has_codes

    def position(self, values: Array, home: Backend) -> Array:
        if self.part == CYCLE:
            return home.xp.where(home.xp.isnan(values), self.fill, values / self.knots[0])
        return home.columns.mapped([self.argument(values, home.xp)], [self._map])[0]

    def argument(self, values: Array, xp: ModuleType) -> Array:
        """What its map takes."""
        return xp.floor(values / DAY) % 7 if self.part == WEEKDAY else values

    @cached_property
    def angle_map(self) -> Piecewise | None:
        """A cycle has none."""
        if self.part == CYCLE:
            return None
        return self._map if self.part == LABEL else self._map.times(math.pi)

    @cached_property
    def _map(self) -> Piecewise:
        if self.part == PRESENCE:
            return Piecewise.steps([0], self.positions[:1], self.positions[1])
        if self.part == STEP:
            middles = (np.arange(len(self.knots) + 1) + 0.5) / (len(self.knots) + 1)
            return Piecewise.steps([-np.inf, *self.knots], middles, self.fill)
        if self.part == LABEL and self.knots:  # any other number has no level of its own
            points, levels = np.sort(self.knots), np.argsort(self.knots)
            return Piecewise.at_points(points, levels, self.fill, self.fill)
        if self.part == LABEL:
            return Piecewise(np.full(1, -1.0 * LABEL_OFFSET), np.zeros(1), np.ones(1), self.fill)
        return Piecewise.through(self.knots, np.clip(self.positions, 0, 1), self.fill)


@dataclass(frozen=True)
class Encoder:
    features: tuple[Feature, ...]
    variables: tuple[Variable, ...]  # in the order of their columns
    is_named: bool
    keys: tuple[str, ...] = ()  # of the training frame's columns, if none was text

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @cached_property
    def point_values(self) -> dict[int, tuple[float, ...]]:
        """By column, the plain values that have effects of their own."""
        return {v.column: v.knots for v in self.variables if v.has_point_values}

    @property
    def needed_names(self) -> list[str] | None:
        """The columns to read of a file; None for all."""
        return self.names if self.is_named else None

    def read(
        self,
        X: Any,
        first_row: int = 0,
        *,
        warns: bool = False,
        backend: Backend = CPU,
        uploads: Uploads | None = None,
    ) -> list[Array]:
        return self.codes(self.table(X, first_row, backend, uploads), first_row, warns=warns)

    def table(
        self, X: Any, first_row: int = 0, backend: Backend = CPU, uploads: Uploads | None = None
    ) -> Table:
        only = self.names if self.is_named else () if has_text_names(X) else self.keys
        labelled = {i for i, feature in enumerate(self.features) if feature.kind == CATEGORY}
        empty = [i for i, feature in enumerate(self.features) if math.isnan(feature.low)]
        if empty and not (self.is_named or has_text_names(X)):  # they may have been ignored
            X = as_tabular(X)
            X = with_blanks(X, empty) if X.shape[1] == len(self.features) else X
        table = read_table(X, first_row, only, lambda _: labelled, backend, uploads)
        if len(table.columns) != len(self.features):
            raise ValueError(
                f"X has {len(table.columns)} features, but anova_gpu is expecting "
                f"{len(self.features)} features as input"
            )
        return table

    def codes(self, table: Table, first_row: int = 0, *, warns: bool = False) -> list[Array]:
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
                warn(f"column {feature.name!r} {doubt}")
        return codes

    def nodes(
        self,
        codes: Sequence[Array],
        backend: Backend,
        used: Sequence[int] | None = None,
        precision: Any = float,
    ) -> Nodes:
        """Variables other than the `used` ones are left at 0. Call with the backend active."""
        indices = range(len(self.variables)) if used is None else used
        if not indices:  # it still needs a row of angles to know its number of nodes
            angles = backend.xp.zeros((max(1, len(self.variables)), len(codes[0])), precision)
            return Nodes(backend, angles, self.bases)
        chosen = {index: self.variables[index] for index in indices}
        columns = {variable.column: codes[variable.column] for variable in chosen.values()}
        placed = dict(zip(columns, move_together(list(columns.values()), backend), strict=True))
        arguments = [placed[min(columns)]] * len(self.variables)  # without a map, any will do
        maps: list[Piecewise | None] = [None] * len(self.variables)
        for index, variable in chosen.items():
            arguments[index] = variable.argument(placed[variable.column], backend.xp)
            maps[index] = variable.angle_map
        angles = backend.columns.mapped(arguments, maps, precision)
        for index, variable in chosen.items():
            if variable.part == CYCLE:
                turns = variable.position(arguments[index], backend)
                angles[index] = angle(WAVES, turns, backend.xp)
        return Nodes(backend, angles, self.bases)

    @cached_property
    def bases(self) -> tuple[str, ...]:
        return tuple(variable.basis for variable in self.variables) or ("cos",)

    def unknown(
        self, codes: Sequence[Array], have_gaps: np.ndarray | None = None
    ) -> dict[int, np.ndarray]:
        """For the columns that have any, which rows hold a value that training never met."""
        found: dict[int, np.ndarray] = {}
        have_gaps = ranges_of(codes).have_gaps if have_gaps is None else have_gaps
        for column in {variable.column for variable in self.variables}:
            feature = self.features[column]
            if not (have_gaps[column] or feature.kind == CATEGORY or feature.unmet_codes):
                continue
            values, home = codes[column], home_of(codes[column])
            with home.activate():
                rows = home.xp.isnan(values) & (not feature.knows_missing)
                for code in feature.unmet_codes:
                    rows |= values == code
                if feature.kind == CATEGORY and not feature.knows_unseen:
                    rows |= values == UNSEEN
                if bool(rows.any()):
                    found[column] = move(rows, CPU)
        return found


def columns_of(term: tuple[int, ...], variables: Sequence[Variable]) -> tuple[int, ...]:
    """The columns that a term's variables were made from."""
    return tuple(dict.fromkeys(variables[v].column for v in term))
