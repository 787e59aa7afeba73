"""Columns of floats, in which numbers, dates and categories all travel."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, Array, home_of, move

NUMBER, DATE, CATEGORY = "number", "date", "category"
MAX_COLUMNS = 10_000
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}


class Column(NamedTuple):
    """NaN is missing. Dates are seconds since 1970; categories are indices into `labels`."""

    kind: str
    values: Array
    labels: tuple[str, ...] = ()

    def is_blank(self) -> bool:
        return bool(np.isnan(move(self.values, CPU)).all())

    def recoded(self, new_codes: Sequence[float]) -> np.ndarray:
        """The values of a category, with `new_codes` for its labels."""
        return np.append(new_codes, np.nan)[np.nan_to_num(self.values, nan=-1).astype(int)]

    def as_kind(self, kind: str, name: str, first_row: int = 0) -> "Column":
        if kind == self.kind:
            return self
        if kind == CATEGORY:
            levels, codes = np.unique(values := move(self.values, CPU), return_inverse=True)
            labels = tuple(map(label_of, levels[~np.isnan(levels)].tolist()))
            return Column(kind, np.where(np.isnan(values), np.nan, codes), labels)
        if self.kind == CATEGORY:
            parsed = [parse_label(label, kind) for label in self.labels]
            values = self.recoded([np.inf if value is None else value for value in parsed])
            if np.isinf(values).any():
                row = int(np.isinf(values).argmax())
                raise ValueError(
                    f"column {name!r} should hold {kind}s, but row {first_row + row} has "
                    f"{self.labels[int(self.values[row])]!r}; correct it or leave it empty"
                )
            return Column(kind, values)
        if not self.is_blank():
            raise ValueError(f"column {name!r} should hold {kind}s, not {self.kind}s; convert it")
        return Column(kind, self.values)


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...] | None  # None unless all are text
    columns: list[Column]

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @property
    def titles(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{i}" for i in range(len(self.columns)))

    def take(self, rows: np.ndarray) -> "Table":
        """These rows on the host, with only the labels that they use, sorted."""
        return Table(self.names, [_taken(column, rows) for column in self.columns])


def stack(parts: Sequence[Column]) -> Column:
    """Host columns of one kind, end to end."""
    labels = sorted({label for part in parts for label in part.labels})
    if not labels:
        return Column(parts[0].kind, np.concatenate([part.values for part in parts]))
    code = {label: index for index, label in enumerate(labels)}
    values = [part.recoded([code[label] for label in part.labels]) for part in parts]
    return Column(CATEGORY, np.concatenate(values), tuple(labels))


def label_of(value: Any) -> str:
    """1, 1.0 and True are one category."""
    if isinstance(value, float | np.floating | bool | np.bool_) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _taken(column: Column, rows: np.ndarray) -> Column:
    home = home_of(column.values)
    with home.activate():
        values = home.to_host(column.values[home.asarray(rows)])
    if column.kind != CATEGORY:
        return Column(column.kind, values)
    used = np.unique(values[~np.isnan(values)]).astype(int).tolist()
    labels = sorted({column.labels[code] for code in used})
    new_code = {label: index for index, label in enumerate(labels)}
    codes = [new_code.get(label, np.nan) for label in column.labels]
    return Column(CATEGORY, column._replace(values=values).recoded(codes), tuple(labels))


def parse_label(label: str, kind: str) -> float | None:
    try:
        if kind == DATE:
            local = datetime.datetime.fromisoformat(label.strip()).replace(tzinfo=datetime.UTC)
            return local.timestamp()
        return _TRUTH_VALUES[label.lower()] if label.lower() in _TRUTH_VALUES else float(label)
    except ValueError:
        return None
