"""The axes of a table: what each one reads, and how it divides that into cells."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import plain_number
from anova_gpu.features.columns import CLOCK, DATE, DURATION, Column
from anova_gpu.features.cycles import Cycle
from anova_gpu.features.labels import UNSEEN, twin_of

EPOCH = datetime.datetime(1970, 1, 1)
_LONGEST_DURATION = 1e13  # seconds; Python's own type ends a little later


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
    unit: str = ""  # likewise; format 1 lacks it and the next
    ignores_padding: bool = False  # of labels; and a blank one that it does not know is a gap

    @property
    def has_dates(self) -> bool:
        return self.kind == DATE and self.cycle is None

    @property
    def has_durations(self) -> bool:
        """Whether it holds those or times of day, in seconds."""
        return self.unit in (DURATION, CLOCK) and self.cycle is None

    def forms(self, value: float) -> tuple[float, ...]:
        """Give an edge or a code, and any other form that it has in another precision."""
        twin = None if self.kind == DATE or self.cycle else twin_of(value)
        return (value,) if twin is None else (value, twin)

    def text(self, value: float) -> str:
        if self.has_dates:
            return str(EPOCH + datetime.timedelta(seconds=value)).removesuffix(" 00:00:00")
        if self.has_durations and abs(value) < _LONGEST_DURATION:
            return "-" * int(value < 0) + str(datetime.timedelta(seconds=abs(value)))
        return plain_number(value, 15)


@dataclass(frozen=True)
class Bands:
    """An axis of numbers. Its cells are the bands, then the special codes, then the gaps.

    A band runs from its edge up to, but without, the next one. The first has no edge. A value
    that is an edge or a code in float32, or the decimal that one of those stands for, counts as it.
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
        for value, cell in self.exact_cells().items():
            cells[column.values == value] = cell
        cells[np.isnan(column.values)] = len(self) - 1
        return cells

    def exact_cells(self) -> dict[float, int]:
        """Give the values whose cells the edges alone do not tell."""
        found: dict[float, int] = {}
        for band, edge in enumerate(self.edges, 1):
            found |= {
                form: band
                for form in self.input.forms(edge)
                if form < edge and form not in self.edges
            }
        for cell, code in enumerate(self.codes, self.n_ordered):
            found |= dict.fromkeys(self.input.forms(code), cell)
        return found | {code: cell for cell, code in enumerate(self.codes, self.n_ordered)}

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


Axis = Bands | Labels
