"""The axes of a table: what each one reads, and how it divides that into cells."""

import datetime
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import plain_number
from anova_gpu.features.columns import DATE, Column
from anova_gpu.features.labels import UNSEEN, Matcher, label_of, number_of

EPOCH = datetime.datetime(1970, 1, 1)


class Cycle(NamedTuple):
    """A period in the column's own units, which for dates are seconds."""

    period: float
    origin: float = 0.0
    unit: float = 1.0  # of the phase

    def phases(self, values: np.ndarray) -> np.ndarray:
        """Place the values within the cycle. SQL and ONNX take the same steps, and round alike."""
        shifted = values - self.origin
        return (shifted - np.floor(shifted / self.period) * self.period) / self.unit


@dataclass(frozen=True)
class Input:
    """A column; or a cycle of one, such as a date's day of the week."""

    name: str
    column: str
    kind: str  # of the column
    zone: str = ""
    cycle: Cycle | None = None
    is_flag: bool = False  # it held only 0 and 1, so a database may keep it as a boolean
    rare_share: float = 0.0  # see `Feature`

    @property
    def has_dates(self) -> bool:
        return self.kind == DATE and self.cycle is None

    def text(self, value: float) -> str:
        if self.has_dates:
            return str(EPOCH + datetime.timedelta(seconds=value)).removesuffix(" 00:00:00")
        return plain_number(value, 15)


@dataclass(frozen=True)
class Bands:
    """An axis of numbers. Its cells are the bands, then the special codes, then the gaps.

    A band runs from its edge up to, but without, the next one. The first has no edge.
    """

    input: Input
    edges: tuple[float, ...]
    codes: tuple[float, ...] = ()

    def __len__(self) -> int:
        return self.n_ordered + len(self.codes) + 1

    @property
    def n_ordered(self) -> int:
        return len(self.edges) + 1

    def cells(self, column: Column) -> np.ndarray:
        cells = np.asarray(np.searchsorted(self.edges, column.values, "right"))
        for number, code in enumerate(self.codes):
            cells[column.values == code] = self.n_ordered + number
        cells[np.isnan(column.values)] = len(self) - 1
        return cells

    def merge(self, starts: np.ndarray) -> "Bands":
        """Merge each band into the one before it, unless it is among the `starts`."""
        return replace(self, edges=tuple(self.edges[start - 1] for start in starts[1:]))

    def titles(self) -> list[str]:
        edges, codes = (list(map(self.input.text, numbers)) for numbers in (self.edges, self.codes))
        lowest = f"below {edges[0]}" if edges else "any"
        return [
            lowest,
            *(f"from {e}" for e in edges),
            *(f"exactly {c}" for c in codes),
            "(missing)",
        ]


@dataclass(frozen=True)
class Labels:
    """An axis of labels. Its cells are their groups, then all other labels, then the gaps."""

    input: Input
    groups: tuple[tuple[str, ...], ...]

    def __len__(self) -> int:
        return self.n_ordered + 2

    @property
    def n_ordered(self) -> int:
        return len(self.groups)

    def cells(self, column: Column) -> np.ndarray:
        """Find each row's cell. The column's values are indices into its labels, or `UNSEEN`."""
        other, missing = self.n_ordered, self.n_ordered + 1
        cell_of = {label: cell for cell, group in enumerate(self.groups) for label in group}
        lookup = np.array([*(cell_of.get(label, other) for label in column.labels), missing, other])
        return lookup[np.nan_to_num(column.values, nan=UNSEEN - 1).astype(int)]

    def merge(self, starts: np.ndarray) -> "Labels":
        spans = zip(starts, [*starts[1:], None], strict=True) if self.groups else ()
        groups = ([label for group in self.groups[a:b] for label in group] for a, b in spans)
        return replace(self, groups=tuple(tuple(sorted(group)) for group in groups))

    def titles(self) -> list[str]:
        named = (group[0] if len(group) == 1 else listed(group, 3) for group in self.groups)
        return [*named, "(other)", "(missing)"]

    def spelled_groups(self) -> list[list[str]]:
        """List the groups with the texts that a database makes of a number or a truth value."""
        labels = [label for group in self.groups for label in group]
        cells = [cell for cell, group in enumerate(self.groups) for _ in group]
        texts = list(dict.fromkeys(text for label in labels for text in _spellings(label)))
        groups: list[list[str]] = [[] for _ in self.groups]
        for text, place in zip(texts, Matcher(labels)(texts), strict=True):
            if place != UNSEEN:
                groups[cells[int(place)]].append(text)
        return groups


Axis = Bands | Labels


def _spellings(label: str) -> list[str]:
    if (number := number_of(label)) is None or not abs(number) < 2**53:
        return [label]
    truths = [str(number == 1), str(number == 1).lower()] if number in (0, 1) else []
    return [label, label_of(float(number)), repr(float(number)), *truths]
