"""Training rows with all that the user gave for each, as they are read from a block."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from anova_gpu.backends import CPU, Array, choose_backend, home_of, move
from anova_gpu.boundary.arguments import column_indices
from anova_gpu.features.columns import CATEGORY, NUMBER, Column, Table, stack
from anova_gpu.features.frames import read_table
from anova_gpu.features.groups import find_group_column
from anova_gpu.features.offsets import checked_offsets
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.transform.arrays import real_vector, row_weights


class Roles(NamedTuple):
    """Of columns, by name or position."""

    categorical: Sequence[Any]
    group: str | int | None = None
    reader: Callable[..., Table] | None = None  # a fitted model's, which knows its own columns


@dataclass(frozen=True)
class Rows:
    """Some rows on the host."""

    table: Table
    targets: np.ndarray  # (rows, targets)
    weights: np.ndarray
    exposures: np.ndarray  # they are a factor of the weights
    numbers: np.ndarray  # among all rows
    groups: np.ndarray | None  # a key for each row
    offsets: np.ndarray | None  # of the log odds; a regression's are in its targets

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: np.ndarray) -> "Rows":
        arrays = (None if array is None else array[rows] for array in self._arrays())
        return Rows(self.table.take(rows), *arrays)  # type: ignore[arg-type]

    def join(self, other: "Rows") -> "Rows":
        """Append rows whose columns have the same kinds."""
        pairs = zip(self.table.columns, other.table.columns, strict=True)
        stacked = ((ours, stack([ours, theirs])) for ours, theirs in pairs)
        columns = [ours._replace(values=both.values, labels=both.labels) for ours, both in stacked]
        return concatenate(replace(self.table, columns=columns), [self, other])

    def with_rows(self, rows: "Rows") -> Self:
        """Keep what a subclass adds, beside other rows."""
        return replace(self, **{field.name: getattr(rows, field.name) for field in fields(Rows)})

    def keys(self) -> np.ndarray:
        """Hash all but the weights, so that the copies of a row share a key."""
        parts = [*map(fingerprints, self.table.columns), *self.targets.T, self.exposures]
        parts += [part for part in (self.groups, self.offsets) if part is not None]
        return row_hashes(part + 0.0 for part in parts)  # -0.0 is 0.0

    def _arrays(self) -> list[np.ndarray | None]:
        return [getattr(self, field.name) for field in fields(Rows)[1:]]


def concatenate(table: Table, parts: Sequence[Rows]) -> Rows:
    """Join the parts end to end. The `table` has their columns joined already."""
    by_field = zip(*(part._arrays() for part in parts), strict=True)
    arrays = (None if arrays[0] is None else np.concatenate(arrays) for arrays in by_field)
    return Rows(table, *arrays)  # type: ignore[arg-type]


class CheckedChunk:
    """A chunk's rows. Its numbers may lie on a card, from which only some rows need be taken."""

    def __init__(self, chunk: Chunk, roles: Roles, device: str) -> None:
        self.table, self._chunk = _read_inputs(chunk, roles, device), chunk
        n_rows, first = len(self.table), chunk.origin_row
        named = chunk.y if isinstance(chunk.y, list) else [("y", chunk.y)]
        self.targets = [real_vector(name, y, n_rows, "row of X", first) for name, y in named]
        types = (np.float32 if getattr(y, "dtype", None) == np.float32 else float for _, y in named)
        self.roundings = np.array([np.finfo(kind).eps for kind in types], float)
        given = row_weights(chunk.weights, n_rows, home_of(self.targets[0]), first)
        self.weights = np.broadcast_to(1.0, n_rows) if given is None else move(given, CPU)
        self.has_weights = given is not None
        self.offsets = class_offsets(chunk, n_rows)
        self.groups: np.ndarray | None = chunk.groups

    def conform_to(self, like: Table) -> None:
        """Give the columns the order, kinds and zones that the sample's have."""
        by_title = dict(zip(self.table.titles, self.table.columns, strict=True))
        columns = [
            by_title[title].as_kind(column.kind, title).in_zone(column.zone, title)
            for title, column in zip(like.titles, like.columns, strict=True)
        ]
        self.table = replace(like, columns=[column._replace(offsets=None) for column in columns])

    def take(self, rows: np.ndarray) -> Rows:
        """Take these rows to the host, but for any without weight."""
        rows, chunk, count = rows[self.weights[rows] > 0], self._chunk, len(self.targets)
        both = Table(None, [*self.table.columns, *(Column(NUMBER, y) for y in self.targets)])
        columns = both.take(rows).columns
        return Rows(
            replace(self.table, columns=columns[:-count]),
            np.column_stack([column.values for column in columns[-count:]]),
            self.weights[rows],
            np.ones(len(rows)) if chunk.exposure is None else chunk.exposure[rows],
            chunk.first_row + rows,
            None if self.groups is None else self.groups[rows],
            None if self.offsets is None else self.offsets[rows],
        )

    @property
    def first_row(self) -> int:
        return self._chunk.first_row


def targets_of(chunk: Chunk, n_rows: int) -> tuple[Array, Array | None]:
    """Give the checked target and weights, where the target lies."""
    y = real_vector("y", chunk.y, n_rows, "row of X", chunk.origin_row)
    return y, row_weights(chunk.weights, n_rows, home_of(y), chunk.origin_row)


def class_offsets(chunk: Chunk, n_rows: int) -> np.ndarray | None:
    if chunk.offset is None:
        return None
    return checked_offsets(chunk.offset, n_rows, chunk.origin_row, is_logarithm=True)


def fingerprints(column: Column) -> Array:
    """Codes differ from block to block; hashes of the labels do not."""
    if column.kind != CATEGORY:
        return column.values
    return column.recoded([zlib.crc32(label.encode(errors="replace")) for label in column.labels])


def _read_inputs(chunk: Chunk, roles: Roles, device: str) -> Table:
    """Read all columns but that of groups. Among unnamed columns, that leaves an empty one."""
    inputs, blank, backend = [], None, choose_backend(device, chunk.X)
    if roles.reader:
        return roles.reader(chunk.X, chunk.origin_row, backend)
    if roles.group is not None:
        group, names = find_group_column(chunk.X, roles.group)
        if chunk.X.shape[1] == 1:
            raise ValueError("X has no column besides that of group_on; pass at least one input")
        inputs, blank = names[:group] + names[group + 1 :], None if names else group

    labelled = partial(column_indices, "categorical", roles.categorical)
    table = read_table(chunk.X, chunk.origin_row, inputs, labelled, backend, chunk.uploads)
    for index in labelled(table.titles):
        table.columns[index] = table.columns[index].as_kind(CATEGORY, table.titles[index])
    if blank is not None:
        table.columns[blank] = Column(NUMBER, np.full(len(table), np.nan))
    return table
