"""A file made ready for a fit: some rows held out, and those without a target set aside.

Both kinds stay in place with weight 0, so that messages count rows as the file does.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from anova_gpu.boundary.extras import import_extra
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.frames import read_table
from anova_gpu.features.groups import read_group_keys
from anova_gpu.partitions.cluster import DaskPartitions
from anova_gpu.partitions.collection import Chunk, LocalPartitions, Partitions
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.partitions.parquet import ParquetFiles, Piece, read_together
from anova_gpu.partitions.schemas import common_schema, conformed
from anova_gpu.partitions.sources import Source, block_rows
from anova_gpu.tables.class_spelling import count_labels, in_order, labels_in
from anova_gpu.tables.opening import TableFile, from_parquet

MEMORY_BYTES = 2**28  # of typed rows; more go to the scratch folder as Parquet
MAX_HELD_OUT = 100_000
_SHOWN_ROWS = 3_000

_Keyed = tuple[np.ndarray, np.ndarray]  # keys, and the numbers of their rows


@dataclass(frozen=True)
class Split:
    source: Source
    n_training: int
    n_without_target: int
    held_out: Any  # Arrow tables with the target
    shown: Any  # a few training rows, for pictures and warnings


@dataclass(frozen=True)
class Holdout:
    """Random rows; or with a column's name, whole groups or the latest rows."""

    share: float = 0.0
    seed: int = 0
    group_on: str | None = None
    time_on: str | None = None

    def keys(self, table: Any) -> np.ndarray:
        """The rows with the largest ones are held out, and equal ones stay together."""
        if self.group_on:
            groups = read_group_keys(table, self.group_on)
            return row_hashes([np.full(1, self.seed), groups]).astype(float)
        (column,) = read_table(table.select([self.time_on])).columns
        times = column.spelled() if column.kind == CATEGORY else column
        if times is None:
            raise ValueError(f"--time-on: column {self.time_on!r} holds neither dates nor numbers")
        return np.nan_to_num(times.values, nan=-np.inf)


@dataclass(frozen=True)
class Target:
    name: str
    labels: tuple[Any, ...] = ()  # of the classes, if it has any
    exposure: str | None = None
    offset: str | None = None
    weight: str | None = None

    @property
    def columns(self) -> list[str]:
        """Those that are no inputs."""
        return list(filter(None, [self.name, self.exposure, self.offset, self.weight]))

    def read(self, table: Any, row: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Its values or the numbers of its classes, and which of them are missing."""
        if not self.labels:
            values = numbers_in(table, self.name, row)
            return np.nan_to_num(values), np.isnan(values)
        labels, is_missing = labels_in(table, self.name)
        distinct, places = np.unique(labels, return_inverse=True)
        numbers = np.zeros(len(table), int)
        numbers[~is_missing] = np.array([self.labels.index(own) for own in distinct], int)[places]
        return numbers, is_missing


def find_labels(
    file: TableFile, name: str, may_be_numbers: bool, on_cluster: bool
) -> tuple[Any, ...]:
    chunks = _target_chunks(file, name, on_cluster)
    if not (counts := chunks.total(lambda chunk: count_labels(chunk.X, name))):
        raise _no_target(name)
    return in_order(counts, name, may_be_numbers)


def stage(file: TableFile, scratch: Callable[[], Path], for_cluster: bool) -> TableFile:
    """The same rows in a form that is quick to read again and again."""
    if file.parquet is not None:
        return file
    batches, held, size = file.batches(), [], 0
    for batch in batches:
        held.append(batch)
        size += batch[0].nbytes
        if size > MEMORY_BYTES or for_cluster:
            break
    else:
        return TableFile(file.columns, lambda: iter(held))
    path = scratch() / "rows.parquet"
    with pq.ParquetWriter(
        path, held[0][0].schema, use_dictionary=False, compression="lz4"
    ) as writer:
        for table, _, _ in itertools.chain(held, batches):
            writer.write_table(table)
    return from_parquet(ParquetFiles(path), file.columns)


def has_text(file: TableFile, column: str) -> bool:
    for table, _, _ in (from_parquet(file.parquet, [column]) if file.parquet else file).batches():
        if table[column].null_count < len(table):
            kind = getattr(table[column].type, "value_type", table[column].type)
            return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))
    return False


def count_gaps(file: TableFile, name: str) -> int:
    """In a target of numbers."""
    parts = _target_chunks(file, name, on_cluster=False).total(partial(_gaps, Target(name)))
    return sum(len(gaps) for _, gaps in parts)


def all_rows(file: TableFile) -> Source:
    """With every column among the inputs."""
    chunks = _chunks(file, on_cluster=False)
    n_rows = file.parquet.n_rows if file.parquet else chunks.total(lambda chunk: len(chunk.X))
    return Source(chunks, n_rows, len(file.columns), file.parquet is not None)


def split(file: TableFile, target: Target, holdout: Holdout, on_cluster: bool) -> Split:
    targets = _target_chunks(file, target.name, on_cluster)
    counts, gaps = zip(*targets.total(partial(_gaps, target)), strict=True)
    n_rows, missing = sum(counts), np.concatenate(gaps)
    if (n_usable := n_rows - len(missing)) == 0:
        raise _no_target(target.name)

    n_held, batches = min(int(holdout.share * n_usable), MAX_HELD_OUT), _chunks(file, on_cluster)
    rng = np.random.default_rng(holdout.seed)
    ranks = rng.choice(n_usable, min(n_usable, n_held + _SHOWN_ROWS), False)
    rows = ranks + np.searchsorted(missing - np.arange(len(missing)), ranks, "right")
    held, shown = np.sort(rows[:n_held]), np.sort(rows[n_held:])
    if n_held and (holdout.group_on or holdout.time_on):
        held = _last_by_key(batches, target, holdout, n_held)
        shown = np.sort(rows[~np.isin(rows, held)][:_SHOWN_ROWS])
    if target.labels:
        held = _sparing_classes(held, targets, target)

    held_parts, shown_parts = zip(*batches.total(partial(_take, held, shown)), strict=True)
    source = Source(
        batches.map(partial(_weighted, target, held)),
        n_rows,
        len(file.columns) - len(target.columns),
        file.parquet is not None,
    )
    return Split(
        source, n_usable - len(held), len(missing), _joined(held_parts), _joined(shown_parts)
    )


def numbers_in(table: Any, target: str, row: int = 0) -> np.ndarray:
    column = table[target]
    try:
        if pa.types.is_temporal(column.type):
            raise pa.ArrowInvalid(f"its type is {column.type}")
        values = column.cast(pa.float64(), safe=False).to_numpy()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise ValueError(f"the target {target!r} must hold numbers ({error})") from None
    if np.isinf(values).any():
        row += int(np.isinf(values).argmax())
        raise ValueError(f"the target {target!r} is infinite at row {row}; correct it")
    return values


def _no_target(name: str) -> ValueError:
    return ValueError(f"no row has a value in the target column {name!r}")


def _target_chunks(file: TableFile, name: str, on_cluster: bool) -> Partitions:
    if file.parquet and not file.parquet.n_rows:
        raise _no_target(name)
    return _chunks(from_parquet(file.parquet, [name]) if file.parquet else file, on_cluster)


def _last_by_key(chunks: Partitions, target: Target, holdout: Holdout, count: int) -> np.ndarray:
    """About so many rows. Those of the largest key go even if they are more, within the limit."""

    def largest(*parts: _Keyed) -> _Keyed:
        keys, rows = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(-keys, kind="stable")[: MAX_HELD_OUT + 1]
        return keys[order], rows[order]

    def keyed(chunk: Chunk) -> _Keyed:
        rows = np.flatnonzero(~target.read(chunk.X)[1])
        return largest((holdout.keys(chunk.X)[rows], chunk.first_row + rows))

    keys, rows = chunks.total(keyed, largest)
    ends = np.flatnonzero(keys[1:] != keys[:-1]) + 1
    return np.sort(rows[: ends[np.abs(ends - count).argmin()] if len(ends) else 0])


def _sparing_classes(held: np.ndarray, chunks: Partitions, target: Target) -> np.ndarray:
    """A class that would be held out whole stays whole in training."""
    of_held, in_training = zip(*chunks.total(partial(_classes, target, held)), strict=True)
    return held[np.isin(np.concatenate(of_held), np.concatenate(in_training))]


def _classes(target: Target, held: np.ndarray, chunk: Chunk) -> list[tuple[np.ndarray, np.ndarray]]:
    numbers, is_missing = target.read(chunk.X)
    is_left_out = is_missing.copy()
    is_left_out[_own(held, chunk)] = True
    return [(numbers[_own(held, chunk)], np.unique(numbers[~is_left_out]))]


def _chunks(file: TableFile, on_cluster: bool) -> Partitions:
    return _on_cluster(file) if on_cluster else LocalPartitions(partial(_numbered, file))


def _gaps(target: Target, chunk: Chunk) -> list[tuple[int, np.ndarray]]:
    is_missing = chunk.read(lambda own: target.read(own.X, own.origin_row))[1]
    return [(len(is_missing), chunk.first_row + np.flatnonzero(is_missing))]


def _numbered(file: TableFile) -> Iterator[Callable[[], Chunk]]:
    start = 0
    for table, origin, row in file.batches():
        yield partial(Chunk, table, None, None, start, origin, row)
        start += len(table)


def _on_cluster(file: TableFile) -> Partitions:
    assert file.parquet is not None
    dask, start, chunks = import_extra("dask", "dask"), 0, []
    n_rows = block_rows(len(file.columns))
    for run in file.parquet.runs(file.columns, n_rows, n_rows):
        chunks.append(dask.delayed(_read_run)(run, file.columns, start))
        start += sum(piece.n_rows for piece in run)
    return DaskPartitions(chunks)


def _read_run(run: list[Piece], columns: list[str], start: int) -> Chunk:
    table, origin, row = read_together(run, columns)
    return Chunk(table, None, None, start, origin, row)


def _own(rows: np.ndarray, chunk: Chunk) -> np.ndarray:
    first, last = np.searchsorted(rows, [chunk.first_row, chunk.first_row + len(chunk.X)])
    return rows[first:last] - chunk.first_row


def _take(held: np.ndarray, shown: np.ndarray, chunk: Chunk) -> list[tuple[Any, Any]]:
    return [(chunk.X.take(_own(held, chunk)), chunk.X.take(_own(shown, chunk)))]


def _weighted(target: Target, held: np.ndarray, chunk: Chunk) -> Chunk:
    y, is_missing = target.read(chunk.X)
    X = chunk.X.drop_columns([target.name])
    chunk = replace(
        chunk, X=X, y=y, weights=target.weight, exposure=target.exposure, offset=target.offset
    )
    chunk = chunk.with_named_columns()
    weights = np.where(is_missing, 0, 1.0 if chunk.weights is None else chunk.weights)
    weights[_own(held, chunk)] = 0
    chunk = replace(chunk, weights=weights)

    def where_needed(values: Any) -> Any:
        """A row without a target may lack these too."""
        may_have_gaps = values is not None and values.dtype.kind in "fO"
        return np.where(is_missing, 0, values) if may_have_gaps else values

    return replace(chunk, exposure=where_needed(chunk.exposure), offset=where_needed(chunk.offset))


def _joined(parts: Any) -> Any:
    schema = common_schema([part.schema for part in parts])
    return pa.concat_tables(conformed(part, schema) for part in parts)
