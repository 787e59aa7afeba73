"""Checks of plain arguments, with messages that name the argument and the cure."""

import difflib
import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any


def whole_number(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number = int(value)
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    if maximum is not None and number > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {number:,}")
    return number


def real_number(name: str, value: Any, minimum: float = 0, maximum: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    if number < minimum:
        rule = "must not be negative" if minimum == 0 else f"must be at least {minimum:g}"
        raise ValueError(f"{name} {rule}, got {number:g}")
    if number > maximum:
        raise ValueError(f"{name} must be at most {maximum:g}, got {number:g}")
    return number


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def require_columns(wanted: Sequence[Any], present: Sequence[Any]) -> None:
    known = set(present)
    if missing := [name for name in wanted if name not in known]:
        others = sorted(map(str, known - set(wanted)), key=_likeness_to(str(missing[0])))
        raise ValueError(
            f"there is no column {listed(missing)}"
            + (f"; the table has {listed(others)} instead" if others else "")
            + "; check the names"
        )


def column_indices(name: str, columns: Iterable[Any], titles: Sequence[str]) -> list[int]:
    """Columns that an argument gives by name or by position."""
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        raise TypeError(f"{name} must list columns by name or position, as in [{columns!r}]")
    columns = list(columns)
    try:
        require_columns([column for column in columns if isinstance(column, str)], titles)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return [
        titles.index(c)
        if isinstance(c, str)
        else whole_number(f"a column in {name}", c, 0, len(titles) - 1)
        for c in columns
    ]


def listed(names: Sequence[Any], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def _likeness_to(name: str) -> Callable[[str], tuple[float, str]]:
    return lambda other: (-difflib.SequenceMatcher(None, name, other).ratio(), other)


def chance(name: str, value: Any) -> float:
    if not 0 < (number := real_number(name, value, -math.inf)) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, as 0.9 does; got {number:g}")
    return number
