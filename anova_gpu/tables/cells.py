"""From the records of a text file or sheet to typed Arrow tables, in streaming passes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.features.columns import MAX_COLUMNS
from anova_gpu.tables.delimited import DelimitedText
from anova_gpu.tables.delimiters import SPACE
from anova_gpu.tables.extent import Extent
from anova_gpu.tables.foot import FOOT_ROWS, SUMMARY_WORDS, TOTALS, is_summary, label_of_row
from anova_gpu.tables.heading import find_heading
from anova_gpu.tables.inference import Tally, decide, plain_columns
from anova_gpu.tables.options import LABELS, ReadOptions, Wanted, copy_of
from anova_gpu.tables.records import Block
from anova_gpu.tables.spellings import POINT, SPACES, Reading
from anova_gpu.tables.workbook import Sheet


class HasteError(Exception):
    """Later rows overturned how a single pass had read the earlier ones."""


class TypedRecords:
    """One pass decides how to read each column, and another converts it.

    With `in_one_pass`, it decides as it goes, and raises `HasteError` if that fails.
    """

    def __init__(
        self, file: DelimitedText | Sheet, options: ReadOptions, wanted: Wanted, in_one_pass: bool
    ) -> None:
        self.file, self._options, self._is_hasty = file, options, in_one_pass
        if (width := max((len(cells) for _, cells in file.head), default=0)) > MAX_COLUMNS:
            raise ValueError(f"{file.path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}")
        self._heading = find_heading(
            file.head, file.where, file.delimiter.startswith(SPACE), options
        )
        self._places = self._name_columns()
        kinds, self._copied = wanted(list(self._places), self._heading.has_header)
        self.columns = list(kinds)
        self._tallies = {self._places[n]: Tally(n, kind, options) for n, kind in kinds.items()}
        self._plain: set[int] = set()  # Arrow may read these as numbers by itself
        self._left_out: list[int] = []  # lines
        self._first_words = Counter[str]()
        self.styles: dict[str, str] = {}
        if not in_one_pass:
            for _ in self._survey():
                self._set_plain([i for i, own in self._tallies.items() if own.perfect == [POINT]])
            self._readings = self._decide(options)
            self._set_plain([i for i, reading in self._readings.items() if reading == POINT])

    def __iter__(self) -> Iterator[Any]:
        if self._is_hasty:
            yield from self._hastily()
            return
        for block in self._blocks():
            is_kept = ~np.isin(block.lines, self._left_out)
            if is_kept.any():
                yield self._table(block if is_kept.all() else block.take(np.flatnonzero(is_kept)))

    def _hastily(self) -> Iterator[Any]:
        quiet, readings = replace(self._options, note=lambda _: None), None
        for block in self._survey():
            try:
                self._readings = self._decide(quiet)
            except ValueError:
                raise HasteError from None
            found = self._readings, [tally.first_year for tally in self._tallies.values()]
            if (readings := readings or found) != found:
                raise HasteError
            self._set_plain(plain_columns(self._tallies, self.file.delimiter, self._options))
            yield self._table(block)
        self._decide(self._options)

    def _decide(self, options: ReadOptions) -> dict[int, Reading | None]:
        readings, self.styles = decide(self._tallies, self.file.delimiter, self.file.where, options)
        return readings

    def _set_plain(self, places: list[int]) -> None:
        as_written = {self._places[name] for name in self._copied}
        as_written |= {place for place, own in self._tallies.items() if own.kind == LABELS}
        self._plain = set(places) - as_written

    def _table(self, block: Block) -> Any:
        typed = {
            tally.name: tally.convert(self._readings[place], block.columns[place])
            for place, tally in self._tallies.items()
        }
        return pa.table(typed | {copy_of(n): block.columns[self._places[n]] for n in self._copied})

    def _name_columns(self) -> dict[str, int]:
        places, (names, has_header, first_line, *_) = {}, self._heading
        body = [cells for line, cells in self.file.head if line >= first_line]
        for place, name in enumerate(names):
            is_filled = any(cells[place].strip(SPACES) for cells in body if place < len(cells))
            if name and (is_filled or has_header or place < len(names) - 1):
                places[name] = place
            elif is_filled:
                self._options.note(f"column {place} has no name and is left out; name it to use it")
        return places

    def _survey(self) -> Iterator[Block]:
        """Tallies the rows of data, and yields them."""
        held = None
        for block in self._blocks():
            if held:
                yield self._tally(held)
            held = block
        if held is None:
            raise ValueError(f"{self.file.path} has no rows")
        rows, where = np.arange(len(held.lines)), self.file.where
        self._tally(held.take(rows[: max(1, len(rows) - FOOT_ROWS)]))
        for row in rows[max(1, len(rows) - FOOT_ROWS) :]:
            cells = [str(column[row].as_py()).strip(SPACES) for column in held.columns]
            is_new = not self._first_words[label_of_row(cells)]
            if held.is_text and is_summary(cells, self._tallies, is_new, bool(self._left_out)):
                self._left_out.append(int(held.lines[row]))
            else:
                self._tally(held.take(rows[row : row + 1]))
        yield held.take(rows[~np.isin(held.lines, self._left_out)])

        if self._left_out:
            self._options.note(
                f"{where(self._left_out[0])}: {len(self._left_out)} line(s) of totals, averages or "
                "remarks at the foot are left out"
            )
        if n_totals := sum(map(self._first_words.__getitem__, TOTALS)):
            self._options.note(
                f"{n_totals:,} row(s) within the table begin with a word such as 'Total', and are "
                "read as data; remove them if they are sums"
            )
        for note in self._extent.notes():
            self._options.note(note)

    def _tally(self, block: Block) -> Block:
        for place, tally in self._tallies.items():
            tally.add(block.columns[place], block.lines)
        first = block.columns[min(self._places.values(), default=0)]
        if first.type == pa.string():
            words = pc.utf8_trim(pc.ascii_lower(first), f"{SPACES}:.")
            self._first_words.update(words.filter(pc.is_in(words, SUMMARY_WORDS)).to_pylist())
        return block

    def _blocks(self) -> Iterator[Block]:
        heading = self._heading
        self._extent = Extent(heading, self.file.where, self._options)
        blocks = self.file.blocks(
            heading.first_line, heading.shape.width, lambda: tuple(self._plain)
        )
        return self._extent.rows(blocks)
