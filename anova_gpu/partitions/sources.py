"""Turns what a user passes as rows into `Partitions` of `Chunk`s."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Number
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, choose_backend, home_of, move
from anova_gpu.boundary.arguments import require_columns
from anova_gpu.boundary.locations import is_named
from anova_gpu.boundary.progress import Progress
from anova_gpu.partitions.cluster import DaskPartitions, is_dask, map_rows, open_dask
from anova_gpu.partitions.collection import (
    Chunk,
    LocalPartitions,
    Partitions,
    Uploads,
    rows_between,
)
from anova_gpu.partitions.listing import title_of
from anova_gpu.partitions.parquet import ParquetFiles
from anova_gpu.partitions.records import from_records
from anova_gpu.transform.arrays import any_array

BLOCK_VALUES = 2**22
_MOST_CARD_BLOCKS = 16  # times as many values, in a block for a card; the host holds its labels
_BATCHES_PER_BLOCK = 2  # a block's columns, angles and vectors take the room of so many batches
_FILE_MARKS = re.compile(r"[/\\*]|\.[a-zA-Z]")  # of a folder, a pattern or an ending


class Source(NamedTuple):
    chunks: Partitions
    n_rows: int
    n_columns: int
    is_on_disk: bool
    uploads: Mapping[int, Uploads] = MappingProxyType({})  # by the first row of a block

    def watched(self, progress: Progress) -> "Source":
        """The same rows, whose reading shows in the progress bar."""

        def note(chunk: Chunk) -> Chunk:
            progress.at_row(chunk.first_row, self.n_rows)
            return chunk

        return self if self.chunks.is_remote else self._replace(chunks=self.chunks.map(note))

    def read_ahead(self, backend: Backend) -> "Source":
        """While a GPU works on one block, the host can read the next from disk."""
        if backend is CPU or not (self.is_on_disk and isinstance(self.chunks, LocalPartitions)):
            return self
        return self._replace(chunks=self.chunks.read_ahead())

    def keeping_uploads(self, backend: Backend, device: str) -> "Source":
        """What one pass sends to a card stays there for the next, as far as there is room."""
        if isinstance(self.chunks, DaskPartitions):
            n_bytes = 8 * self.n_rows * self.n_columns
            return self._replace(chunks=self.chunks.keeping_uploads(device, n_bytes))
        if backend is CPU:
            return self
        uploads: dict[int, Uploads] = {}
        n_kept = self.budget(backend) / (8 * self.n_columns)

        def with_uploads(chunk: Chunk) -> Chunk:
            if chunk.first_row + len(chunk.X) > n_kept:
                return chunk
            return replace(chunk, uploads=uploads.setdefault(chunk.first_row, {}))

        return self._replace(chunks=self.chunks.map(with_uploads), uploads=uploads)

    def solver_backend(self, device: str, data: Any = None) -> Backend:
        """A cluster's client needs no GPU: its share of the work is coefficient-sized."""
        return CPU if self.chunks.is_remote else choose_backend(device, data)

    def budget(self, backend: Backend) -> float:
        """The bytes of prepared rows to hold between passes; the rest are read again."""
        if backend is CPU:
            return 0 if self.is_on_disk else math.inf
        uploaded = sum(own.nbytes for block in self.uploads.values() for own in block.values())
        return 2 * backend.spare_bytes() + uploaded / 2  # they give way to the prepared rows


def is_path(X: Any) -> bool:
    """Whether it is a path, URL or pattern, or a list of those. A list of words is a mistake."""
    if not isinstance(X, list | tuple):
        return is_named(X)
    if not all(map(is_named, X)):
        return False
    return any(_FILE_MARKS.search(str(own)) or Path(own).exists() for own in X)


def is_out_of_core(X: Any) -> bool:
    return is_path(X) or is_dask(X) or (isinstance(X, np.memmap) and X.size > BLOCK_VALUES)


def column_names(X: Any) -> list[Any]:
    """Empty for an array."""
    if is_path(X):
        return ParquetFiles(X).columns
    X = from_records(X)
    return list(X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", ()))


def open_rows(
    X: Any,
    y: Any,
    weights: Any,
    columns: Sequence[str] | None = None,
    step: int | None = None,
    *,
    exposure: Any = None,
    offset: Any = None,
    may_be_empty: bool = False,
) -> Source:
    """`X` is a Dask collection, a Parquet path, or anything with a `shape` that slices by row.

    `y`, `weights`, `exposure` and `offset` are None, values, or names of columns. Of files, only
    those and `columns` are read. Rows that slice are cut into blocks of `step`.
    """
    if is_one_number(offset):
        source = open_rows(
            X, y, weights, columns, step, exposure=exposure, may_be_empty=may_be_empty
        )
        return source._replace(chunks=source.chunks.map(partial(replace, offset=offset)))
    others = {"y": y, "sample_weight": weights, "exposure": exposure, "offset": offset}
    if isinstance(X, Source):
        source = X
    elif is_dask(X):
        source = Source(*open_dask(X, others), _width(X), is_on_disk=False)
    elif is_path(X):
        source = _from_parquet(ParquetFiles(X), others, columns)
    else:
        source = _from_slices(X, others, step or block_rows(_width(X)))
    if source.n_rows == 0 and not may_be_empty:
        raise ValueError(f"{title_of(X) if is_path(X) else 'X'} has no rows; pass at least one")
    return source


def map_blocks(
    X: Any,
    function: Callable[..., Array],
    shape: tuple[int, ...],
    dtype: Any,
    columns: Sequence[str] | None = None,
    step: int | None = None,
    **others: Any,
) -> Any:
    """`function(block, first_row)` of all blocks as one array (rows, *shape); lazy for Dask.

    An `exposure` or `offset` that is not None reaches the function as a keyword: one number as it
    is, and of values or a column's name, those of the block.
    """
    others = {name: own for name, own in others.items() if own is not None}
    if numbers := {name: own for name, own in others.items() if is_one_number(own)}:
        function = partial(function, **numbers)
        others = {name: own for name, own in others.items() if name not in numbers}
    if is_dask(X):
        return map_rows(X, function, shape, dtype, others)
    is_plain = not (is_path(X) or isinstance(X, Source) or others) and len(X.shape) == 2
    if is_plain and 0 < X.shape[0] <= (step or block_rows(X.shape[1])):
        values, home = function(X, 0), home_of(X)
        with home.activate():
            return home.xp.ascontiguousarray(move(values, home), dtype)
    source, home = open_rows(X, None, None, columns, step, **others, may_be_empty=True), home_of(X)
    with home.activate():
        result = home.xp.empty((source.n_rows, *shape), dtype)

        def fill(chunk: Chunk) -> int:
            values = move(chunk.mapped(function, others), home)
            result[chunk.first_row : chunk.first_row + len(values)] = values
            return len(values)

        if source.n_rows:
            source.chunks.total(fill)
    return result


def is_one_number(values: Any) -> bool:
    return isinstance(values, Number) or getattr(values, "ndim", None) == 0


def _width(X: Any) -> int:
    if len(X.shape) != 2:
        raise ValueError("X must have shape (rows, columns); use X.reshape(-1, 1) for one column")
    return len(X.columns) if hasattr(X, "columns") else int(X.shape[1])


def block_rows(n_columns: int, backend: Backend = CPU) -> int:
    """A card needs the same launches for a block of any size, so its blocks are large."""
    values = BLOCK_VALUES
    if backend is not CPU:
        values = min(_MOST_CARD_BLOCKS * values, backend.batch_values() // _BATCHES_PER_BLOCK)
    return max(1, values // max(n_columns, 8))


def _from_slices(X: Any, others: dict[str, Any], step: int) -> Source:
    n_rows = X.shape[0]
    others = {name: _one_per_row(name, part, n_rows) for name, part in others.items()}

    def chunk(start: int) -> Chunk:
        own = {name: rows_between(part, start, start + step) for name, part in others.items()}
        rows = rows_between(X, start, start + step)
        return Chunk.of(rows, own, start, "", start).with_named_columns()

    chunks = LocalPartitions(lambda: (partial(chunk, start) for start in range(0, n_rows, step)))
    return Source(chunks, n_rows, _width(X), is_on_disk=isinstance(X, np.memmap))


def _from_parquet(
    files: ParquetFiles, others: dict[str, Any], columns: Sequence[str] | None
) -> Source:
    others = {name: _one_per_row(name, part, files.n_rows) for name, part in others.items()}
    named = [part for part in others.values() if isinstance(part, str)]
    wanted = list(dict.fromkeys([*(files.columns if columns is None else columns), *named]))
    Chunk(None, None, None, 0, files.title).read(
        lambda _: require_columns(wanted, files.columns + files.outer_keys)
    )

    def makers() -> Iterator[Callable[[], Chunk]]:
        start = 0
        for table, file, row in files.batches(wanted, block_rows(len(wanted))):
            own = {n: rows_between(part, start, start + len(table)) for n, part in others.items()}
            yield Chunk.of(table, own, start, file, row).with_named_columns
            start += len(table)

    return Source(LocalPartitions(makers), files.n_rows, len(wanted), is_on_disk=True)


def _one_per_row(name: str, values: Any, n_rows: int) -> Any:
    if values is None or isinstance(values, str):
        return values
    if is_dask(values):
        raise TypeError(f"{name} is a Dask collection but X is not; pass {name}.compute()")
    values = any_array(name, values)
    if values.shape[:1] != (n_rows,):
        raise ValueError(
            f"{name} must have one entry per row of X, {n_rows:,}; got shape {values.shape}"
        )
    return values
