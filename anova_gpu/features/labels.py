"""The identity of a label: its text, and which other spellings mean the same one."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

UNSEEN = -1.0
MAX_LABELS = 1_000_000  # of a column that get a level of their own; rarer ones share one
_LARGEST_SINGLE, _SINGLE_DIGITS = 1e38, 7  # of a float32
_ESCAPED_BYTE = re.compile(rb"\\x([89a-f][0-9a-f])")
_TRUTH_VALUES = {"true": 1, "false": 0}


def label_of(value: Any) -> str:
    """1, 1.0 and True are one label. A float too large to be an exact count stays a float."""
    if isinstance(value, float | np.floating | bool | np.bool_):
        is_exact = abs(float(value)) < (2**24 if isinstance(value, np.float32) else 2**53)
        return str(int(value)) if is_exact and float(value).is_integer() else repr(float(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def number_of(label: str) -> float | None:
    """A whole number comes as an int, with all its digits."""
    for convert in (int, float):
        try:
            return convert(label)
        except ValueError:
            continue
    return _TRUTH_VALUES.get(label.lower())


def twin_of(number: float) -> float | None:
    """Give a short decimal's value in float32, or the short decimal that a float32 stands for."""
    if not abs(number) < _LARGEST_SINGLE:
        return None
    single = float(np.float32(number))
    decimal = float(str(np.float32(number)))  # the shortest that gives it
    is_short = decimal == float(f"{decimal:.{_SINGLE_DIGITS}g}")
    if decimal == single or not is_short or number not in (single, decimal):
        return None
    return single if number == decimal else decimal


class Matcher:
    """A reader may have taken "020" for the number 20, and a cast may have rounded either side."""

    def __init__(self, known: Sequence[str]) -> None:
        self._places = dict(zip(known, range(len(known)), strict=True))

    def __call__(self, given: Sequence[str]) -> list[float]:
        """Indices of the known labels, or `UNSEEN`."""
        places = self._places
        return [places[label] if label in places else self._as_number(label) for label in given]

    def _as_number(self, label: str) -> float:
        if (number := number_of(label)) is None:
            return self._places.get(_as_once_decoded(label), UNSEEN) if "\\x" in label else UNSEEN
        if number in self._numbers:
            return self._numbers[number]
        return max(rounding.find(number) for rounding in self._roundings)

    @cached_property
    def _numbers(self) -> dict[float, int]:
        numbers = enumerate(map(number_of, self._places))
        return {number: place for place, number in numbers if number is not None}

    @cached_property
    def _roundings(self) -> list["_Rounding"]:
        return [_Rounding(self._numbers, precision) for precision in (np.float64, np.float32)]


def _as_once_decoded(label: str) -> str:
    """Up to format 4, a model has one mark for all bytes that are not UTF-8."""
    raw = _ESCAPED_BYTE.sub(
        lambda found: bytes.fromhex(found[1].decode()), label.encode(errors="replace")
    )
    return raw.decode(errors="replace")


class _Rounding:
    """Matches numbers of which one side has been through this floating-point type."""

    def __init__(self, known: dict[float, int], precision: Any) -> None:
        self._precision, self._largest = precision, float(np.finfo(precision).max)
        self._places: dict[float, float] = {}
        for number, place in known.items():
            rounded = self._round(number)
            self._places[rounded] = UNSEEN if rounded in self._places else place
        self._are_rounded = self._places.keys() == known.keys()

    def find(self, number: float) -> float:
        rounded = self._round(number)
        if isinstance(number, int):  # neighbouring ids must not pass for each other in float32
            is_possible = self._are_rounded and self._precision is np.float64
        else:
            is_possible = self._are_rounded or rounded == number
        return self._places.get(rounded, UNSEEN) if is_possible else UNSEEN

    def _round(self, number: float) -> float:
        return float(self._precision(number)) if abs(number) <= self._largest else number
