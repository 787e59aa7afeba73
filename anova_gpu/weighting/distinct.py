"""Rows with their copies merged, so that a weight of 2 and a second copy are the same thing."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.columns import Table
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.digest import row_hashes

AUTO, COUNTS, RELATIVE = WEIGHT_TYPES = ("auto", "counts", "relative")
_MOST_FRACTIONS = 0.1  # that counts may have; weights with the mean 1 that vary by 30 % have this
_NEARLY_WHOLE = 0.15  # the mean distance from a whole number; by chance it is 0.25
_WHOLE = 1e-6  # a rate times its exposure misses a whole number by rounding
_LARGEST_COUNT = 1e15  # every larger float is whole, so that tells nothing


class Draw(NamedTuple):
    """How each distinct row came into the sample."""

    n_copies: np.ndarray  # in the table, whatever their weights
    drawn_shares: np.ndarray  # of those
    share: float  # the chance of any one row to be drawn
    shares_in_group: np.ndarray | float  # that chance, once its group is drawn
    is_rare: np.ndarray  # and so was sure to be taken

    def chances(self, repeats: np.ndarray | float) -> np.ndarray:
        """Compute the usual chance of each of a row's independent observations to be drawn."""
        if self.share == 1:
            return np.ones(len(self.n_copies))
        missed = (1 - self.shares_in_group) ** np.maximum(self.n_copies / repeats, 1)
        return self.share / self.shares_in_group * (1 - missed)


@dataclass(frozen=True)
class DistinctRows:
    """The sample's rows without copies, and with sums over their copies in the whole table.

    A *cell* is a set of rows with equal columns, whatever their targets.
    """

    table: Table
    y: np.ndarray  # scaled
    y_given: np.ndarray
    exposures: np.ndarray
    offsets: np.ndarray | None  # of the log odds, less their centre
    groups: np.ndarray | None
    cells: np.ndarray  # numbered from 0
    weights: np.ndarray  # the user's, summed over the copies, over `weight_scale`
    squared_weights: np.ndarray  # likewise summed
    row_squares: np.ndarray  # the same, even where a weight stands for copies
    weight_scale: float  # keeps the squares within range
    counts: np.ndarray  # of the copies, with those that the weights may stand for
    draw: Draw
    weight_type: str
    has_weights: bool
    has_fractions: bool  # the weights are not even nearly whole

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n_cells(self) -> int:
        return int(self.cells.max()) + 1

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """For each column, the rank of each row's value among the column's distinct ones."""
        return [ranks(column.values) for column in self.table.columns]

    @property
    def known_parts(self) -> list[np.ndarray]:
        """What sets rows apart besides their columns and targets."""
        return [self.exposures] if self.offsets is None else [self.exposures, self.offsets]


def merge_copies(
    scan: Scan, rows: np.ndarray, scale: TargetScale, weight_type: str
) -> DistinctRows:
    columns = [column.values[rows] + 0.0 for column in scan.table.columns]  # -0.0 is 0.0
    keys = [] if scan.groups is None else [scan.groups[rows]]
    offsets = [] if scan.offsets is None else [scan.offsets[rows] + 0.0]
    hashes = row_hashes([*columns, scan.y[rows] + 0.0, scan.exposures[rows], *keys, *offsets])
    _, first, merged = np.unique(hashes, return_index=True, return_inverse=True)

    given = scan.weights[rows] / scan.exposures[rows]
    heaviest = float(given.max())
    trust = _trust_as_counts(given, weight_type)
    n_drawn, rows = np.bincount(merged), rows[first]
    if scan.copies is None:
        n_copies, totals = n_drawn, np.bincount(merged, given)
        squares = np.bincount(merged, (given / heaviest) ** 2)
    else:
        n_copies, totals, squares = (part[rows] for part in scan.copies)
        squares = squares * (scan.mean_weight / heaviest) ** 2

    by_row = np.maximum(np.round(given**trust), 1)
    counts = np.round(totals * (np.bincount(merged, by_row) / np.bincount(merged, given)))
    counts = np.maximum(counts, n_copies) if trust else n_copies.astype(float)
    # Counted observations have equal weights; copies have those that were given.
    equal_squares = (totals / heaviest) ** 2
    squared_weights = equal_squares**trust * (squares * n_copies) ** (1 - trust) / counts

    groups = scan.grouping.numbers(keys[0][first]) if scan.grouping else None
    draw = Draw(
        n_copies=n_copies,
        drawn_shares=np.ones(len(rows)) if scan.is_whole else n_drawn / n_copies,
        share=scan.share,
        shares_in_group=scan.share if scan.group_shares is None else scan.group_shares[groups],
        is_rare=scan.are_rare[rows],
    )
    return DistinctRows(
        table=scan.table.take(rows),
        y=(scan.y[rows] - scale.centre) / scale.spread if scale.spread else np.zeros(len(rows)),
        y_given=scan.y[rows],
        exposures=scan.exposures[rows],
        offsets=None if scan.offsets is None else scan.offsets[rows] - scale.offset_centre,
        groups=groups,
        cells=ranks(row_hashes(columns)[first]),
        weights=totals / heaviest,
        squared_weights=squared_weights,
        row_squares=squares,
        weight_scale=heaviest,
        counts=counts,
        draw=draw,
        weight_type=weight_type,
        has_weights=not np.allclose(given, 1, rtol=1e-9, atol=0),
        has_fractions=bool(np.mean(np.abs(given - np.round(given))) > _NEARLY_WHOLE),
    )


def _trust_as_counts(weights: np.ndarray, weight_type: str) -> float:
    """Say from 0 to 1 how far the weights may be counts, which have no parts of an observation.

    It changes little when the weights do, and does not ask whether they are whole.
    """
    if weight_type == RELATIVE or weights.max() >= _LARGEST_COUNT:
        return 0.0
    if weight_type == COUNTS:
        return 1.0
    parts = np.minimum(weights, 1)
    fractions = np.average(1 - parts, weights=parts / parts.max())
    return max(0.0, 1 - float(fractions) / _MOST_FRACTIONS)


def are_whole(values: np.ndarray) -> bool:
    misses = np.abs(values - np.round(values))
    return bool(values.max() < _LARGEST_COUNT and misses.max() < _WHOLE)


def ranks(values: np.ndarray) -> np.ndarray:
    """Rank each value among the distinct ones; all gaps share the last rank."""
    return np.unique(values, return_inverse=True)[1]
