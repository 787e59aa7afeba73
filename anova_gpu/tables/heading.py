"""Finds where a file's data begin, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.tables.options import ReadOptions, tidy
from anova_gpu.tables.records import Record
from anova_gpu.tables.spellings import MISSING_MARKS, MISSING_WORDS, SPACES, are_values

_BODY_RECORDS = 60  # the last ones of the head, which show what the rows of data look like
_UNIT = re.compile(r"[(\[].*[)\]]|.{0,5}|\S{0,12}[/°%²³^]\S{0,8}")
_LONGEST_UNIT = 24


class Heading(NamedTuple):
    names: list[str]  # empty for a column that the header leaves unnamed
    has_header: bool
    first_line: int  # of the data


def find_heading(head: list[Record], where: Callable[[int], str], options: ReadOptions) -> Heading:
    """`head` is the file's first records."""
    records = [(line, [cell.strip(SPACES) for cell in cells]) for line, cells in head]
    records = [record for record in records if any(record[1])]
    if not records:
        raise ValueError(f"{where(1)}: the file has no rows")
    bare = [record for record in records if not record[1][0].startswith("#")] or records
    last = bare[max(len(bare) - _BODY_RECORDS, min(max(1, len(bare) // 3), len(bare) - 1)) :]
    widths = Counter(len(cells) for _, cells in last)
    width = max(widths, key=lambda width: (widths[width], width))
    grid = np.array([[*cells, *[""] * width][:width] for _, cells in records], object)
    absent = {*MISSING_MARKS, *MISSING_WORDS, *map(str.lower, options.missing)}
    is_value = np.reshape(are_values(grid.ravel().tolist()), grid.shape)
    is_word = ~is_value & np.vectorize(lambda cell: cell.lower() not in absent, [bool])(grid)
    body = slice(len(records) - max(1, min(len(last), (len(bare) + 1) // 2)), None)
    is_numeric = is_value[body].sum(axis=0) > is_word[body].sum(axis=0)
    n_used = int((grid[body] != "").any(axis=0).sum())

    def is_full(index: int) -> bool:
        cells = records[index][1]
        fits = len(cells) >= min(width - 1, n_used) and not any(cells[width:])
        return fits and sum(map(bool, cells)) > 0.6 * n_used

    def words(index: int) -> float:
        """The share of the numeric columns in which the record has a word."""
        return float(is_word[index, is_numeric].mean()) if is_numeric.any() else 1.0

    def is_units(index: int) -> bool:
        """No value where the rows have numbers, and nothing that the rows hold elsewhere."""
        if index + 1 >= len(records) or is_value[index].sum() > (grid[index] == "1").sum():
            return False
        cells, units = grid[index], grid[index, is_numeric & is_word[index]]
        recur = (grid[index + 1 :] == cells).any(axis=0) & is_word[index]
        is_short = max(map(len, cells)) <= _LONGEST_UNIT
        is_likely = len(units) > 1 or (len(units) == 1 and bool(_UNIT.fullmatch(units[0])))
        return is_short and is_likely and not recur.any() and is_value[index + 1].any()

    def is_title(index: int) -> bool:
        """Of two lines of words above the numbers, the first is one unless it names more."""
        cells, below = records[index][1], index + 1
        if max(len(cells), len(records[below][1])) < width:
            return True
        if not (is_numeric.any() and is_full(below)) or cells[0].startswith("# "):
            return bool(is_numeric.any()) and words(below) > 0.5 and cells[0].startswith("# ")
        if words(below) <= 0.5:
            return False
        n_names, n_below = (len(set(grid[own]) - {""}) for own in (index, below))
        is_whole = len(cells) == width and n_names >= min(n_below + 1, n_used)
        return not (is_whole and words(index) > 0.5)

    limit = 1 if options.skip is not None else len(records)
    first = next(filter(is_full, range(limit)), 0)
    while first + 1 < limit and is_title(first):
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
        return Heading([f"x{i}" for i in range(width)], False, records[first][0])
    if first + 1 == len(records):
        raise ValueError(f"{where(line)}: the file has a header but no rows")

    names = [tidy(cell) for cell in cells]
    if names[0].startswith("#") and all(is_numeric):  # numpy.savetxt's header
        names[0] = names[0].lstrip("# ") or "#"
    if len(names) == width - 1 and any(grid[first + 1 :, -1]):  # R leaves its row names unnamed
        names.insert(0, "")
    names = [*names, *[""] * width][:width]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(
            f"{where(line)}: more than one column is named {listed(twice)}; rename them"
        )
    if is_units(first + 1):
        first += 1
        options.note(f"{where(records[first][0])}: a row of units is skipped")
    return Heading(names, True, records[first + 1][0])
