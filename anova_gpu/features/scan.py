"""The first pass over the training rows: checks every block and draws a sample from all of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.backends.protocol import Result
from anova_gpu.boundary.arguments import column_indices, listed
from anova_gpu.features.columns import Table, ranges_of
from anova_gpu.features.counting import LabelCounts, count_labels, merged
from anova_gpu.features.frames import read_table
from anova_gpu.features.groups import NamedGroups
from anova_gpu.features.kinds import Piece, join_pieces
from anova_gpu.features.rows import CheckedChunk, Roles, Rows, concatenate, fingerprints
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.digest import row_digest, row_hashes
from anova_gpu.partitions.sources import Source


class Copies(NamedTuple):
    """For each of some rows: sums over its copies in the whole table, itself included."""

    counts: np.ndarray
    weights: np.ndarray  # the user's, without exposures
    squared_weights: np.ndarray  # of those over the table's mean weight, which keeps them in range


@dataclass(frozen=True)
class Scan(Rows):
    """A sample of the rows with positive weight, and facts about all of them."""

    ranges: np.ndarray  # (columns + targets, 2): least and greatest values
    have_gaps: np.ndarray  # by column
    total_weight: float
    n_weighted: int  # the rows that have any weight
    digest: int
    roundings: np.ndarray  # by target: the relative precision of the type in which it came
    label_counts: LabelCounts  # by title; empty if the sample is whole
    grouping: NamedGroups | None
    share: float  # each row's chance to be drawn
    group_shares: np.ndarray | None = None  # by group: that chance once the group is drawn
    rare_numbers: np.ndarray | None = None  # of the rows that were sure to be taken
    copies: Copies | None = None  # by row, if any lie outside the sample
    special_values: Mapping[int, tuple[float, ...]] = field(default_factory=dict)  # the user's

    @cached_property
    def y(self) -> np.ndarray:
        return np.ascontiguousarray(self.targets[:, 0])

    @property
    def is_whole(self) -> bool:
        return self.share == 1

    @property
    def are_rare(self) -> np.ndarray:
        return np.isin(self.numbers, () if self.rare_numbers is None else self.rare_numbers)

    @property
    def even_weights(self) -> np.ndarray:
        """The weights under which the sample stands for the table, rare rows and all."""
        return self.weights * np.where(self.are_rare, self.share, 1)

    @property
    def mean_weight(self) -> float:
        return self.total_weight / self.n_weighted

    def by_target(self) -> list["Scan"]:
        """Split a scan of several targets."""
        inputs = range(len(self.table.columns))
        return [
            replace(
                self,
                targets=self.targets[:, [k]],
                ranges=self.ranges[[*inputs, len(inputs) + k]],
                roundings=self.roundings[[k]],
            )
            for k in range(self.targets.shape[1])
        ]


class Scanner(NamedTuple):
    """The training rows, and how to read them."""

    source: Source
    roles: Roles
    device: str
    seed: int

    def revisit(
        self,
        scan: Scan,
        find: Callable[[CheckedChunk], Result],
        join: Callable[[Result, Result], Result],
    ) -> Result:
        """Take a further pass, over blocks whose columns are read as the sample's were."""
        like = scan.table.take(np.arange(0))
        reader = partial(_revisit_chunk, self.roles, self.device, like, find)
        return self.source.chunks.total(partial(Chunk.read, reader=reader), join)


def _revisit_chunk(
    roles: Roles, device: str, like: Table, find: Callable[[CheckedChunk], Result], chunk: Chunk
) -> Result:
    checked = CheckedChunk(chunk, roles, device)
    checked.conform_to(like)
    return find(checked)


def draw_lots(seed: int, values: np.ndarray) -> np.ndarray:
    """Give each value a number between 0 and 1, which is the same in any block."""
    return row_hashes([np.full(1, seed), values]) / 2.0**64


class _Draw(NamedTuple):
    numbers: np.ndarray  # rising
    seed: int
    chances: np.ndarray | None

    def among(self, chunk: CheckedChunk) -> np.ndarray:
        """Find the rows of a block that are in the sample."""
        first, y = chunk.first_row, chunk.targets[0]
        rows = self.numbers[slice(*np.searchsorted(self.numbers, [first, first + len(y)]))] - first
        if self.chances is None:
            return rows
        chances = self.chances[move(y, CPU).astype(int)]
        rare = np.flatnonzero(chances)
        return np.union1d(rows, rare[draw_lots(self.seed, rare + first) < chances[rare]])


class _Part(NamedTuple):
    origin: str
    pieces: list[Piece]
    scan: Scan


def scan_rows(
    scanner: Scanner, n_sampled: int, *, with_digest: bool, chances: np.ndarray | None = None
) -> Scan:
    """Check all rows, and draw some by their numbers alone, so that their blocks do not matter.

    With `chances` by class, each row has that further chance to be drawn.
    """
    source, roles, device, seed = scanner
    drawn = np.random.default_rng(seed).choice(source.n_rows, min(n_sampled, source.n_rows), False)
    reader = partial(_scan_chunk, _Draw(np.sort(drawn), seed, chances), roles, with_digest, device)
    parts = source.chunks.total(partial(Chunk.read, reader=reader), _join)
    scans, first = [part.scan for part in parts], parts[0].scan
    if not any(map(len, scans)):
        raise ValueError(
            "sample_weight is zero for all rows, or all but a few; give more rows a weight"
        )

    forced = column_indices("categorical", roles.categorical, first.table.titles)
    places = [_places(scan.table, first.table) for scan in scans]
    columns = [
        join_pieces(
            [part.pieces[at[i]] for part, at in zip(parts, places, strict=True)],
            title,
            is_forced=i in forced,
        )
        for i, title in enumerate(first.table.titles)
    ]
    placed, last = list(zip(scans, places, strict=True)), range(len(columns), len(first.ranges))
    ranges = np.array([scan.ranges[[*at, *last]] for scan, at in placed])
    rows = concatenate(replace(first.table, columns=columns), scans)
    return replace(
        first.with_rows(rows.take(np.arange(len(rows)))),  # without labels that no row holds
        ranges=np.column_stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)]),
        have_gaps=np.any([scan.have_gaps[at] for scan, at in placed], axis=0),
        total_weight=sum(scan.total_weight for scan in scans),
        n_weighted=sum(scan.n_weighted for scan in scans),
        digest=sum(scan.digest for scan in scans),
        roundings=np.max([scan.roundings for scan in scans], axis=0),
        label_counts=first.label_counts if len(drawn) < source.n_rows else {},
        share=len(drawn) / source.n_rows,
    )


def _scan_chunk(
    draw: _Draw, roles: Roles, with_digest: bool, device: str, chunk: Chunk
) -> list[_Part]:
    checked = CheckedChunk(chunk, roles, device)
    table, weights = checked.table, checked.weights
    live = np.flatnonzero(weights) if checked.has_weights and not weights.all() else None
    ordered = [c.spelled() if c.is_text else None if c.labels else c for c in table.columns]
    values = [(spelled or c).values for spelled, c in zip(ordered, table.columns, strict=True)]
    lows, highs, have_gaps = ranges_of(values + checked.targets, None if live is None else weights)
    rows = checked.take(draw.among(checked))
    titled = zip(table.titles, table.columns, strict=True)
    scan = Scan(
        **vars(rows),
        ranges=np.column_stack([lows, highs]),
        have_gaps=have_gaps[: len(values)],
        total_weight=weights.sum() if checked.has_weights else float(len(table)),
        n_weighted=len(weights if live is None else live),
        digest=_digest(chunk, checked, roles) if with_digest else 0,
        roundings=checked.roundings,
        label_counts={title: count_labels(c, live) for title, c in titled if c.labels},
        grouping=_count_groups(checked),
        share=0.0,
    )
    places = rows.numbers - chunk.first_row
    pieces = [
        Piece(taken, taken if c is whole else c and c.take(places), is_blank, chunk.origin)
        for taken, whole, c, is_blank in zip(
            rows.table.columns, table.columns, ordered, lows > highs, strict=False
        )
    ]
    return [_Part(chunk.origin, pieces, scan)]


def _digest(chunk: Chunk, checked: CheckedChunk, roles: Roles) -> int:
    """Digest the data as they are, whatever is called categorical."""
    is_changed = len(roles.categorical) > 0 or roles.group is not None
    columns = (read_table(chunk.X) if is_changed else checked.table).columns
    offsets = [] if checked.offsets is None else [checked.offsets]
    return row_digest([*map(fingerprints, columns), *checked.targets, checked.weights, *offsets])


def _count_groups(checked: CheckedChunk) -> NamedGroups | None:
    if checked.groups is None:
        return None
    live = np.flatnonzero(checked.weights)
    return NamedGroups.of(checked.groups[live], np.ones(len(live)), checked.weights[live])


def _join(parts: list[_Part], others: list[_Part]) -> list[_Part]:
    """Join two lists of parts. The first of a list holds the counts of all."""
    ours, theirs = parts[0].scan, others[0].scan
    if difference := set(ours.table.titles) ^ set(theirs.table.titles):
        raise ValueError(
            f"{others[0].origin}: from row 0 the columns differ from those of {parts[0].origin}, "
            f"in {listed(sorted(difference))}; give all partitions the same columns"
        )
    counts = merged(ours.label_counts, theirs.label_counts)
    grouping = ours.grouping and theirs.grouping and ours.grouping.join(theirs.grouping)
    return [
        _with_counts(parts[0], label_counts=counts, grouping=grouping),
        *parts[1:],
        _with_counts(others[0], label_counts={}, grouping=None),
        *others[1:],
    ]


def _with_counts(part: _Part, **counts: Any) -> _Part:
    return part._replace(scan=replace(part.scan, **counts))


def _places(table: Table, like: Table) -> list[int]:
    place = {title: index for index, title in enumerate(table.titles)}
    return [place[title] for title in like.titles]
