"""What the lines of a table have in common, and which lines are like that.

The table is the long run of like lines: those of its width, with values in the columns where it has
values. `heading` looks at the unlike lines above that run, and `extent` at those within and below.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from anova_gpu.tables.records import Width
from anova_gpu.tables.spellings import MISSING_MARKS, MISSING_WORDS, are_values

_WORD_WORTH = 0.01  # of a value, as a sign of data
_ABOVE_DATA = 10  # so many of the first lines may be titles and headers
_MARKS = ("#", "%")  # of comments, and of the headers of simulators


@dataclass(frozen=True)
class Kinds:
    """Masks (lines, fields). A cell that is neither is missing."""

    is_value: np.ndarray  # a number or a date
    is_word: np.ndarray

    @classmethod
    def of(cls, lines: Sequence[Sequence[str]], width: int, missing: Sequence[str]) -> "Kinds":
        cells = [cell for line in lines for cell in Width(width, 0).padded(line)]
        absent = {*MISSING_MARKS, *MISSING_WORDS, *map(str.lower, missing)}
        is_there = np.array([cell.lower() not in absent for cell in cells], bool)
        is_value = np.array(are_values(cells), bool)
        return cls(is_value.reshape(-1, width), (is_there & ~is_value).reshape(-1, width))


@dataclass(frozen=True)
class Shape:
    width: Width
    is_numeric: np.ndarray  # by field: it mostly holds values
    is_used: np.ndarray
    labels: frozenset[str]  # that its rows hold; a header has none of them

    @classmethod
    def of(cls, lines: Sequence[list[str]], missing: Sequence[str]) -> "Shape":
        """Take it from the lines of that width which holds the most data."""
        bare = [line for line in lines if not line[0].startswith(_MARKS)]
        bare = bare if len(bare) > 1 else list(lines)
        is_value, worth = iter(are_values([cell for line in bare for cell in line])), Counter[int]()
        for line in bare:
            worths = [1 if next(is_value) else _WORD_WORTH * bool(cell) for cell in line]
            worth[len(line)] += round(len(line) ** 0.5 * sum(worths) / _WORD_WORTH)
        usual = max(worth, key=lambda width: (worth[width], width))
        body = [line for line in bare if len(line) == usual]
        is_used = np.array([any(column) for column in zip(*body, strict=True)])
        body = body[min(len(body) // 2, _ABOVE_DATA) :]
        kinds = Kinds.of(body, usual, missing)
        is_numeric = kinds.is_value.sum(axis=0) > kinds.is_word.sum(axis=0)
        cells, is_text = np.array(body, object), kinds.is_word & ~is_numeric
        labels = set(cells[is_text & kinds.is_value.any(axis=1, keepdims=True)])
        labels |= {word for word, count in Counter(cells[is_text]).items() if count > 1}
        width = Width(usual, int(np.flatnonzero(is_used).max(initial=0)) + 1)
        return cls(width, is_numeric, is_used, frozenset(labels))

    def count(self, kinds: Kinds) -> tuple[np.ndarray, np.ndarray]:
        """Give each line's values and words, in the columns of values."""
        return kinds.is_value @ self.is_numeric.astype(int), kinds.is_word @ self.is_numeric.astype(
            int
        )
