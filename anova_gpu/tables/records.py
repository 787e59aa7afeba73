"""Records, and blocks of them by column: what text files and sheets both give."""

import re
from collections.abc import Callable, Iterable, Iterator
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

    def take(self, rows: np.ndarray) -> "Block":
        return Block([column.take(rows) for column in self.columns], self.lines[rows])


def block_of(records: Iterable[Record], width: int, where: Callable[[int], str]) -> Block:
    """A remark of another width becomes an empty row."""
    rows = list(_of_width(records, width, where))
    columns = list(zip(*(cells for _, cells in rows), strict=True)) or [()] * width
    lines = np.array([line for line, _ in rows], int)
    return Block([pa.array(column, pa.string()) for column in columns], lines)


def _of_width(
    records: Iterable[Record], width: int, where: Callable[[int], str]
) -> Iterator[Record]:
    for line, cells in records:
        if len(cells) != width:
            if REMARK.match(cells[0]) or not "".join(cells).strip(SPACES):
                cells = [""] * width
            elif len(cells) < width or "".join(cells[width:]).strip(SPACES):
                raise ValueError(
                    f"{where(line)}: {len(cells)} field(s) where other lines have {width}, "
                    f"starting {cells[0][:40]!r}; correct or remove the line, or give --delimiter "
                    "or --skip"
                )
        yield line, cells[:width]
