"""Columns of floats, in which numbers, dates and categories all travel."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, home_of, move
from anova_gpu.features import times
from anova_gpu.features.labels import label_of, number_of

NUMBER, DATE, CATEGORY = "number", "date", "category"
DURATION, CLOCK = "duration", "clock"  # units; both are in seconds
MAX_COLUMNS = 10_000


class Column(NamedTuple):
    """NaN is missing. Dates are seconds since 1970 by the clock; categories index `labels`."""

    kind: str
    values: Array
    labels: tuple[str, ...] = ()
    is_text: bool = False  # the labels came as plain text, which may spell numbers or dates
    zone: str = ""
    offsets: np.ndarray | None = None  # by which each row's clock is ahead of UTC
    unit: str = ""
    order: tuple[str, ...] = ()  # of an ordered categorical's labels

    def is_blank(self) -> bool:
        return bool(np.isnan(move(self.values, CPU)).all())

    def recoded(self, new_codes: Sequence[float] | np.ndarray) -> np.ndarray:
        """The values of a category, with `new_codes` for its labels."""
        return np.append(new_codes, np.nan).take(np.fmax(self.values, -1).astype(int))

    def take(self, rows: np.ndarray) -> "Column":
        """These rows on the host, with only the labels that they use, sorted."""
        home = home_of(self.values)
        with home.activate():
            values = home.to_host(self.values[home.asarray(rows)])
        offsets = None if self.offsets is None else self.offsets[rows]
        taken = self._replace(values=values, offsets=offsets)
        if self.kind != CATEGORY:
            return taken
        used = np.unique(values[~np.isnan(values)]).astype(int)
        texts = [self.labels[code] for code in used.tolist()]
        new_code = {label: index for index, label in enumerate(sorted(set(texts)))}
        codes = np.full(len(self.labels), np.nan)
        codes[used] = [new_code[text] for text in texts]
        return taken._replace(values=taken.recoded(codes), labels=tuple(new_code))

    def spelled(self) -> "Column | None":
        """The numbers, durations or dates that all the labels spell, if they do."""
        if dates := times.parse_dates(self.labels):
            return dated(self.recoded(dates[0]), self.recoded(dates[1]))
        if (numbers := times.parse_durations(self.labels)) is not None and self.labels:
            return Column(NUMBER, self.recoded(numbers), unit=CLOCK)
        try:
            numbers = np.array(self.labels, object).astype(float)
        except ValueError:
            return None
        return None if np.isinf(numbers).any() else Column(NUMBER, self.recoded(numbers))

    def as_kind(self, kind: str, name: str, first_row: int = 0) -> "Column":
        if kind == self.kind:
            return self
        if kind == CATEGORY:
            return labelled(move(self.values, CPU))
        if self.is_blank():
            return Column(kind, self.values)
        if self.kind != CATEGORY:
            raise ValueError(f"column {name!r} should hold {kind}s, not {self.kind}s; convert it")
        if not all(map(str.strip, self.labels)):  # an empty text is a gap, as in a file
            codes = [code if label.strip() else np.nan for code, label in enumerate(self.labels)]
            filled = self._replace(values=self.recoded(codes)).take(np.arange(len(self.values)))
            return filled.as_kind(kind, name, first_row)
        if (spelled := self.spelled()) and spelled.kind == kind:
            return spelled
        parsed = [_parse(label, kind) for label in self.labels]
        values = self.recoded([np.inf if value is None else value for value in parsed])
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise ValueError(
                f"column {name!r} should hold {kind}s, but row {first_row + row} has "
                f"{self.labels[int(self.values[row])]!r}; correct it or leave it empty"
            )
        return Column(kind, values)

    def in_zone(self, zone: str, name: str) -> "Column":
        """The same instants on that zone's clock. Without a zone, the clock is all there is."""
        if self.offsets is None or not zone or set(self.zone.split()) <= set(zone.split()):
            return self
        if " " in zone:
            if not set(times.zone_of_offsets(self.offsets).split()) <= set(zone.split()):
                raise ValueError(
                    f"column {name!r} is in the time zone {self.zone}, but training had the "
                    f"offsets {zone}; convert it to the zone of training"
                )
            return self
        instants = self.values - self.offsets
        moved = instants + times.offsets_in(zone, instants)
        return Column(DATE, np.where(np.isnan(self.offsets), self.values, moved), zone=zone)


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...] | None  # None unless one is text
    columns: list[Column]
    keys: tuple[str, ...] = ()  # a data frame's own, if none is text

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @property
    def titles(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{i}" for i in range(len(self.columns)))

    def take(self, rows: np.ndarray) -> "Table":
        """On the host."""
        numbers = [i for i, own in enumerate(self.columns) if own.kind == NUMBER]
        taken = {i: own.take(rows) for i, own in enumerate(self.columns) if own.kind != NUMBER}
        for home, places in _by_home([self.columns[i].values for i in numbers]).items():
            indices = [numbers[place] for place in places]
            with home.activate():
                found = home.columns.take([self.columns[index].values for index in indices], rows)
            for index, values in zip(indices, found, strict=True):
                taken[index] = self.columns[index]._replace(values=values)
        return replace(self, columns=[taken[index] for index in range(len(taken))])


class Ranges(NamedTuple):
    """By column. One without values has (inf, -inf)."""

    lows: np.ndarray
    highs: np.ndarray
    have_gaps: np.ndarray


def ranges_of(columns: Sequence[Array], weights: np.ndarray | None = None) -> Ranges:
    """Rows without weight do not count."""
    if all(type(own) is np.ndarray for own in columns):  # this spares a single row much of its time
        found = CPU.columns.ranges(columns, weights)
    else:
        found = np.empty((len(columns), 3))
        for home, indices in _by_home(columns).items():
            with home.activate():
                found[indices] = home.columns.ranges([columns[i] for i in indices], weights)
    return Ranges(found[:, 0], found[:, 1], found[:, 2] > 0)


def _by_home(columns: Sequence[Array]) -> dict[Backend, list[int]]:
    indices: dict[Backend, list[int]] = {}
    for index, values in enumerate(columns):
        indices.setdefault(home_of(values), []).append(index)
    return indices


def dated(clocks: np.ndarray, offsets: np.ndarray, zone: str = "") -> Column:
    """`offsets` are NaN where a date has no zone."""
    zone = zone or times.zone_of_offsets(offsets)
    return Column(DATE, clocks, zone=zone, offsets=offsets if zone else None)


def labelled(numbers: np.ndarray, is_missing: np.ndarray | None = None) -> Column:
    """Numbers of any type as labels, with all their digits."""
    present = (numbers == numbers) if is_missing is None else ~is_missing
    levels, places = np.unique(numbers[present], return_inverse=True)
    codes = np.full(len(numbers), np.nan)
    codes[present] = places
    labels = map(str, levels.tolist()) if levels.dtype.kind in "iu" else map(label_of, levels)
    return Column(CATEGORY, codes, tuple(labels))


def stack(parts: Sequence[Column]) -> Column:
    """Host columns of one kind and zone, end to end."""
    labels = sorted({label for part in parts for label in part.labels})
    if not labels:
        return Column(parts[0].kind, np.concatenate([part.values for part in parts]))
    code = {label: index for index, label in enumerate(labels)}
    values = [part.recoded([code[label] for label in part.labels]) for part in parts]
    return Column(CATEGORY, np.concatenate(values), tuple(labels))


def _parse(label: str, kind: str) -> float | None:
    try:
        if kind == DATE:
            local = datetime.datetime.fromisoformat(label.strip()).replace(tzinfo=datetime.UTC)
            return local.timestamp()
        return None if (number := number_of(label)) is None else float(number)
    except (OverflowError, ValueError):
        return None
