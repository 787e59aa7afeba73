"""Dask collections as `Partitions`. Dask schedules the work and recovers from lost workers."""

import itertools
import operator
import uuid
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from anova_gpu.boundary.extras import import_extra
from anova_gpu.partitions.collection import Chunk

_FAN_IN = 8


def is_dask(data: Any) -> bool:
    return callable(getattr(data, "__dask_graph__", None)) and hasattr(data, "to_delayed")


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

    def total(self, function: Callable[[Any], Any], combine: Any = operator.add) -> Any:
        parts, merge = self.map(function, "pass")._items, self._dask.delayed(reduce)
        while len(parts) > 1:
            parts = [merge(combine, parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return parts[0].compute()


def open_dask(X: Any, y: Any, weights: Any) -> tuple[DaskPartitions, int]:
    """Chunks of `X` with the matching rows of the others, and the number of rows."""
    dask = import_extra("dask", "dask")
    blocks = _row_blocks(X)
    known = X.chunks[0] if _is_array(X) and not np.isnan(X.shape[0]) else None
    lengths = known or dask.compute(*(dask.delayed(len)(block) for block in blocks))
    starts = list(itertools.accumulate(lengths, initial=0))
    columns = [
        _aligned(name, part, lengths, starts)
        for name, part in (("y", y), ("sample_weight", weights))
    ]
    chunks = [
        dask.delayed(_make_chunk)(
            blocks[i], columns[0][i], columns[1][i], starts[i], f"partition {i}"
        )
        for i in range(len(blocks))
        if lengths[i]
    ]
    return DaskPartitions(chunks), starts[-1]


def _make_chunk(X: Any, y: Any, weights: Any, first_row: int, origin: str) -> Chunk:
    return Chunk(X, y, weights, first_row, origin).read(Chunk.with_named_columns)


def map_rows(
    X: Any, function: Callable[[Any, int], Any], columns: tuple[int, ...], dtype: Any
) -> Any:
    """A lazy Dask array of `function(block, 0)`, whose shape is (rows, *columns)."""
    dask, array = import_extra("dask", "dask"), import_extra("dask.array", "dask")
    blocks = _row_blocks(X)
    lengths = X.chunks[0] if _is_array(X) else [np.nan] * len(blocks)
    meta = np.empty((0, *columns), dtype)
    shared, read = dask.delayed(function, traverse=False), dask.delayed(_read_block)
    parts = [
        array.from_delayed(
            read(shared, block, f"partition {i}", meta), (length, *columns), meta=meta
        )
        for i, (block, length) in enumerate(zip(blocks, lengths, strict=True))
    ]
    return array.concatenate(parts)


def _read_block(function: Callable[[Any, int], Any], block: Any, origin: str, empty: Any) -> Any:
    chunk = Chunk(block, None, None, 0, origin)
    return chunk.read(lambda chunk: function(chunk.X, 0)) if len(block) else empty


def _apply(function: Callable[[Any], Any], item: Any) -> Any:
    return function(item)


def _is_array(collection: Any) -> bool:
    return hasattr(type(collection), "chunks")  # a data frame may have a column of that name


def _row_blocks(data: Any) -> list[Any]:
    if not _is_array(data):
        return data.to_delayed()
    if data.ndim > 1:
        data = data.rechunk({1: -1})
    return list(data.to_delayed().ravel())


def _aligned(name: str, values: Any, lengths: Sequence[int], starts: list[int]) -> list[Any]:
    if values is None or isinstance(values, str):
        return [values] * len(lengths)
    has_length = not is_dask(values) or (_is_array(values) and not np.isnan(values.shape[0]))
    if has_length:
        if len(values) != starts[-1]:
            raise ValueError(f"{name} has {len(values):,} rows, but X has {starts[-1]:,}")
        values = import_extra("dask.array", "dask").asarray(values).rechunk({0: tuple(lengths)})
    blocks = _row_blocks(values)
    if len(blocks) != len(lengths):
        raise ValueError(
            f"{name} has {len(blocks)} partitions, but X has {len(lengths)}; partition them alike"
        )
    return blocks
