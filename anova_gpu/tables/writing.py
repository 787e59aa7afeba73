"""Writes batches of rows as delimited text or Parquet, atomically."""

import bz2
import gzip
import itertools
import lzma
import mimetypes
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.files import replacing
from anova_gpu.boundary.locations import Location
from anova_gpu.partitions.listing import ENDINGS

_COMPRESSORS: dict[str, Any] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file),
    ".bz2": lambda file: bz2.BZ2File(file, "wb"),
    ".xz": partial(lzma.LZMAFile, mode="wb", preset=1),
    ".zst": lambda file: pa.CompressedOutputStream(file, "zstd"),
}
_PACKED = (*_COMPRESSORS, ".zip")
_TEXT = (".csv", ".tsv", ".tab", ".txt")
_FORMATS = (  # besides those that `mimetypes` knows
    *(".anova", ".arrow", ".avro", ".db", ".dta", ".feather", ".hdf5", ".ipc", ".joblib", ".jsonl"),
    *(".lz4", ".mat", ".ndjson", ".npy", ".npz", ".ods", ".orc", ".pickle", ".pkl", ".rds", ".sav"),
    *(".sqlite", ".tgz", ".xlsb", ".xlsm", ".xlsx", ".yaml", ".7z", *ENDINGS, *_TEXT, *_PACKED),
)
_FORMULA = r"^(?:[\s\p{Z}]*[=+\-@＝＋－＠]|[\t\r])"
_HARMLESS = r"^\s*[-+]\s*(?:\p{Sc}?[\d.,]+(?:[eE][-+]?\d+)?\s*[%\p{Sc}]?\s*)?$"  # a signed number


def names_a_format(ending: str) -> bool:
    return ending in _FORMATS or ending in mimetypes.MimeTypes().types_map[True]


def check_output_name(path: Location, flag: str = "--out") -> None:
    ending, packing = _endings(path)
    if ending not in (_TEXT if packing else _TEXT + ENDINGS) and names_a_format(ending):
        raise ValueError(
            f"cannot write {ending}{packing} files; end {flag} in .csv, .tsv or .parquet. Text may "
            f"add {', '.join(_PACKED)}"
        )


def write_table(path: Location, tables: Iterator[Any]) -> int:
    """By the name's ending: Parquet, else delimited text. Returns the number of rows."""
    first, n_rows, (ending, _) = next(tables), 0, _endings(path)
    with replacing(path) as temporary:
        if ending in ENDINGS:
            parquet = import_extra("pyarrow.parquet", "tables")
            with parquet.ParquetWriter(temporary, first.schema) as writer:
                for table in itertools.chain([first], tables):
                    writer.write_table(table)
                    n_rows += len(table)
            return n_rows
        delimiter = "\t" if ending in (".tsv", ".tab") else ","
        with _packing(temporary, path) as file:
            file.write(_lines([pa.array([name]) for name in first.column_names], delimiter))
            for table in filter(len, itertools.chain([first], tables)):
                file.write(_lines([own.combine_chunks() for own in table.columns], delimiter))
                n_rows += len(table)
    return n_rows


def _endings(path: Location) -> tuple[str, str]:
    """Of the content, and of any compression."""
    last = path.suffix.lower()
    return (Path(path.stem).suffix.lower(), last) if last in _PACKED else (last, "")


@contextmanager
def _packing(temporary: Path, path: Location) -> Iterator[Any]:
    ending, packing = _endings(path)
    with temporary.open("wb") as file:
        if packing == ".zip":
            with (
                zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
                archive.open(
                    path.stem + ("" if ending else ".csv"), "w", force_zip64=True
                ) as inner,
            ):
                yield inner
        else:
            with _COMPRESSORS[packing](file) if packing else file as stream:
                yield stream


def _lines(columns: list[Any], delimiter: str) -> Any:
    def joined(*parts: Any) -> Any:
        scalars = (pa.scalar(p, pa.large_string()) if isinstance(p, str) else p for p in parts)
        return pc.binary_join_element_wise(*scalars, null_handling="replace")

    cells = []
    for column in columns:
        text = _text(column)
        if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
            # An apostrophe keeps a spreadsheet from running text as a formula.
            is_formula = pc.and_not(
                *(pc.match_substring_regex(text, p) for p in (_FORMULA, _HARMLESS))
            )
            text = pc.if_else(is_formula, joined("'", text, ""), text)
            quoted = joined('"', pc.replace_substring(text, '"', '""'), '"', "")
            text = pc.if_else(pc.match_substring_regex(text, f'[{delimiter}"\r\n]'), quoted, text)
        cells.append(text)
    lines = joined(joined(*cells, delimiter), "", "\r\n")
    _, offsets, data = lines.buffers()
    return data[: np.frombuffer(offsets, np.int64)[len(lines)]]


def _text(column: Any) -> Any:
    """As Python would print each value."""
    kind = column.type
    if pa.types.is_boolean(kind):
        return pc.utf8_capitalize(column.cast(pa.large_string()))
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        text = pc.replace_substring_regex(column.cast(pa.large_string()), r"\.0+($|[-+Z])", r"\1")
        return pc.replace_substring_regex(text, r"([-+]\d\d)(\d\d)$", r"\1:\2")
    if not pa.types.is_duration(kind):
        try:
            return column.cast(pa.large_string())
        except pa.ArrowException:
            pass
    return pa.array([None if v is None else str(v) for v in column.to_pylist()], pa.large_string())
