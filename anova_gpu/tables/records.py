"""Records, and blocks of them by column: what text files and sheets both give."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from anova_gpu.tables.spellings import SPACES

Record = tuple[int, list[str]]  # the line on which it starts, and its cells

HEAD_RECORDS = 2_000  # in which the table must begin
COMMENT = re.compile(r"\s*([#%]{1,2})\s+")
REMARK = re.compile(
    r'\s*"?(?:[#%]|\*+\s*[a-z]|©|\(\d+ rows?\b|(?:(?:data )?sources?|notes?|quelle|fuente)\s*:'
    r"|[-=+]{4}[-=+ ]*$)",
    re.I,
)


class Block(NamedTuple):
    columns: list[Any]  # Arrow arrays of text as it is written, or of plain numbers
    lines: np.ndarray
    misfits: Sequence[Record] = ()  # lines among those that have another width

    @property
    def is_text(self) -> bool:
        return all(column.type == pa.string() for column in self.columns)

    def join(self, later: "Block") -> "Block":
        columns = list(map(pa.concat_arrays, zip(self.columns, later.columns, strict=True)))
        return Block(columns, np.append(self.lines, later.lines))

    def take(self, rows: np.ndarray) -> "Block":
        return Block([column.take(rows) for column in self.columns], self.lines[rows])


class Width(NamedTuple):
    """The fields of a table's lines. Empty ones beyond the last that is used do not count."""

    usual: int
    least: int

    def fits(self, cells: Sequence[str]) -> bool:
        return len(cells) >= self.least and not "".join(cells[self.usual :]).strip(SPACES)

    def padded(self, cells: Sequence[str]) -> list[str]:
        return [*cells, *[""] * (self.usual - len(cells))][: self.usual]


def block_of(records: Iterable[Record], width: Width) -> Block:
    rows, misfits = list[Record](), list[Record]()
    for line, cells in records:
        if len(cells) == width.usual:
            rows.append((line, cells))
        elif width.fits(cells) or not "".join(cells).strip(SPACES):
            rows.append((line, width.padded(cells)))
        else:
            misfits.append((line, cells))
    columns = list(zip(*(cells for _, cells in rows), strict=True)) or [()] * width.usual
    lines = np.array([line for line, _ in rows], int)
    return Block([pa.array(column, pa.string()) for column in columns], lines, misfits)


def quoted(cells: Sequence[str]) -> str:
    """Show how a line begins."""
    return repr(", ".join(filter(None, cells))[:40])
