"""From the records of a text file or sheet to typed Arrow tables, in two streaming passes."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.features.columns import MAX_COLUMNS
from anova_gpu.tables.delimited import SPACE, DelimitedText, Record
from anova_gpu.tables.heading import find_heading
from anova_gpu.tables.inference import Tally, decide
from anova_gpu.tables.options import ReadOptions, Wanted
from anova_gpu.tables.spellings import SPACES
from anova_gpu.tables.workbook import Sheet

FAST_BYTES = 2**22  # larger files go through Arrow's reader, unless they are irregular
_HEAD_RECORDS = 120
_BATCH_CELLS = 2**19
_TOTALS = ("total", "totals", "total:", "grand total", "sum")


class TypedRecords:
    def __init__(self, file: DelimitedText | Sheet, options: ReadOptions, wanted: Wanted) -> None:
        self._file, self._options = file, options
        head = list(itertools.islice(file.records(), _HEAD_RECORDS))
        if (width := max((len(cells) for _, cells in head), default=0)) > MAX_COLUMNS:
            raise ValueError(f"{file.path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}")
        self._heading = find_heading(head, file.where, options)
        self._has_header = self._heading.has_header
        self._places = self._name_columns(head)
        self._kinds = wanted(list(self._places), self._has_header)
        self.columns = list(self._kinds)
        is_regular = isinstance(file, DelimitedText) and not file.delimiter.startswith(SPACE)
        self._is_fast = is_regular and file.path.stat().st_size > FAST_BYTES
        self._total_record, self._n_dropped = -1, 0
        try:
            self._tallies = self._survey()
        except pa.ArrowInvalid:
            self._is_fast = False
            self._tallies = self._survey()
        self._readings = decide(self._tallies, file.delimiter, self._locate, options)

    def __iter__(self) -> Iterator[Any]:
        for columns, _ in self._batches():
            yield pa.table(
                {
                    name: tally.convert(self._readings[name], columns[self._places[name]])
                    for name, tally in self._tallies.items()
                }
            )

    def _name_columns(self, head: list[Record]) -> dict[str, int]:
        places = {}
        body = [cells for line, cells in head if line >= self._heading.first_line]
        for place, name in enumerate(self._heading.names):
            is_filled = any(cells[place].strip(SPACES) for cells in body if place < len(cells))
            if name and (is_filled or self._has_header or place < len(self._heading.names) - 1):
                places[name] = place
            elif is_filled:
                self._options.note(f"column {place} has no name and is left out; name it to use it")
        return places

    def _survey(self) -> dict[str, Tally]:
        tallies = {name: Tally(name, kind, self._options) for name, kind in self._kinds.items()}
        n_rows, last = 0, None
        for columns, records in self._batches():
            for name, tally in tallies.items():
                tally.add(columns[self._places[name]], records)
            self._refuse_swallowed_rows(columns, records)
            n_rows, last = n_rows + len(records), (columns[0], records)
        if last is None:
            raise ValueError(f"{self._file.path} has no rows")
        is_total = pc.is_in(pc.ascii_lower(last[0]), pa.array(_TOTALS)).to_pylist()
        if is_total[-1] and sum(is_total) == 1 and n_rows > 1 and self._total_record < 0:
            self._total_record = int(last[1][-1])
            self._options.note(f"{self._locate(self._total_record)}: a line of totals is left out")
            return self._survey()
        if self._n_dropped:
            self._options.note(
                f"{self._n_dropped:,} line(s) with no values, or a repeated header, are skipped"
            )
        return tallies

    def _refuse_swallowed_rows(self, columns: list[Any], records: np.ndarray) -> None:
        """An open quote in the last column would take the following rows for its own text."""
        if len(delimiter := self._file.delimiter) == 1:
            whole_row = rf"\n(?:[^\n]*\x{{{ord(delimiter):x}}}){{{min(len(columns) - 1, 1000)}}}"
            row = pc.index(pc.match_substring_regex(columns[-1], whole_row), True).as_py()
            if row >= 0:
                raise ValueError(
                    f"{self._locate(int(records[row]))}: a quote is not closed; close or remove it"
                )

    def _batches(self) -> Iterator[tuple[list[Any], np.ndarray]]:
        """Trimmed cells by column, and the number of each record."""
        names, start, self._n_dropped = self._heading.names, 0, 0
        raw = self._slow_batches()
        if self._is_fast and isinstance(self._file, DelimitedText):
            raw = self._file.fast_batches(self._heading.first_line, len(names))
        for columns in raw:
            if self._is_fast and any(pc.any(pc.starts_with(c, ' "')).as_py() for c in columns):
                raise pa.ArrowInvalid("a space before a quote")
            columns = [pc.utf8_trim(column, SPACES) for column in columns]
            records = start + np.arange(len(columns[0]))
            start += len(records)
            is_empty = np.ones(len(records), bool)
            is_header = np.full(len(records), self._has_header)
            for column, name in zip(columns, names, strict=True):
                if is_empty.any() or is_header.any():
                    is_empty &= pc.equal(column, "").to_numpy(zero_copy_only=False)
                    is_header &= pc.equal(column, name).to_numpy(zero_copy_only=False)
            self._n_dropped += int(np.sum(is_empty | is_header))
            kept = ~is_empty & ~is_header & (records != self._total_record)
            if kept.any():
                yield (
                    [column if kept.all() else column.filter(kept) for column in columns],
                    records[kept],
                )

    def _slow_batches(self) -> Iterator[list[Any]]:
        rows = (cells for _, cells in self._data_records())
        while batch := list(
            itertools.islice(rows, max(1, _BATCH_CELLS // len(self._heading.names)))
        ):
            yield [pa.array(column, pa.string()) for column in zip(*batch, strict=True)]

    def _data_records(self) -> Iterator[Record]:
        width = len(self._heading.names)
        for line, cells in self._file.records():
            if line < self._heading.first_line:
                continue
            if len(cells) != width:
                if cells[0].startswith("#") or not "".join(cells).strip(SPACES):
                    cells = [""] * width
                elif len(cells) < width or "".join(cells[width:]).strip(SPACES):
                    raise ValueError(
                        f"{self._file.where(line)}: {len(cells)} field(s) where other lines have "
                        f"{width}, starting {cells[0][:40]!r}; correct or remove the line, or "
                        "give --delimiter"
                    )
            yield line, cells[:width]

    def _locate(self, record: int) -> str:
        return self._file.where(next(itertools.islice(self._data_records(), record, None))[0])
