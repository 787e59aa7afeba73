"""Finds where a file's data begin, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.tables.options import ReadOptions, tidy, without_mark
from anova_gpu.tables.records import COMMENT, Record
from anova_gpu.tables.spellings import MISSING_MARKS, MISSING_WORDS, SPACES, are_values

_BODY_RECORDS = 60  # the last ones of the head, which show what the rows of data look like
_UNIT = re.compile(r"[(\[].*[)\]]|.{0,5}|\S{0,12}[/°%²³^]\S{0,8}")
_SURE_UNIT = re.compile(r"[(\[].*[)\]]|[-–—=]+|\S{0,12}[/°%²³^]\S{0,8}")
_LONGEST_UNIT = 24
_DASHES = re.compile(r"[(\[]?[-–—=+ ]*[)\]]?")
_MOST_SUBHEADINGS = 4
_IMPORT_ID = re.compile(r"""\{['"]ImportId['"]""")  # the last header line of Qualtrics
_MARKS = ("#", "%")  # of comments, and of the headers of simulators


class Heading(NamedTuple):
    names: list[str]  # empty for a column that the header leaves unnamed
    has_header: bool
    first_line: int  # of the data
    starts_with_value: bool  # as the rows do, so that a comment cannot pass for one


class NoRowsError(ValueError):
    def __init__(self, message: str, columns: list[str]) -> None:
        super().__init__(message)
        self.columns = columns


def find_heading(
    head: list[Record], where: Callable[[int], str], is_aligned: bool, options: ReadOptions
) -> Heading:
    """`head` is the file's first records."""
    records = [(line, [cell.strip(SPACES) for cell in cells]) for line, cells in head]
    records = [record for record in records if any(record[1])]
    if not records:
        raise ValueError(f"{where(1)}: the file has no rows")
    bare = [record for record in records if not record[1][0].startswith(_MARKS)] or records
    last = bare[max(len(bare) - _BODY_RECORDS, min(max(1, len(bare) // 3), len(bare) - 1)) :]
    widths = Counter(len(cells) for _, cells in last)
    width = max(widths, key=lambda width: (widths[width], width))
    grid = np.array([[*cells, *[""] * width][:width] for _, cells in records], object)
    absent = {*MISSING_MARKS, *MISSING_WORDS, *map(str.lower, options.missing)}
    is_value = np.reshape(are_values(grid.ravel().tolist()), grid.shape)
    is_word = ~is_value & np.vectorize(lambda cell: cell.lower() not in absent, [bool])(grid)
    body = slice(len(records) - max(1, min(len(last), (len(bare) + 1) // 2)), None)
    is_numeric = is_value[body].sum(axis=0) > is_word[body].sum(axis=0)
    is_used = (grid[body] != "").any(axis=0)
    n_used = int(is_used.sum())

    def is_full(index: int) -> bool:
        cells = records[index][1]
        fits = len(cells) >= min(width - 1, n_used) and not any(cells[width:])
        return fits and sum(map(bool, cells)) > 0.6 * n_used

    def words(index: int) -> float:
        """The share of the numeric columns in which the record has a word."""
        return float(is_word[index, is_numeric].mean()) if is_numeric.any() else 1.0

    def is_subheading(index: int) -> bool:
        """Units, questions or dashes: no value, and nothing that the rows hold elsewhere."""
        if index + 1 >= len(records) or is_value[index].sum() > (grid[index] == "1").sum():
            return False
        cells, words = grid[index], grid[index, is_numeric & is_word[index]]
        if all(map(_DASHES.fullmatch, cells)) or COMMENT.match(cells[0]):
            return True
        below = grid[index + 1 + _MOST_SUBHEADINGS * (index + 2 * _MOST_SUBHEADINGS < len(grid)) :]
        recurs = (below == cells).any(axis=0) & is_word[index]
        if recurs.any() or not is_value[index + 1 : index + 1 + _MOST_SUBHEADINGS].any():
            return False
        is_short = max(map(len, cells)) <= _LONGEST_UNIT
        is_unit = len(words) == 1 and is_short and bool(_UNIT.fullmatch(words[0]))
        repeats_name = any(cells[is_numeric] == grid[index - 1, is_numeric]) and len(words) > 0
        return len(words) > 1 or is_unit or repeats_name or any(map(_IMPORT_ID.match, cells))

    def is_title(index: int) -> bool:
        """Of two lines of words above the numbers, the first is one unless it names more."""
        cells, below = records[index][1], index + 1
        if max(len(cells), len(records[below][1])) < width:
            return True
        is_comment = bool(COMMENT.match(cells[0]))
        if not (is_numeric.any() and is_full(below)) or is_comment:
            is_header = len(cells) == width and _look_like_units(records[below][1])
            return bool(is_numeric.any()) and words(below) > 0.5 and is_comment and not is_header
        if words(below) <= 0.5:
            return False
        n_names, n_below = (len(set(grid[own]) - {""}) for own in (index, below))
        is_whole = len(cells) == width and n_names >= min(n_below + 1, n_used)
        return not (is_whole and words(index) > 0.5)

    def is_completed_below(index: int) -> bool:
        """It names the columns that the next line leaves unnamed, as in a survey's two lines."""
        if index + 2 >= len(records) or is_value[index : index + 2].any() or not is_numeric.any():
            return False
        is_named, is_gap = grid[index] != "", is_used & (grid[index + 1] == "")
        return bool(is_named.sum() > 1 and is_gap.any() and is_named[is_gap].all())

    limit = 1 if options.skip is not None else len(records)
    first = next((i for i in range(limit) if is_full(i) or is_completed_below(i)), 0)
    while first + 1 < limit and is_title(first) and not is_completed_below(first):
        first += 1

    line, cells = records[first]
    has_header = options.header
    if has_header is None:
        asked = {
            tidy(name).casefold()
            for name in options.named
            if not name.lstrip("-").isdigit() or abs(int(name)) > width
        }
        is_counting = (
            width > 2
            and cells == list(map(str, range(width)))
            and not all(c.isdigit() for c in grid[-1])
        )
        has_header = (
            words(first) >= 0.5 or is_counting or any(tidy(c).casefold() in asked for c in cells)
        )
        if not has_header and words(first) > 0:
            raise ValueError(
                f"{where(line)}: this could be the header or a row of data; say --header or "
                "--no-header"
            )
    if not has_header:  # its first rows may be sparse, but they hold values
        first = next(
            (i for i in range(first) if len(records[i][1]) == width and is_value[i].any()), first
        )
    if first:
        options.note(
            f"{where(records[0][0])}: {first} line(s) above the table are skipped; --skip sets "
            "how many"
        )
    if not has_header:
        options.note(
            f"{where(line)}: no header; the columns are called x0 to x{width - 1} (--header "
            "says otherwise)"
        )
        return Heading([f"x{i}" for i in range(width)], False, records[first][0], is_numeric[0])
    if first + 1 == len(records):
        raise NoRowsError(f"{where(line)}: the file has a header but no rows", [*map(tidy, cells)])

    lowest = first
    while lowest - first < _MOST_SUBHEADINGS and is_subheading(lowest + 1):
        lowest += 1
    if lowest > first:
        what = (
            "a row of units is"
            if lowest == first + 1
            else f"{lowest - first} more header lines are"
        )
        options.note(f"{where(records[first + 1][0])}: {what} skipped")

    names = [tidy(cell) for cell in cells]
    follows_comment = first > 0 and records[first - 1][1][0][:1] == names[0][:1]
    if is_aligned or follows_comment or (names[0].startswith("#") and all(is_numeric)):
        names[0] = without_mark(names[0])
    if len(names) == width - 1 and any(grid[lowest + 1 :, -1]):  # R leaves its row names unnamed
        names.insert(0, "")
    names = [*names, *[""] * width][:width]
    if lowest > first:
        names = _completed(names, grid[first + 1].tolist())
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(
            f"{where(line)}: more than one column is named {listed(twice)}; rename them"
        )
    return Heading(names, True, records[lowest + 1][0], is_numeric[0])


def _completed(names: list[str], parts: list[str]) -> list[str]:
    """A question that spans columns is named once or repeated, and the next line has its parts."""
    spanning: list[str] = []
    for name in names:
        spanning.append(name or (spanning[-1] if spanning else ""))
    counts = Counter(name for name, part in zip(spanning, parts, strict=True) if part)
    return [
        tidy(f"{whole} {part}")
        if whole and counts[whole] > 1 and not _DASHES.fullmatch(part)
        else name
        for name, whole, part in zip(names, spanning, parts, strict=True)
    ]


def _look_like_units(cells: list[str]) -> bool:
    cells = [without_mark(cell) for cell in cells]
    return len(set(cells)) < len(cells) or all(map(_SURE_UNIT.fullmatch, cells))
