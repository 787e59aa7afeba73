"""A delimited text file, read in blocks: by Arrow where they are regular, else line by line."""

import codecs
import csv
import io
import itertools
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from anova_gpu.boundary.locations import Location
from anova_gpu.tables.decoding import find_encoding, utf8_pieces
from anova_gpu.tables.delimiters import SPACE, find_delimiter, split
from anova_gpu.tables.options import ReadOptions
from anova_gpu.tables.quoting import Quoting, unwrapped
from anova_gpu.tables.records import HEAD_RECORDS, Block, Record, Width, block_of
from anova_gpu.tables.spellings import MISSING_MARKS

BLOCK_BYTES = 2**23
MAX_ROW_BYTES = 2**26
_HEAD_BYTES, _LEAST_HEAD_LINES = 2**18, 60
_FOOT_BYTES, _FOOT_LINES = 2**16, 12  # at least so much of the end is a block of its own, as text
_READERS = 2  # blocks that are parsed while one is in use
_COMMON_GAPS = ("NA", "NaN", "nan", "null", "NULL", "N/A", r"\N")


class DelimitedText:
    def __init__(self, path: Location, options: ReadOptions) -> None:
        self.path, self._options = path, options
        self.encoding = options.encoding or find_encoding(path, options)
        first = (options.skip or 0) + 1
        lines = self._head_lines(first)
        stated = re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\r\n"), re.I) if lines else None
        first, lines = first + bool(stated), lines[bool(stated) :]
        self.delimiter = options.delimiter or (
            stated[1] if stated else find_delimiter(lines, options.known_delimiter)
        )
        self.head = list(self._records(lines, first, skips_spaces=True))
        self._is_aligned, self._quoting = self.delimiter[0] == SPACE, Quoting(self.delimiter)
        self._has_told_of_breaks = False

    def where(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def blocks(
        self, first_line: int, width: Width, plain: Callable[[], Collection[int]]
    ) -> Iterator[Block]:
        """`plain` gives the columns that may come as numbers. The last block is all text."""
        pending: deque[Future[Block]] = deque()
        with ThreadPoolExecutor(_READERS) as pool:
            for text, line, is_last in self._whole_rows(first_line):
                numbers = () if is_last else plain()
                pending.append(pool.submit(self._parse, text, line, width, numbers))
                if len(pending) > _READERS or line == first_line:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def _head_lines(self, first_line: int) -> list[str]:
        lines: list[bytes] = []
        for text in self._whole_lines(first_line, _HEAD_BYTES):
            lines += text.splitlines(keepends=True)
            if len(lines) >= _LEAST_HEAD_LINES:
                break
        return [line.decode() for line in lines[:HEAD_RECORDS]]

    def _whole_lines(self, first_line: int, size: int) -> Iterator[bytes]:
        rest, to_skip = b"", first_line - 1
        for piece in itertools.chain(utf8_pieces(self.path, self.encoding, size), [None]):
            end = 0 if piece is None else piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
            if piece is not None and not end:
                if len(rest := rest + piece) > MAX_ROW_BYTES:
                    raise ValueError(f"{self.path} has a line of over {MAX_ROW_BYTES:,} bytes")
                continue
            view = memoryview(piece or b"")
            text, rest = b"".join([rest, view[:end]]), bytes(view[end:])
            if to_skip:
                skipped = list(itertools.islice(re.finditer(rb"\r\n?|\n|(?<=.)\Z", text), to_skip))
                text, to_skip = text[skipped[-1].end() if skipped else 0 :], to_skip - len(skipped)
            if text:
                # Files that were joined have a byte order mark at the start of each part.
                yield unwrapped(text if text.isascii() else text.replace(codecs.BOM_UTF8, b""))

    def _whole_rows(self, line: int) -> Iterator[tuple[bytes, int, bool]]:
        """Texts, each with its first line, and whether it is the last."""
        held, is_first = b"", True
        for text in self._whole_lines(line, BLOCK_BYTES):
            quote = self._open_quote(held)
            if quote is not None and len(held) - quote > MAX_ROW_BYTES:
                break
            end = len(held) if quote is None else self._row_start(held, quote)
            if end and text.count(b"\n", 0, _HEAD_BYTES) + len(text) // _FOOT_BYTES > _FOOT_LINES:
                # The first block is small, as it is read before any column is known to be plain.
                start = self._row_start(held, min(end, _HEAD_BYTES)) if is_first else 0
                for part in filter(None, (held[:start], held[start:end])):
                    yield part, line, False
                    line += _count_lines(part)
                held, is_first = held[end:], False
            held += text
        if (quote := self._open_quote(held)) is not None:
            raise self._unclosed(held, line, quote)
        foot = max(_FOOT_BYTES, 2 * _FOOT_LINES * (held.find(b"\n") + 1))
        if end := self._row_start(held, len(held) - foot):
            yield held[:end], line, False
        yield held[end:], line + _count_lines(held[:end]), True

    def _row_start(self, text: bytes, place: int) -> int:
        """Of the row that this place is in."""
        start = text.rfind(b"\n", 0, max(place, 0)) + 1
        while start and (quote := self._open_quote(text[:start])) is not None:
            start = text.rfind(b"\n", 0, quote) + 1
        return start

    def _open_quote(self, text: bytes) -> int | None:
        return None if self._is_aligned else self._quoting.open_quote(text)

    def _unclosed(self, text: bytes, line: int, place: int) -> ValueError:
        line += _count_lines(text[:place])
        return ValueError(f"{self.where(line)}: a quote is not closed; close or remove it")

    def _parse(self, text: bytes, line: int, width: Width, plain: Collection[int]) -> Block:
        n_lines = _count_lines(text) + (not text.endswith((b"\r", b"\n")))
        is_spaced = self._quoting.has_space_before_quote(text)
        is_regular = not (self._is_aligned or is_spaced) and self.delimiter.isascii()
        for numbers in dict.fromkeys([tuple(plain), ()]) if is_regular else ():
            columns = self._by_arrow(text, width.usual, numbers)
            if columns and (lines := _line_numbers(text, n_lines, columns)) is not None:
                block = Block(columns, line + lines)
                break
        else:
            records = self._records(io.StringIO(text.decode(), newline=""), line, is_spaced)
            block = block_of(records, width)
        if len(block.lines) < n_lines and b'"' in text and not self._is_aligned:
            self._check_line_breaks(text, line, block)
        return block

    def _by_arrow(self, text: bytes, width: int, plain: Collection[int]) -> list[Any] | None:
        """None if anything is irregular, or if the numbers hide what a row was."""
        types = {str(i): pa.float64() if i in plain else pa.string() for i in range(width)}
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(text),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(text) + 1, column_names=list(types)
                ),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    null_values=[*MISSING_MARKS, *_COMMON_GAPS, *self._options.missing],
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        numbers = [columns[i] for i in plain]
        if not all(np.isfinite(pc.sum(own, min_count=0).as_py()) for own in numbers):
            return None
        if numbers and all(own.null_count for own in numbers) and pc.coalesce(*numbers).null_count:
            return None
        return columns

    def _records(self, lines: Any, first_line: int, skips_spaces: bool) -> Iterator[Record]:
        try:
            yield from split(lines, self.delimiter, first_line, skips_spaces)
        except csv.Error as error:
            raise ValueError(f"{self.path}, {error}; look for a quote that is not closed") from None

    def _check_line_breaks(self, text: bytes, line: int, block: Block) -> None:
        """An open quote would take the following rows for its own text."""
        texts = [column for column in block.columns if column.type == pa.string()]
        rows = [pc.index(pc.match_substring(column, "\n"), True).as_py() for column in texts]
        if max(rows, default=-1) < 0:
            return
        if (place := self._quoting.runaway_quote(text)) is not None:
            raise self._unclosed(text, line, place)
        if not self._has_told_of_breaks:
            self._has_told_of_breaks = True
            first = self.where(block.lines[min(row for row in rows if row >= 0)])
            self._options.note(f"{first}: a quoted cell spans several lines, which are one row")


def _count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == 10)) or text.count(b"\r")


def _line_numbers(text: bytes, n_lines: int, columns: list[Any]) -> np.ndarray | None:
    """Of the rows, from 0, unless both empty lines and cells of several lines shift them."""
    if (n_rows := len(columns[0])) == n_lines:
        return np.arange(n_rows)
    texts = (column for column in columns if column.type == pa.string())
    heights = sum((pc.count_substring(own, "\n").to_numpy() for own in texts), np.ones(n_rows, int))
    if heights.sum() == n_lines:
        return np.cumsum(heights) - heights
    data = np.frombuffer(text + b"\n", np.uint8)
    ends = np.flatnonzero(data == 10)
    filled = np.flatnonzero(np.diff(ends, prepend=-1) - 1 > (data[ends - 1] == 13))
    return filled if len(filled) == n_rows else None
