"""Writes batches of rows as CSV or Parquet, atomically."""

import csv
import gzip
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from anova_gpu.boundary.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def check_output_name(path: Path) -> None:
    if path.suffix.lower() in (".xlsx", ".xls", ".npy", ".json"):
        raise ValueError(
            f"cannot write {path.suffix} files; end --out in .csv, .tsv, .gz or .parquet"
        )


def write_table(path: Path, tables: Iterator[Any]) -> int:
    """By the name's ending: Parquet, else delimited text. Returns the number of rows."""
    first, n_rows, name = next(tables), 0, path.name.lower()
    with replacing(path) as temporary:
        if name.endswith((".parquet", ".pq")):
            with pq.ParquetWriter(temporary, first.schema) as writer:
                for table in itertools.chain([first], tables):
                    writer.write_table(table.cast(first.schema))
                    n_rows += len(table)
            return n_rows
        opener: Any = gzip.open if name.endswith(".gz") else open
        with opener(temporary, "wt", encoding="utf-8", newline="") as file:
            rows = csv.writer(
                file, delimiter="\t" if name.removesuffix(".gz").endswith(".tsv") else ","
            )
            rows.writerow(map(_inert, first.column_names))
            for table in itertools.chain([first], tables):
                rows.writerows(
                    zip(*(map(_inert, c.to_pylist()) for c in table.columns), strict=True)
                )
                n_rows += len(table)
    return n_rows


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
