"""The identity of a label: its text, and which other spellings mean the same one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

UNSEEN = -1.0
_TRUTH_VALUES = {"true": 1, "false": 0}


def label_of(value: Any) -> str:
    """1, 1.0 and True are one label. A float too large to be an exact count stays a float."""
    if isinstance(value, float | np.floating | bool | np.bool_):
        is_exact = abs(float(value)) < (2**24 if isinstance(value, np.float32) else 2**53)
        return str(int(value)) if is_exact and float(value).is_integer() else repr(float(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def number_of(label: str) -> float | None:
    """A whole number comes as an int, with all its digits."""
    for convert in (int, float):
        try:
            return convert(label)
        except ValueError:
            continue
    return _TRUTH_VALUES.get(label.lower())


def match_labels(given: Sequence[str], known: Sequence[str]) -> list[float]:
    """Indices into `known`, or `UNSEEN`.

    A reader may have taken "020" for the number 20, and a cast may have rounded either side.
    """
    places = {label: index for index, label in enumerate(known)}
    if places.keys() >= set(given):
        return [places[label] for label in given]
    numbers = {n: place for place, n in enumerate(map(number_of, known)) if n is not None}
    roundings = [_Rounding(numbers, precision) for precision in (np.float64, np.float32)]

    def find(number: float | None) -> float:
        if number is None or number in numbers:
            return UNSEEN if number is None else numbers[number]
        return max(rounding.find(number) for rounding in roundings)

    return [places[s] if s in places else find(number_of(s) if numbers else None) for s in given]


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
