"""The first pass over the training rows: checks every block and draws a sample from all of them."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, Array, choose_backend, home_of, move
from anova_gpu.boundary.arguments import column_indices, listed
from anova_gpu.features.columns import CATEGORY, NUMBER, Column, Table, ranges_of
from anova_gpu.features.counting import LabelCounts, count_labels, merged
from anova_gpu.features.frames import has_text_names, read_table
from anova_gpu.features.kinds import Piece, join_pieces
from anova_gpu.features.offsets import checked_offsets
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.digest import row_digest, row_hashes
from anova_gpu.partitions.sources import Source
from anova_gpu.transform.arrays import real_vector, row_weights


class Roles(NamedTuple):
    """Of columns, by name or position."""

    categorical: Sequence[Any]
    group: str | int | None = None


@dataclass(frozen=True)
class Scan:
    """A sample of the rows with positive weight, in random order, and facts about all of them."""

    table: Table
    y: np.ndarray
    weights: np.ndarray
    exposures: np.ndarray  # they are a factor of the weights
    ranges: np.ndarray  # (columns + 1, 2): least and greatest values, the target's last
    total_weight: float
    n_weighted: int  # the rows that have any weight
    is_whole: bool
    digest: int
    rounding: Any  # the relative precision of the type in which the target came
    label_counts: LabelCounts  # by title, over all rows; empty if the sample is whole
    groups: np.ndarray | None  # a key for each row
    offsets: np.ndarray | None  # of the log odds; a regression's are in its targets


@dataclass(frozen=True)
class _Part:
    origin: str
    pieces: list[Piece]
    scan: Scan  # its `y`, `rounding` and last `ranges` have a row for each target
    order: np.ndarray  # of its rows in the sample


@dataclass(frozen=True)
class _Draw:
    rows: np.ndarray  # rising
    order: np.ndarray
    seed: int
    chances: np.ndarray | None

    def among(self, first_row: int, y: Array) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a block that are in the sample, and their order there."""
        own = slice(*np.searchsorted(self.rows, [first_row, first_row + len(y)]))
        rows, order = self.rows[own] - first_row, self.order[own]
        if self.chances is None:
            return rows, order
        chances = self.chances[move(y, CPU).astype(int)]
        chances[rows] = 0
        rare = np.flatnonzero(chances)
        lots = row_hashes([np.full(1, self.seed), rare + first_row]) / 2.0**64 / chances[rare]
        return np.append(rows, rare[lots < 1]), np.append(order, lots[lots < 1] * len(self.rows))


def targets_of(chunk: Chunk, n_rows: int) -> tuple[Array, Array | None]:
    """The checked target and weights, where the target lies."""
    y = real_vector("y", chunk.y, n_rows, "row of X", chunk.origin_row)
    return y, row_weights(chunk.weights, n_rows, home_of(y), chunk.origin_row)


def _all_targets(chunk: Chunk, n_rows: int) -> tuple[list[Array], np.ndarray, Array | None]:
    """Likewise, where there may be several; with the relative precision in which each came."""
    named = chunk.y if isinstance(chunk.y, list) else [("y", chunk.y)]
    targets = [real_vector(name, own, n_rows, "row of X", chunk.origin_row) for name, own in named]
    types = (np.float32 if getattr(own, "dtype", None) == np.float32 else float for _, own in named)
    weights = row_weights(chunk.weights, n_rows, home_of(targets[0]), chunk.origin_row)
    return targets, np.array([np.finfo(own).eps for own in types], float), weights


def class_offsets(chunk: Chunk, n_rows: int) -> np.ndarray | None:
    if chunk.offset is None:
        return None
    return checked_offsets(chunk.offset, n_rows, chunk.origin_row, is_logarithm=True)


def scan(
    source: Source,
    n_sampled: int,
    seed: int,
    roles: Roles,
    *,
    with_digest: bool,
    chances: np.ndarray | None = None,
    device: str = "cpu",
) -> list[Scan]:
    """One for each target. The sample depends on the rows' numbers alone, not on their blocks.

    With `chances` by class, each row has that further chance to be in it.
    """
    drawn = np.random.default_rng(seed).choice(source.n_rows, min(n_sampled, source.n_rows), False)
    order = np.argsort(drawn)
    reader = partial(
        _scan_chunk, _Draw(drawn[order], order, seed, chances), roles, with_digest, device
    )
    parts = source.chunks.total(partial(Chunk.read, reader=reader), _join)
    scans, first = [part.scan for part in parts], parts[0].scan.table
    forced = column_indices("categorical", roles.categorical, first.titles)

    places = [_places(part.scan.table, first) for part in parts]
    columns = [
        join_pieces(
            [p.pieces[at[i]] for p, at in zip(parts, places, strict=True)],
            title,
            is_forced=i in forced,
        )
        for i, title in enumerate(first.titles)
    ]

    shuffle = np.argsort(np.concatenate([part.order for part in parts]))
    if not len(shuffle):
        raise ValueError(
            "sample_weight is zero for all rows, or all but a few; give more rows a weight"
        )
    inputs, last = range(len(columns)), range(len(columns), len(scans[0].ranges))
    ranges = np.array([s.ranges[[*at, *last]] for s, at in zip(scans, places, strict=True)])
    joint = Scan(
        Table(first.names, columns, first.keys).take(shuffle),
        np.concatenate([s.y for s in scans], axis=1).take(shuffle, axis=1),
        np.concatenate([s.weights for s in scans])[shuffle],
        np.concatenate([s.exposures for s in scans])[shuffle],
        np.column_stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)]),
        sum(s.total_weight for s in scans),
        sum(s.n_weighted for s in scans),
        len(drawn) == source.n_rows,
        sum(s.digest for s in scans),
        np.max([s.rounding for s in scans], axis=0),
        scans[0].label_counts if len(drawn) < source.n_rows else {},
        None if roles.group is None else np.concatenate([s.groups for s in scans])[shuffle],
        None if scans[0].offsets is None else np.concatenate([s.offsets for s in scans])[shuffle],
    )
    return [
        replace(joint, y=y, ranges=joint.ranges[[*inputs, row]], rounding=float(rounding))
        for y, row, rounding in zip(joint.y, last, np.ravel(joint.rounding), strict=True)
    ]


def _scan_chunk(
    draw: _Draw,
    roles: Roles,
    with_digest: bool,
    device: str,
    chunk: Chunk,
) -> list[_Part]:
    table, groups = _read(chunk, roles, device)
    ys, roundings, given = _all_targets(chunk, len(table))
    weights = np.broadcast_to(1.0, len(table)) if given is None else move(given, CPU)
    rows, order = draw.among(chunk.first_row, ys[0])
    counted = weights[rows] > 0
    rows = rows[counted]

    with_target = Table(None, [*table.columns, *(Column(NUMBER, y) for y in ys)])
    live = None if given is None or weights.all() else np.flatnonzero(weights)
    ordered = [c.spelled() if c.is_text else None if c.labels else c for c in with_target.columns]
    both = zip(ordered, with_target.columns, strict=True)
    values = [(own or column).values for own, column in both]
    ranges = np.column_stack(ranges_of(values, None if live is None else weights)[:2])
    taken = with_target.take(rows).columns
    columns, targets = taken[: -len(ys)], taken[-len(ys) :]
    offsets = class_offsets(chunk, len(table))
    digest = 0
    if with_digest:  # of the data as they are, whatever is called categorical
        is_changed = len(roles.categorical) > 0 or groups is not None
        given_columns = (read_table(chunk.X) if is_changed else table).columns
        others = [*ys, weights] if offsets is None else [*ys, weights, offsets]
        digest = row_digest([*map(fingerprints, given_columns), *others])
    sampled = Scan(
        Table(table.names, columns, table.keys),
        np.array([own.values for own in targets]),
        weights[rows],
        np.ones(len(rows)) if chunk.exposure is None else chunk.exposure[rows],
        ranges,
        float(len(table)) if given is None else weights.sum(),
        len(weights if live is None else live),
        False,
        digest,
        roundings,
        {
            t: count_labels(c, live)
            for t, c in zip(table.titles, table.columns, strict=True)
            if c.labels
        },
        None if groups is None else np.nan_to_num(fingerprints(groups.take(rows)), nan=math.pi),
        None if offsets is None else offsets[rows],
    )
    pieces = [
        Piece(column, column if own is whole else own and own.take(rows), low > high, chunk.origin)
        for column, whole, own, (low, high) in zip(
            columns, table.columns, ordered, ranges, strict=False
        )
    ]
    return [_Part(chunk.origin, pieces, sampled, order[counted])]


def _read(chunk: Chunk, roles: Roles, device: str) -> tuple[Table, Column | None]:
    """The inputs, and any column of groups. Among unnamed columns, that leaves an empty one."""

    def places(titles: Sequence[str]) -> tuple[list[int], list[int]]:
        group = column_indices("group_on", [] if roles.group is None else [roles.group], titles)
        return group, [i for i in range(len(titles)) if i not in group or not is_named]

    def labelled(titles: Sequence[str]) -> list[int]:
        inputs = places(titles)[1]
        found = column_indices("categorical", roles.categorical, [titles[i] for i in inputs])
        return [inputs[index] for index in found]

    is_named = has_text_names(chunk.X)
    backend = choose_backend(device, chunk.X)
    table = read_table(chunk.X, chunk.origin_row, (), labelled, backend, chunk.uploads)
    for index in labelled(table.titles):
        table.columns[index] = table.columns[index].as_kind(CATEGORY, table.titles[index])
    if roles.group is None:
        return table, None
    (group,), inputs = places(table.titles)
    if len(table.columns) == 1:
        raise ValueError("X has no column besides that of group_on; pass at least one input")
    blank = Column(NUMBER, np.full(len(table), np.nan))
    columns = [blank if index == group else table.columns[index] for index in inputs]
    names = table.names and tuple(table.names[index] for index in inputs)
    return Table(names, columns, table.keys), table.columns[group]


def _join(parts: list[_Part], others: list[_Part]) -> list[_Part]:
    ours, theirs = parts[0].scan.table.titles, others[0].scan.table.titles
    if set(ours) != set(theirs):
        raise ValueError(
            f"{others[0].origin}: from row 0 the columns differ from those of {parts[0].origin}, "
            f"in {listed(sorted(set(ours) ^ set(theirs)))}; give all partitions the same columns"
        )
    counts = merged(parts[0].scan.label_counts, others[0].scan.label_counts)
    return [_with_counts(parts[0], counts), *parts[1:], _with_counts(others[0], {}), *others[1:]]


def _with_counts(part: _Part, counts: LabelCounts) -> _Part:
    """Of a list of parts, the first holds the counts of all."""
    return replace(part, scan=replace(part.scan, label_counts=counts))


def _places(table: Table, like: Table) -> list[int]:
    place = {title: index for index, title in enumerate(table.titles)}
    return [place[title] for title in like.titles]


def fingerprints(column: Column) -> Array:
    """Codes differ from block to block; hashes of the labels do not."""
    if column.kind != CATEGORY:
        return column.values
    return column.recoded([zlib.crc32(label.encode(errors="replace")) for label in column.labels])
