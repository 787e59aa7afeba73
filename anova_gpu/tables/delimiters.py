"""Splits lines into cells, and finds the delimiter that does so best."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from anova_gpu.tables.records import COMMENT, REMARK, Record
from anova_gpu.tables.spellings import SPACES, are_values

SPACE, WIDE_SPACE = " ", "  "
_DELIMITERS = ("\t", ";", "|", ",", WIDE_SPACE, SPACE)  # of equally good ones, the first wins
_ALIGNED_CELL = {
    SPACE: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)'),
    WIDE_SPACE: re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?: \S+)*)'),
}
_PADDING = re.compile(r'\t(?=[\t ]*"?(?:[,;|]|\r?$))|(?<=[,;|])\t|(?<=[,;|]")\t|^"\t', re.M)
_BODY_ROWS = 30  # the last rows of the head, which no title reaches
_REGULAR_SHARE = 0.9  # of those, with one width; a few may be broken


def split(
    lines: Iterable[str], delimiter: str, first_line: int = 1, skips_spaces: bool = True
) -> Iterator[Record]:
    """All records but those of empty lines."""
    if delimiter in _ALIGNED_CELL:
        for number, line in enumerate(lines, first_line):
            mark = COMMENT.match(line)
            if found := _ALIGNED_CELL[delimiter].findall(line[mark.end() if mark else 0 :]):
                cells = [bare or quoted.replace('""', '"') for quoted, bare in found]
                yield number, [f"{mark[1]} {cells[0]}", *cells[1:]] if mark else cells
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips_spaces)
    number = first_line
    try:
        for cells in reader:
            if cells:
                yield number, cells
            number = first_line + reader.line_num
    except csv.Error as error:
        raise csv.Error(f"line {number}: {error}") from None


def find_delimiter(head: list[str], known: str | None) -> str:
    """The one that gives rows of one width, then a header above them, then the most values."""
    filled = [line for line in head if line.strip(SPACES)]
    lines = [line for line in filled if not REMARK.match(line)] or filled
    lines = _without_padding(lines)
    above = itertools.takewhile(REMARK.match, filled if len(lines) < len(filled) else ())
    header = list(above)[-1:]  # the last comment may name the columns
    # Notes or another table may fill the last lines.
    parts = [lines, *[lines[: len(lines) // 2]] * (len(lines) > _BODY_ROWS)]
    merits = {
        own: max(_merit(header + part, own) for part in parts)
        for own in filter(None, (known, *_DELIMITERS))
    }
    best = max(merits, key=merits.__getitem__)
    if merits[best][0] == 0:
        return ","
    # One column of numbers with decimal commas under a name, which commas would cut in two.
    is_one_column = best == "," and "," not in lines[0] and all(are_values(lines[1:_BODY_ROWS]))
    return ";" if is_one_column else best


def _without_padding(lines: list[str]) -> list[str]:
    """Banks put a tab beside long numbers and dates, to keep spreadsheets from changing them."""
    body = "".join(lines[-_BODY_ROWS:])
    is_padded = len(_PADDING.findall(body)) >= _REGULAR_SHARE * body.count("\t")
    return [_PADDING.sub("", line) for line in lines] if is_padded else lines


def _merit(lines: list[str], delimiter: str) -> tuple[float, ...]:
    try:
        rows = [cells for _, cells in split(lines, delimiter)]
    except csv.Error:
        return (0,)
    start = max(len(rows) // 3, len(rows) - _BODY_ROWS)
    # Only some lines may end in a delimiter.
    without_last = [row[:-1] if row[1:] and not row[-1] else row for row in rows]
    rows = min(rows, without_last, key=lambda rows: len(set(map(len, rows[start:]))))
    body = rows[start:]
    widths = Counter(map(len, body))
    if (width := max(widths, key=lambda width: (widths[width], width), default=0)) < 2:
        return (0,)
    n_values = sum(are_values([cell for row in body for cell in row]))
    last = top = max(index for index, row in enumerate(rows) if len(row) == width)
    while top and len(rows[top - 1]) == width:
        top -= 1
    has_header = n_values > 0 and sum(are_values(rows[top])) < n_values / len(body) / 2
    n_foreign = sum(any(mark in cell for mark in "\t;|") for row in body for cell in row)
    is_regular = min(widths[width] / len(body), _REGULAR_SHARE)
    return is_regular, has_header, max(n_values - n_foreign, 0), last - top
