"""Parquet files and folders, read in batches of bounded size."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends.protocol import Item, Result
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.locations import Location
from anova_gpu.boundary.remote import StoreError
from anova_gpu.partitions.collection import Origins, Seam
from anova_gpu.partitions.delta import DELTA_LOG, delta_files
from anova_gpu.partitions.listing import (
    Paths,
    folder_keys,
    inner_keys,
    locations,
    natural_order,
    plain_files,
    title_of,
)
from anova_gpu.partitions.schemas import common_schema

Batch = tuple[Any, str, int]  # an Arrow table, its file, and its first row there

_STORED_INDEX = ("__index_level_", "__null_dask_index__")  # how pandas and Dask call an unnamed one
_SMALL_ROWS = 2**16  # a file with fewer takes about as long to open as to read
_KEPT_BYTES = 2**28  # of small files, which then need not be opened for each pass
_REQUESTS = 16  # at a time, since a store takes long to answer each


class _File(NamedTuple):
    path: Location
    sizes: list[int]  # of its row groups, with any deleted rows
    schema: Any  # with the keys
    keys: dict[str, Any]  # Arrow scalars: the columns that it does not store
    is_kept: np.ndarray | None  # by row


class Piece:
    """Consecutive row groups of one file."""

    def __init__(self, file: _File, groups: range) -> None:
        self.file, self.schema, self._keys, self._groups = file.path, file.schema, file.keys, groups
        self.first_row = sum(file.sizes[: groups.start])
        self.n_rows, self._is_kept = sum(file.sizes[groups.start : groups.stop]), None
        if file.is_kept is not None:
            self._is_kept = file.is_kept[self.first_row : self.first_row + self.n_rows]
            self.n_rows = int(self._is_kept.sum())

    def batches(self, columns: Sequence[str], block_rows: int) -> Iterator[Batch]:
        arrow, row = import_extra("pyarrow", "parquet"), self.first_row
        with _open(self.file) as reader:
            stored = [name for name in columns if name not in self._keys]
            batches = reader.iter_batches(
                block_rows, list(self._groups), stored, use_threads=self.n_rows >= _SMALL_ROWS
            )
            while True:
                with _reading(self.file, f"row {row} or later"):
                    if (batch := next(batches, None)) is None:
                        return
                table = arrow.table(
                    [
                        arrow.repeat(self._keys[c], len(batch)) if c in self._keys else batch[c]
                        for c in columns
                    ],
                    list(columns),
                )
                if self._is_kept is not None:
                    table = table.filter(self._is_kept[row - self.first_row :][: len(batch)])
                if len(table):
                    yield table, str(self.file), row
                row += len(batch)

    def table(self, columns: Sequence[str]) -> Any:
        tables = (table for table, _, _ in self.batches(columns, self.n_rows))
        return import_extra("pyarrow", "parquet").concat_tables(tables)


def read_together(pieces: Sequence[Piece], columns: Sequence[str]) -> Batch:
    """Read pieces whose columns have the same types as one batch."""
    read = partial(Piece.table, columns=columns)
    table = import_extra("pyarrow", "parquet").concat_tables(_each(read, pieces, pieces[0].file))
    if len(pieces) == 1:
        return table, str(pieces[0].file), pieces[0].first_row
    seams = [Seam(piece.n_rows, str(piece.file), piece.first_row) for piece in pieces]
    return table.combine_chunks(), Origins.of(seams), 0


class ParquetFiles:
    """The files of some paths or patterns; those of a folder in their names' natural order.

    As Spark and Arrow do, it skips names that begin with "_" or ".", and makes a column of each
    folder named "key=value". Of a Delta table it has the rows that the log names.
    """

    def __init__(self, paths: Paths) -> None:
        places, self.title = locations(paths), title_of(paths)
        self._kept: dict[tuple[Any, ...], Batch] = {}
        if len(places) == 1 and places[0].is_dir() and (places[0] / DELTA_LOG).is_dir():
            self.columns, logged = delta_files(places[0])
            entries: list[Any] = sorted(logged, key=lambda own: natural_order(own.path))
            files = _each(lambda entry: _describe(*entry), entries, places[0])
            self.outer_keys: list[str] = []
        else:
            found = plain_files(places)
            inner = inner_keys(places, found)
            entries = list(zip(found, folder_keys(found), strict=True))
            files = _each(lambda entry: _describe(*entry), entries, places[0])
            self._name_columns([file for file in files if sum(file.sizes)] or files[:1], inner)
        self._files = [file for file in files if sum(file.sizes)]
        distinct: list[Any] = []
        for file in self._files or files[:1]:
            distinct += [file.schema] * (file.schema not in distinct)
        self._schemas = distinct
        self.n_rows = sum(piece.n_rows for piece in self._pieces(math.inf))

    def _name_columns(self, files: Sequence[_File], inner: set[str]) -> None:
        """The keys of folders above the given ones are constant, and are read only on request."""
        outer = {key for file in files for key in file.keys} - inner
        names = dict.fromkeys(name for file in files for name in file.schema.names)
        self.columns = [n for n in names if n not in outer and not n.startswith(_STORED_INDEX)]
        self.outer_keys = [name for name in names if name in outer]

    def schema(self, columns: Sequence[str]) -> Any:
        self._require_in_all(columns)
        arrow = import_extra("pyarrow", "parquet")
        return common_schema([arrow.schema(map(own.field, columns)) for own in self._schemas])

    def runs(self, columns: Sequence[str], block_rows: int, least_rows: int) -> list[list[Piece]]:
        """Cut large files into pieces of `least_rows`, and gather small ones up to a block."""
        self._require_in_all(columns)
        runs: list[list[Piece]] = []
        room = 0
        for piece in self._pieces(least_rows):
            is_small = piece.n_rows < _SMALL_ROWS
            if not (is_small and piece.n_rows <= room and piece.schema == runs[-1][-1].schema):
                runs.append([])
                room = block_rows * is_small
            runs[-1].append(piece)
            room -= piece.n_rows
        return runs

    def batches(self, columns: Sequence[str], block_rows: int) -> Iterator[Batch]:
        for number, run in enumerate(self.runs(columns, block_rows, 4 * block_rows)):
            if len(run) == 1:
                yield from run[0].batches(columns, block_rows)
                continue
            key = number, block_rows, *columns
            batch = self._kept.get(key) or read_together(run, columns)
            if sum(table.nbytes for table, _, _ in (batch, *self._kept.values())) <= _KEPT_BYTES:
                self._kept[key] = batch
            yield batch

    def _pieces(self, least_rows: float) -> Iterator[Piece]:
        for file in self._files:
            first = count = 0
            for group, size in enumerate(file.sizes):
                count += size
                if count >= least_rows or group == len(file.sizes) - 1:
                    if (piece := Piece(file, range(first, group + 1))).n_rows:
                        yield piece
                    first, count = group + 1, 0

    def _require_in_all(self, columns: Sequence[str]) -> None:
        if all(set(schema.names) >= set(columns) for schema in self._schemas):
            return
        for before, file in itertools.pairwise(self._files):
            if odd := set(columns) & (set(before.schema.names) ^ set(file.schema.names)):
                raise ValueError(
                    f"{file.path}: from row 0 the columns differ from those of {before.path}, in "
                    f"{listed(sorted(odd))}; give all files the same columns, or ignore those"
                )


def _describe(path: Location, keys: dict[str, Any], is_kept: np.ndarray | None = None) -> _File:
    with _open(path) as reader:
        metadata, schema = reader.metadata, reader.schema_arrow.remove_metadata()
    sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    keys = {key: value for key, value in keys.items() if key not in schema.names}
    for key, value in keys.items():
        schema = schema.append(import_extra("pyarrow", "parquet").field(key, value.type))
    if is_kept is not None:  # a mask may end at its last deleted row
        is_kept = np.pad(is_kept, (0, sum(sizes) - len(is_kept)), constant_values=True)
    return _File(path, sizes, schema, keys, is_kept)


def _each(function: Callable[[Item], Result], items: Sequence[Item], at: Location) -> list[Result]:
    if isinstance(at, Path):
        return list(map(function, items))
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(function, items))


@contextmanager
def _open(file: Location) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet")
    with _reading(file, "row 0"):
        # A buffer makes Arrow read pages as they are needed, not whole row groups.
        reader = parquet.ParquetFile(
            file if isinstance(file, Path) else file.open("rb"),
            buffer_size=2**18,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",  # nanoseconds would overflow beyond the year 2262
            page_checksum_verification=True,
        )
    try:
        yield reader
    finally:
        reader.close(force=True)


@contextmanager
def _reading(file: Location, place: str) -> Iterator[None]:
    arrow = import_extra("pyarrow", "parquet")
    try:
        yield
    except StoreError:
        raise
    except (OSError, arrow.ArrowException) as error:
        raise ValueError(
            f"{file} cannot be read as Parquet at {place} ({str(error).strip()}); "
            "restore or remove the file"
        ) from None
