"""Finds where a file's data begin, and what its columns are called."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.tables.delimited import Record
from anova_gpu.tables.options import ReadOptions, tidy
from anova_gpu.tables.spellings import MISSING_MARKS, MISSING_WORDS, SPACES, are_values

_MAX_TITLE_LINES = 30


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
    widths = Counter(len(cells) for _, cells in records[1:] or records)
    width = max(widths, key=lambda width: (widths[width], width))
    grid = np.array([[*cells, *[""] * width][:width] for _, cells in records], object)
    absent = {*MISSING_MARKS, *MISSING_WORDS, *map(str.lower, options.missing)}
    is_value = np.reshape(are_values(grid.ravel().tolist()), grid.shape)
    is_word = ~is_value & np.vectorize(lambda cell: cell.lower() not in absent)(grid)
    body = slice(len(records) // 2, None)
    is_numeric = is_value[body].sum(axis=0) > is_word[body].sum(axis=0)
    n_used = int((grid[body] != "").any(axis=0).sum())

    def is_full(index: int) -> bool:
        cells = records[index][1]
        fits = len(cells) >= min(width - 1, n_used) and not any(cells[width:])
        return fits and sum(map(bool, cells)) > 0.6 * n_used

    def words(index: int) -> float:
        """The share of the numeric columns in which the record has a word."""
        return float(is_word[index, is_numeric].mean()) if is_numeric.any() else 1.0

    limit = 1 if options.skip is not None else min(_MAX_TITLE_LINES, len(records))
    first = next(filter(is_full, range(limit)), 0)
    # Of two lines of words above the numbers, the first is a title unless it names every column.
    while first + 1 < limit and words(first + 1) > 0.5 and is_numeric.any() and is_full(first + 1):
        if len(records[first][1]) == width and words(first) > 0.5 and all(records[first][1]):
            break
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
    return Heading(names, True, records[first + 1][0])
