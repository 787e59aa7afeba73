"""Records of a text file: its compression, encoding and delimiter are found out."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from anova_gpu.tables.options import ReadOptions
from anova_gpu.tables.spellings import SPACES, are_values

Record = tuple[int, list[str]]  # the line on which it starts, and its cells

SPACE, WIDE_SPACE = " ", "  "
_DELIMITERS = ("\t", ";", "|", ",", WIDE_SPACE, SPACE)  # of equally good ones, the first wins
_ALIGNED_CELL = {
    SPACE: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)'),
    WIDE_SPACE: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: \S+)*)'),
}
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_SNIFFED_LINES = 120
_MAX_LINE = 2**24


class DelimitedText:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self._skip = path, options.skip or 0
        self._encoding = options.encoding or self._find_encoding(options)
        with self._lines() as lines:
            head = list(itertools.islice(lines, self._skip, self._skip + _SNIFFED_LINES))
        stated = re.fullmatch(r'"?sep=(.)"?', head[0].rstrip("\r\n"), re.I) if head else None
        self._skip += bool(stated)
        self.delimiter = options.delimiter or (stated[1] if stated else _find_delimiter(head))

    def records(self) -> Iterator[Record]:
        """All but those of empty lines."""
        with self._lines() as lines:
            try:
                yield from _split(
                    itertools.islice(lines, self._skip, None), self.delimiter, self._skip
                )
            except csv.Error as error:
                raise ValueError(
                    f"{self.path}, {error}; look for a quote that is not closed"
                ) from None

    def where(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def fast_batches(self, first_line: int, width: int) -> Iterator[list[Any]]:
        """The same records by Arrow's reader, which raises `ArrowInvalid` at any irregularity."""
        names = list(map(str, range(width)))
        with self._bytes() as stream:
            for batch in arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(
                    column_names=names,
                    skip_rows=first_line - 1,
                    block_size=2**23,
                    use_threads=False,
                    encoding=self._encoding.removesuffix("-sig"),
                ),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ):
                yield batch.columns

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        with self.path.open("rb") as file:
            start = file.read(8)
        opener = next((found for mark, found in _OPENERS.items() if start.startswith(mark)), open)
        try:
            with opener(self.path, "rb") as stream:
                yield stream
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise ValueError(
                f"{self.path} is truncated or damaged ({error}); copy it again"
            ) from None

    @contextmanager
    def _lines(self) -> Iterator[Iterator[str]]:
        try:
            with (
                self._bytes() as stream,
                io.TextIOWrapper(stream, self._encoding, newline="") as text,
            ):
                yield iter(lambda: text.readline(_MAX_LINE), "")
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"{self.path} cannot be read as {self._encoding} text ({error}); name its encoding "
                "with --encoding"
            ) from None

    def _find_encoding(self, options: ReadOptions) -> str:
        with self._bytes() as stream:
            block = stream.read(2**20)
            if marked := next(
                (name for mark, name in _MARKS.items() if block.startswith(mark)), None
            ):
                return marked
            even, odd = block[0::2].count(0), block[1::2].count(0)
            if max(even, odd) > len(block) / 4 > 10 * min(even, odd):
                return "utf-16-be" if even > odd else "utf-16-le"
            if even + odd:
                raise ValueError(
                    f"{self.path} is not text, Parquet, xlsx or npy, or has stray NUL bytes; "
                    "save it again as one of these"
                )
            decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
            n_valid = n_invalid = 0  # characters beyond ASCII
            while block:
                if not (text := decoder.decode(block)).isascii():
                    invalid = len(_ESCAPED_BYTE.findall(text))
                    n_valid += len(text) - len(text.encode("ascii", "ignore")) - invalid
                    n_invalid += invalid
                block = stream.read(2**20)
        if n_invalid == 0:
            return "utf-8-sig"
        if n_valid >= n_invalid:
            raise ValueError(
                f"{self.path} is UTF-8 except for {n_invalid:,} stray byte(s); repair them, or "
                "name its encoding with --encoding"
            )
        options.note(
            f"{self.path} is not UTF-8 and is read as Windows-1252; if names or labels look wrong, "
            "give --encoding"
        )
        return "cp1252"


def _split(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Record]:
    if delimiter in _ALIGNED_CELL:
        for number, line in enumerate(lines, skipped + 1):
            found = _ALIGNED_CELL[delimiter].findall(re.sub(r"^#\s+", "#", line))
            if found:
                yield number, [bare or quoted.replace('""', '"') for quoted, bare in found]
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skipped + 1
    try:
        for cells in reader:
            if cells:
                yield number, cells
            number = skipped + reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {number}: {error}") from None


def _find_delimiter(head: list[str]) -> str:
    """The one that gives the most lines of one width, and then the most numbers and dates."""
    lines = [line for line in head if line.strip(SPACES)]

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            rows = [cells for _, cells in _split(lines, delimiter)]
        except csv.Error:
            return 0, 0
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width), default=0)
        if width < 2:
            return 0, 0
        return widths[width] - len(rows) + len(lines), sum(
            are_values([c for row in rows[-20:] for c in row])
        )

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][0] == 0:
        return ","
    # One column of numbers with decimal commas under a name, which commas would cut in two.
    is_one_column = best == "," and "," not in lines[0] and all(are_values(lines[1:]))
    return ";" if is_one_column else best
