"""Opens any supported file as batches of typed columns. Large ones are never held whole."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from anova_gpu.boundary.locations import Location
from anova_gpu.partitions.foreign import SIGNATURE_BYTES, refuse_statistical_file
from anova_gpu.partitions.listing import Paths, locations, matches
from anova_gpu.partitions.parquet import Batch, ParquetFiles
from anova_gpu.partitions.schemas import conformed
from anova_gpu.partitions.sources import block_rows
from anova_gpu.tables.cells import TypedRecords
from anova_gpu.tables.delimited import DelimitedText
from anova_gpu.tables.options import ReadOptions, Wanted, copy_of
from anova_gpu.tables.unpacking import is_zipped_workbook, pieces
from anova_gpu.tables.workbook import Sheet


@dataclass(frozen=True)
class TableFile:
    columns: list[str]  # the wanted ones
    batches: Callable[[], Iterator[Batch]]
    parquet: ParquetFiles | None = None
    records: TypedRecords | None = None


def open_table(
    paths: Paths, options: ReadOptions, wanted: Wanted, in_one_pass: bool = False
) -> TableFile:
    """The format is told by the content, not by the name. See `TypedRecords` for `in_one_pass`."""
    path, *others = (match for given in locations(paths) for match in matches(given))
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if not path.is_dir() and not path.is_file():
        raise ValueError(
            f"{path} is a pipe or device, which cannot be read twice; save it to a file"
        )
    start = b"PAR1"
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(8)
    if start.startswith(b"PAR1") or path.suffix == ".parquet":
        files = ParquetFiles(paths)
        keys = [key for key in files.outer_keys if key in options.named]
        kinds, copied = wanted(files.columns + keys, True)
        return _with_copies(from_parquet(files, list(dict.fromkeys([*kinds, *copied]))), copied)
    if others:
        raise ValueError(f"several files must be Parquet, and {path} is not; give one at a time")
    if start.startswith(b"\x93NUMPY"):
        return _from_npy(path, wanted)
    is_workbook = start.startswith(b"\xd0\xcf\x11\xe0") or is_zipped_workbook(path)
    if not is_workbook:
        refuse_statistical_file(path, next(pieces(path, SIGNATURE_BYTES), b""))
    source = Sheet(path, options) if is_workbook else DelimitedText(path, options)
    records = TypedRecords(source, options, wanted, in_one_pass)
    return TableFile(records.columns, lambda: numbered(records, path), records=records)


def _with_copies(file: TableFile, copied: Sequence[str]) -> TableFile:
    schema = file.parquet.schema(copied) if file.parquet and file.parquet.n_rows else None

    def batches() -> Iterator[Batch]:
        for table, origin, row in file.batches():
            copies = conformed(table, schema) if schema else table
            for name in copied:
                table = table.append_column(copy_of(name), copies[name])
            yield table, origin, row

    return replace(file, batches=batches) if copied else file


def from_parquet(files: ParquetFiles, columns: list[str]) -> TableFile:
    return TableFile(columns, lambda: files.batches(columns, block_rows(len(columns))), files)


def numbered(tables: Iterable[Any], path: Location) -> Iterator[Batch]:
    row = 0
    for table in tables:
        yield table, str(path), row
        row += len(table)


def _from_npy(path: Location, wanted: Wanted) -> TableFile:
    try:
        array = np.load(path, "r") if isinstance(path, Path) else np.load(path.open("rb"))
    except ValueError as error:
        raise ValueError(
            f"{path} cannot be read ({error}); save a plain array of numbers"
        ) from None
    fields: Sequence[str] | None = array.dtype.names
    if array.ndim != (1 if fields else 2) or not (fields or array.dtype.kind in "biuf"):
        raise ValueError(
            f"{path} holds {array.dtype} of shape {array.shape}; save numbers of shape (rows, "
            "columns)"
        )
    names = list(fields or (f"x{i}" for i in range(array.shape[1])))
    kinds, copied = wanted(names, bool(fields))
    columns, step = list(dict.fromkeys([*kinds, *copied])), block_rows(len(names))

    def tables() -> Iterator[Any]:
        for start in range(0, len(array), step):
            block = array[start : start + step]
            parts = (block[name] if fields else block[:, names.index(name)] for name in columns)
            yield pa.table([part.astype(part.dtype.newbyteorder("=")) for part in parts], columns)

    return _with_copies(TableFile(columns, lambda: numbered(tables(), path)), copied)
