"""The forms in which a label may reach a scorecard: padded, or as a number of any type.

The library, SQL and ONNX all take their matches from here, so they agree.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from anova_gpu.features.columns import CATEGORY, Column
from anova_gpu.features.encoder import Feature
from anova_gpu.features.labels import UNSEEN, Matcher, label_of, number_of
from anova_gpu.scorecard.card_axes import Labels

_EXACT_WHOLE = 2**53  # larger whole numbers are matched by their digits alone
_TEXTS_OF_NAN = ("nan", "NaN")
_TRUTHS: dict[float, tuple[str, ...]] = {
    0: ("false", "False", "FALSE"),
    1: ("true", "True", "TRUE"),
}
_DECIMAL_PLACES = range(1, 7)  # of the texts that ONNX knows

Form = TypeVar("Form", str, float)


class PaddedMatcher(Matcher):
    """Failing an exact match, it leaves out the spaces around both sides. A blank is then a gap."""

    def __init__(self, known: Sequence[str]) -> None:
        super().__init__(known)
        trimmed = {label.strip(" "): place for place, label in enumerate(known)}
        self._trimmed: dict[str, float] = {"": math.nan, **trimmed, **self._places}

    def __call__(self, given: Sequence[str]) -> list[float]:
        return [
            place if label in self._places else self._trimmed.get(label.strip(" "), place)
            for label, place in zip(given, super().__call__(given), strict=True)
        ]


class PaddedFeature(Feature):
    @cached_property
    def codes_of(self) -> Matcher:
        return PaddedMatcher(self.labels)


@dataclass(frozen=True)
class LabelForms:
    """Each maps to the place of a label among the feature's, or to NaN for a gap."""

    feature: Feature

    @cached_property
    def texts(self) -> dict[str, float]:
        """Those that an engine cannot match as one of the `numbers`."""
        labels = self.feature.labels
        texts = [*labels, *(label.strip(" ") for label in labels), ""]
        texts += [text for number in self.numbers for text in _TRUTHS.get(number, ())]
        found = self._known(texts)
        if self.are_all_numbers:
            found = dict.fromkeys(_TEXTS_OF_NAN, math.nan) | found
        return {
            text: place
            for text, place in found.items()
            if not (_is_plain_number(text) and self.numbers.get(float(text)) == place)
        }

    @cached_property
    def numbers(self) -> dict[float, float]:
        """In float64, in float32, and as an engine prints that."""
        spelled = map(number_of, self.feature.labels)
        known = [number for number in spelled if number is not None and _fits_double(number)]
        exact = self._known(list(map(label_of, map(float, known))))
        found = {float(text): place for text, place in exact.items()}
        with np.errstate(over="ignore", under="ignore"):
            singles = np.array([number for number in found if number % 1], np.float32)
        for single, place in zip(
            singles, self.feature.codes_of(list(map(label_of, singles))), strict=True
        ):
            if place != UNSEEN and single % 1:
                found.setdefault(float(single), place)
                found.setdefault(float(str(single)), place)
        return found

    @property
    def are_all_numbers(self) -> bool:
        return all(number_of(label) is not None for label in self.feature.labels)

    def spellings(self) -> dict[str, float]:
        """Give all as texts, for an engine that cannot parse a number."""
        found: dict[str, float] = {}
        for number, place in self.numbers.items():
            fixed = (f"{number:.{places}f}" for places in _DECIMAL_PLACES)
            texts = [label_of(number), repr(number), *(t for t in fixed if float(t) == number)]
            found |= dict.fromkeys(texts, place)
        return found | self.texts | self._known(self.feature.labels)

    def cells(self, axis: Labels, places: Mapping[Form, float]) -> dict[Form, int]:
        """Turn the places of some forms into their cells on this axis."""
        column = Column(CATEGORY, np.array([*places.values()], float), self.feature.labels)
        return dict(zip(places, axis.cells(column).tolist(), strict=True))

    def _known(self, texts: Sequence[str]) -> dict[str, float]:
        pairs = zip(texts, self.feature.codes_of(texts), strict=True)
        return {text: place for text, place in pairs if place != UNSEEN}


def _fits_double(number: float) -> bool:
    return abs(number) < (_EXACT_WHOLE if isinstance(number, int) else math.inf)


def _is_plain_number(text: str) -> bool:
    """Whether every engine reads it as a number, and rounds it alike."""
    digits = text.removeprefix("-").replace(".", "", 1)
    return digits.isascii() and digits.isdecimal() and len(digits) <= 15
