"""Finds where a file's run of like lines begins, and which line above it names the columns."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.tables.likeness import Kinds, Shape
from anova_gpu.tables.options import ReadOptions, tidy, without_mark
from anova_gpu.tables.records import COMMENT, Record, quoted
from anova_gpu.tables.spellings import SPACES

_DASHES = re.compile(r"[(\[]?[-–—=+ ]*[)\]]?")
_UNIT = re.compile(r"[(\[].*[)\]]|[-–—=+ ]*")
_NAME_OF_KEYS = re.compile(r"(?i:(?:.*[\W_])?(?:id|key|no|name|date|time|day))|.*[a-z]I[dD]")
_FULL = 0.6  # of the used columns, the share that a header names
_HEADER_LINES = 12  # with those of units, types and questions


class Heading(NamedTuple):
    names: list[str]  # empty for a column that the header leaves unnamed
    has_header: bool
    first_line: int  # of the data
    shape: Shape
    header: list[str]  # as it is written
    above: list[list[str]]  # all lines above the data
    spacing: int  # from line to line; some files have a blank one after each


class NoRowsError(ValueError):
    def __init__(self, message: str, columns: list[str]) -> None:
        super().__init__(message)
        self.columns = columns


def find_heading(
    records: list[Record], where: Callable[[int], str], is_aligned: bool, options: ReadOptions
) -> Heading:
    """`records` are the file's first."""
    records = [(line, [cell.strip(SPACES) for cell in cells]) for line, cells in records]
    if not (records := [record for record in records if any(record[1])]):
        raise ValueError(f"{where(1)}: the file has no rows")
    head = _Head(records, where, options)
    header, first = head.header_and_first_row()
    if top := first if header is None else header:
        options.note(
            f"{where(head.lines[0])}: {top} line(s) above the table are skipped, from "
            f"{quoted(head.cells[0])}; --skip sets how many"
        )
    width, above = head.shape.width, head.cells[:first]
    if header is None:
        options.note(
            f"{where(head.lines[first])}: no header; the columns are called x0 to "
            f"x{width.usual - 1} (--header says otherwise)"
        )
        names = [f"x{i}" for i in range(width.usual)]
        return Heading(names, False, head.lines[first], head.shape, [], above, head.spacing)
    if first == len(records):
        problem = f"{where(head.lines[header])}: the file has a header but no rows"
        raise NoRowsError(problem, list(map(tidy, head.cells[header])))
    if count := first - header - 1:
        options.note(
            f"{where(head.lines[header + 1])}: {count} line(s) of units or remarks below the "
            f"header are skipped, from {quoted(head.cells[header + 1])}"
        )
    names = head.names(header, first, is_aligned)
    least = max(width.least, *(place + 1 for place, name in enumerate(names) if name), 0)
    shape = replace(head.shape, width=width._replace(least=least))
    return Heading(names, True, head.lines[first], shape, head.cells[header], above, head.spacing)


class _Head:
    """A file's first lines. Methods take and give their indices."""

    def __init__(
        self, records: list[Record], where: Callable[[int], str], options: ReadOptions
    ) -> None:
        self.lines, self.cells = [line for line, _ in records], [cells for _, cells in records]
        self._where, self._options = where, options
        self.spacing = int(min(np.diff(self.lines), default=1))
        self.shape = shape = Shape.of(self.cells, options.missing)
        self._grid = np.array(list(map(shape.width.padded, self.cells)), object)
        self._kinds = Kinds.of(self.cells, shape.width.usual, options.missing)
        self._n_values, self._n_words = shape.count(self._kinds)
        self._asked = {
            tidy(name).casefold()
            for name in options.named
            if not name.lstrip("-").isdigit() or abs(int(name)) > shape.width.usual
        }

    def header_and_first_row(self) -> tuple[int | None, int]:
        start, count = self._run_start(), len(self.cells)
        top = 0 if self._options.skip is not None else self._best_name_line(start)
        if top is None:  # the first row, unless it proves to be a header
            top = min(start, count - 1)
            while top and self._is_sparse_row(top - 1) and self._is_full(top - 1):
                top -= 1
        if not self._is_header(top):
            return None, top
        below = range(top + 1, count)
        return top, next((i for i in below if i >= start or self._is_sparse_row(i)), count)

    def names(self, header: int, first: int, is_aligned: bool) -> list[str]:
        names, shape = list(map(tidy, self.cells[header])), self.shape
        follows_comment = header > 0 and self.cells[header - 1][0][:1] == names[0][:1]
        if is_aligned or follows_comment or (names[0].startswith("#") and all(shape.is_numeric)):
            names[0] = without_mark(names[0])
        place, count = self._where(self.lines[header]), shape.width.least
        sizes = f"the header has {len(names)} field(s), and line {self.lines[first]} has {count}"
        if len(names) < count - 1 or any(names[shape.width.usual :]):
            raise ValueError(f"{place}: {sizes}; give each column one name, or give --delimiter")
        if len(names) == count - 1:
            has_row_names = self._has_row_names(names[0], first)
            names.insert(0 if has_row_names else len(names), "")
            lacking = "first, which is taken for row names" if has_row_names else "last"
            self._options.note(f"{place}: {sizes}; it seems to lack a name for the {lacking}")
        names = shape.width.padded(names)
        if first > header + 1:
            names = _completed(names, self._grid[header + 1].tolist())
        if twice := [name for name, count in Counter(names).items() if name and count > 1]:
            raise ValueError(f"{place}: more than one column is named {listed(twice)}; rename them")
        return names

    def _is_like(self, index: int) -> bool:
        cells = self.cells[index]
        if not self.shape.width.fits(cells):
            return False
        if not self.shape.is_numeric.any():
            return self._is_full(index)
        n_words = self._n_words[index]
        n_values = self._n_values[index] - bool(n_words) * cells.count("1")  # it may be a unit
        is_comment = self.shape.is_numeric[0] and COMMENT.match(cells[0])
        return bool(n_values > 0 and n_values >= n_words and not is_comment)

    def _is_full(self, index: int) -> bool:
        cells, width = self.cells[index], self.shape.width
        fits = width._replace(least=width.least - 1).fits(cells)
        return bool(fits and sum(map(bool, cells)) > _FULL * self.shape.is_used.sum())

    def _is_asked(self, index: int) -> bool:
        """Whether it names columns that the user has asked for, and does not just mention one."""
        names = {
            tidy(name).casefold()
            for cell in self.cells[index]
            for name in (cell, without_mark(cell))
        }
        return (
            bool(names & self._asked)
            and 2 * sum(map(bool, self.cells[index])) >= self.shape.is_used.sum()
        )

    def _follows_blank(self, index: int) -> bool:
        return bool(self.lines[index] - self.lines[index - 1] > self.spacing)

    def _run_start(self) -> int:
        """Find the first line of the longest run, or the number of lines if none is like data.

        Only a header parts two runs; a faulty row must not, or the rows above it would be lost.
        """
        runs: dict[tuple[str, ...], list[int]] = {}  # by their headers; one may be repeated
        header, between = tuple[str, ...](), list[int]()
        for index in range(len(self.cells)):
            if not self._is_like(index):
                between.append(index)
                continue
            headers = [i for i in between if self._is_full(i) and not self._n_values[i]]
            if headers and (not runs or self._parts_runs(runs[header], between, headers)):
                header = tuple(self.cells[headers[-1]])
            runs.setdefault(header, []).append(index)
            between = []
        if self._options.skip is not None:
            return min((run[0] for run in runs.values()), default=len(self.cells))
        return max(runs.values(), key=len, default=[len(self.cells)])[0]

    def _parts_runs(self, above: list[int], between: list[int], headers: list[int]) -> bool:
        if not any(
            self._n_words[i] and self.shape.labels.isdisjoint(self.cells[i]) for i in headers
        ):
            return False
        is_set_off = any(map(self._follows_blank, between)) or any(map(self._is_asked, headers))
        return is_set_off or not any(map(self._is_full, above))

    def _best_name_line(self, start: int) -> int | None:
        """Choose among the lines that stand together above the run."""
        if start < len(self.cells) and not self.shape.is_numeric.any():
            return start
        found: list[int] = []
        for index in range(start - 1, max(start - 1 - _HEADER_LINES, -1), -1):
            if self._is_like(index):
                break
            is_apart = self._follows_blank(index + 1) if found else False
            is_apart |= bool(found) and bool(self._kinds.is_value[index].any())
            if self._is_asked(index) and not self._kinds.is_value[index].any():
                found.append(index)
            elif is_apart:
                break
            elif (self._is_full(index) and not self._is_sparse_row(index)) or self._is_completed(
                index
            ):
                found.append(index)
        if (
            start < len(self.cells)
            and self._is_asked(start)
            and not any(map(self._is_asked, found))
        ):
            return start
        return max(found, key=self._merit_as_names, default=None)

    def _merit_as_names(self, index: int) -> tuple[float, ...]:
        """Titles stand above a header, and units below it; so of equals the first wins.

        Among comments it is the last, since those above it are prose.
        """
        cells, width = self.cells[index], self.shape.width
        is_comment = bool(COMMENT.match(cells[0]))
        names = {cell for cell in map(without_mark, cells) if not _UNIT.fullmatch(cell)}
        n_names = width.usual if self._is_completed(index) else len(names)
        is_asked = self._is_asked(index) and self._is_full(index)
        order = index if is_comment else -index
        return is_asked, bool(names), not is_comment, width.fits(cells), n_names, order

    def _is_completed(self, index: int) -> bool:
        """It names the columns that the next line leaves unnamed, as in a survey's two lines."""
        if index + 2 >= len(self.cells) or self._kinds.is_value[index : index + 2].any():
            return False
        is_named, is_gap = (
            self._grid[index] != "",
            self.shape.is_used & (self._grid[index + 1] == ""),
        )
        is_wide = self.shape.width.fits(self.cells[index]) and self._is_full(index + 1)
        return bool(is_wide and is_named.sum() > 1 and is_gap.any() and is_named[is_gap].all())

    def _is_sparse_row(self, index: int) -> bool:
        """Whether a line without the table's values is data even so: nothing in it says otherwise,
        or the rows below have its labels. A faulty row counts, so that it gets its message."""
        cells = self.cells[index]
        if all(map(_DASHES.fullmatch, cells)) or COMMENT.match(cells[0]):
            return False
        if not self.shape.width.fits(cells):
            return bool(self._kinds.is_value[index].any())
        below = self._grid[index + 1 :][self._n_values[index + 1 :] > 0]
        recurs = (below == self._grid[index]).any(axis=0) & self._kinds.is_word[index]
        return not self._n_words[index] or (recurs.any() and not self._is_asked(index))

    def _is_header(self, index: int) -> bool:
        if self._options.header is not None:
            return self._options.header
        n_numeric, cells = self.shape.is_numeric.sum(), self.cells[index]
        is_counting = (
            len(cells) > 2
            and cells == list(map(str, range(len(cells))))
            and not all(cell.isdigit() for cell in self._grid[-1])
        )
        if 2 * self._n_words[index] >= n_numeric or is_counting or self._is_asked(index):
            return True
        if self._n_words[index] and self._n_values[index]:
            raise ValueError(
                f"{self._where(self.lines[index])}: this could be the header or a row of data; say "
                "--header or --no-header"
            )
        return bool(self._n_words[index])

    def _has_row_names(self, first_name: str, first: int) -> bool:
        """R leaves them unnamed. They differ in every row, and are no measurements."""
        rows = self._grid[[i for i in range(first, len(self.cells)) if self._is_like(i)]]

        def are_keys(place: int) -> bool:
            cells = rows[:, place].tolist()
            has_fractions = any(re.fullmatch(r"-?\d*[.,]\d+(e.*)?", cell, re.I) for cell in cells)
            return len(set(cells)) == len(cells) and not has_fractions

        return are_keys(0) and (are_keys(1) or not _NAME_OF_KEYS.fullmatch(first_name))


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
