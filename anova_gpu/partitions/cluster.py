"""Dask collections as `Partitions`. Dask schedules the work and recovers from lost workers."""

import itertools
import operator
import sys
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, choose_backend, home_of
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.warning import warn
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.streamed import Block, ParkedBlock

_FAN_IN = 8


def is_dask(data: Any) -> bool:
    return all(hasattr(type(data), name) for name in ("__dask_graph__", "to_delayed"))


class DaskPartitions:
    is_remote = True

    def __init__(self, items: Sequence[Any], are_placed: bool = False) -> None:
        self._items, self._are_placed = list(items), are_placed
        self._dask = import_extra("dask", "dask")

    def map(self, function: Callable[[Any], Any], label: str = "prepare") -> "DaskPartitions":
        # As a node of the graph, the function reaches each worker once; but Dask may then move
        # rows to the worker that holds it. So tasks on placed rows each carry their own.
        carried = function if self._are_placed else self._dask.delayed(function, traverse=False)
        # Dask learns the duration of tasks by their label.
        apply, name = self._dask.delayed(_apply), f"anova-{label}-{uuid.uuid4().hex}"
        items = enumerate(self._items)
        return DaskPartitions([apply(carried, item, dask_key_name=(name, i)) for i, item in items])

    def keep(self, budget: float) -> "DaskPartitions":
        return DaskPartitions(self._dask.persist(*self._items), are_placed=True)

    def keeping_uploads(self, device: str, n_bytes: int) -> "DaskPartitions":
        """Let the workers hold as many chunks as their cards have room for, with the uploads."""
        if device == "cpu":
            return self
        room = self._dask.delayed(_room_on_card)(device).compute() * _count_workers()
        n_kept = min(len(self._items), len(self._items) * room // n_bytes)
        if not n_kept:
            return self
        kept = DaskPartitions(self._items[:n_kept]).map(_with_uploads, "read").keep(room)
        return DaskPartitions([*kept._items, *self._items[n_kept:]], are_placed=True)

    def total(self, function: Callable[[Any], Any], combine: Any = operator.add) -> Any:
        parts, merge = self.map(function, "pass")._items, self._dask.delayed(reduce)
        while len(parts) > 1:
            parts = [merge(combine, parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return parts[0].compute()


class _OwnUploads(dict[str, Any]):
    """They stay behind when their chunk is spilled, or goes to another worker."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _OwnUploads, ()


def _with_uploads(chunk: Chunk) -> Chunk:
    return replace(chunk, uploads=_OwnUploads())


def _room_on_card(device: str) -> int:
    backend = choose_backend(device)
    return 0 if backend is CPU else backend.spare_bytes()


def _count_workers() -> int:
    try:
        return len(sys.modules["distributed"].get_client().nthreads())
    except (KeyError, ValueError):  # the tasks run in this process
        return 1


def open_dask(X: Any, others: dict[str, Any]) -> tuple[DaskPartitions, int]:
    """Chunks of `X` with the matching rows of the others, and the number of rows."""
    chunks, lengths = _paired_chunks(X, others)
    return DaskPartitions(chunks), sum(lengths)


def _paired_chunks(X: Any, others: dict[str, Any]) -> tuple[list[Any], list[int]]:
    """Those that have any rows, and their lengths."""
    dask = import_extra("dask", "dask")
    partners = {name: part for name, part in others.items() if _is_frame(X) and _is_frame(part)}
    blocks = _joint_blocks(X, partners)
    known = X.chunks[0] if _is_array(X) and not np.isnan(X.shape[0]) else None
    lengths = known or dask.compute(*(dask.delayed(_length)(block) for block in blocks))
    starts = list(itertools.accumulate(lengths, initial=0))
    apart = {
        name: _aligned(name, part, blocks, lengths)
        for name, part in others.items()
        if name not in partners
    }
    chunks = [
        dask.delayed(_make_chunk)(block, {n: own[i] for n, own in apart.items()}, starts[i], i)
        for i, block in enumerate(blocks)
        if lengths[i]
    ]
    return chunks, [length for length in lengths if length]


class _Joint:
    """A partition of X, and by name those of its partners."""

    def __init__(self, X: Any, *partners: Any, names: Sequence[str]) -> None:
        self.X, self.partners = X, dict(zip(names, partners, strict=True))

    def __sizeof__(self) -> int:
        return import_extra("dask.sizeof", "dask").sizeof([self.X, *self.partners.values()])


def _joint_blocks(X: Any, partners: dict[str, Any]) -> list[Any]:
    """As one expression, since each evaluation of a shuffle orders the rows anew.

    It is not optimised, which could give the columns separate reads or shuffles.
    """
    if not partners:
        return _row_blocks(X)
    for name, part in partners.items():
        _require_partitions(name, part.npartitions, X.npartitions)
    joint = X.map_partitions(
        _Joint,
        *partners.values(),
        names=tuple(partners),
        meta=X._meta,
        enforce_metadata=False,
        transform_divisions=False,
    )
    return joint.to_delayed(optimize_graph=False)


def _length(block: Any) -> int:
    return len(block.X if isinstance(block, _Joint) else block)


def _make_chunk(block: Any, others: dict[str, Any], first_row: int, number: int) -> Chunk:
    if isinstance(block, _Joint):
        block, others = block.X, others | block.partners
    chunk = Chunk.of(block, others, first_row, f"partition {number}")
    return chunk.read(Chunk.with_named_columns)


def map_rows(
    X: Any,
    function: Callable[..., Any],
    columns: tuple[int, ...],
    dtype: Any,
    others: dict[str, Any],
) -> Any:
    """A lazy Dask array of `function(block, 0, **others)`, whose shape is (rows, *columns).

    The function must give the kind of array that it gets.
    """
    dask, array = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    lengths: Sequence[float]
    stands_alone = all(isinstance(part, str) for part in others.values())
    if stands_alone:  # nothing to pair, so no counting
        blocks = enumerate(_row_blocks(X))
        chunks = [dask.delayed(_make_chunk)(block, others, 0, i) for i, block in blocks]
        lengths = X.chunks[0] if _is_array(X) else [np.nan] * len(chunks)
    else:
        chunks, lengths = _paired_chunks(X, others)
    home = home_of(X._meta) if _is_array(X) else CPU
    with home.activate():
        meta = home.xp.empty((0, *columns), dtype)
    shared, read = dask.delayed(function, traverse=False), dask.delayed(_mapped_chunk)
    parts = [
        array.from_delayed(read(shared, chunk, tuple(others), meta), (length, *columns), meta=meta)
        for chunk, length in zip(chunks, lengths, strict=True)
    ]
    if _is_array(X) or not stands_alone:
        return array.concatenate(parts)
    from anova_gpu.partitions.lazy_column import LazyColumn

    return LazyColumn.of(
        array.concatenate(parts), X, partial(_mapped_partition, function, others, meta)
    )


def _mapped_partition(
    function: Callable[..., Any], others: dict[str, str], empty: Any, rows: Any
) -> Any:
    chunk = Chunk.of(rows, others, 0, "a partition").read(Chunk.with_named_columns)
    return _mapped_chunk(function, chunk, tuple(others), empty)


def _mapped_chunk(
    function: Callable[..., Any], chunk: Chunk, others: Sequence[str], empty: Any
) -> Any:
    return chunk.mapped(function, others) if len(chunk.X) else empty


def _apply(function: Callable[[Any], Any], item: Any) -> Any:
    """A worker keeps on its card the blocks that fit there, and the rest on its host."""
    result = function(item.placed() if isinstance(item, ParkedBlock) else item)
    return (
        ParkedBlock(result)
        if isinstance(result, Block) and result.rows.backend.is_crowded()
        else result
    )


def _is_array(collection: Any) -> bool:
    return hasattr(type(collection), "chunks")  # a data frame may have a column of that name


def _row_blocks(data: Any) -> list[Any]:
    if not _is_array(data):
        return data.to_delayed()
    if data.ndim > 1:
        data = data.rechunk({1: -1})
    return list(data.to_delayed().ravel())


def _is_frame(collection: Any) -> bool:
    return is_dask(collection) and not _is_array(collection)


def _aligned(name: str, values: Any, partners: list[Any], lengths: Sequence[int]) -> list[Any]:
    if values is None or isinstance(values, str):
        return [values] * len(lengths)
    has_length = not is_dask(values) or (_is_array(values) and not np.isnan(values.shape[0]))
    if has_length:
        if len(values) != sum(lengths):
            raise ValueError(f"{name} has {len(values):,} rows, but X has {sum(lengths):,}")
        values = import_extra("dask.array", "dask").asarray(values).rechunk({0: tuple(lengths)})
    blocks = _row_blocks(values)
    _require_partitions(name, len(blocks), len(lengths))
    _require_one_order(name, partners[0], blocks[0])
    return blocks


def _require_partitions(name: str, count: int, wanted: int) -> None:
    if count != wanted:
        raise ValueError(f"{name} has {count} partitions, but X has {wanted}; partition them alike")


def _require_one_order(name: str, ours: Any, theirs: Any) -> None:
    """A shuffle with a barrier delivers its rows in the order in which they happened to arrive."""
    tasks = {str(key) for key in dict(ours.dask).keys() ^ dict(theirs.dask).keys()}
    if any("barrier" in task for task in tasks):
        message = (
            f"X and {name} are computed apart after a merge or shuffle, so their rows may not "
            f"pair up; keep {name} as a column of the Dask data frame, and pass its name"
        )
        if not any("sort" in task for task in tasks):
            raise ValueError(message)
        warn(message)
