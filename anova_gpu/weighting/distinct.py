"""Rows with their copies merged, so that a weight of 2 and a second copy are the same thing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.columns import Table
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.digest import row_hashes

_WHOLE = 1e-6  # a rate times its exposure misses a whole number by rounding
_LARGEST_COUNT = 1e15  # every larger float is whole, so that tells nothing


@dataclass(frozen=True)
class DistinctRows:
    """Rows without copies. A *cell* is a set of rows with equal columns, whatever their targets."""

    table: Table
    y: np.ndarray  # scaled
    y_given: np.ndarray
    exposures: np.ndarray
    offsets: np.ndarray | None  # of the log odds, less their centre
    groups: np.ndarray | None
    cells: np.ndarray  # numbered from 0
    weights: np.ndarray  # the user's, summed over the copies, over `weight_scale`
    squared_weights: np.ndarray  # likewise summed
    weight_scale: float  # keeps the squares within range
    counts: np.ndarray  # of the copies; a whole weight stands for so many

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


def merge_copies(scan: Scan, rows: np.ndarray, scale: TargetScale) -> DistinctRows:
    columns = [column.values[rows] + 0.0 for column in scan.table.columns]  # -0.0 is 0.0
    groups = [] if scan.groups is None else [scan.groups[rows]]
    offsets = [] if scan.offsets is None else [scan.offsets[rows] + 0.0]
    hashes = row_hashes([*columns, scan.y[rows] + 0.0, scan.exposures[rows], *groups, *offsets])
    _, first, merged = np.unique(hashes, return_index=True, return_inverse=True)

    given = scan.weights[rows] / scan.exposures[rows]
    copies = np.round(given) if are_whole(given) and given.min() > 0.5 else np.ones(len(rows))
    heaviest = float(given.max())
    relative = given / heaviest
    rows = rows[first]
    y = (scan.y[rows] - scale.centre) / scale.spread if scale.spread else np.zeros(len(rows))
    return DistinctRows(
        table=scan.table.take(rows),
        y=y,
        y_given=scan.y[rows],
        exposures=scan.exposures[rows],
        offsets=None if scan.offsets is None else scan.offsets[rows] - scale.offset_centre,
        groups=None if scan.groups is None else scan.groups[rows],
        cells=ranks(row_hashes(columns)[first]),
        weights=np.bincount(merged, relative),
        squared_weights=np.bincount(merged, relative**2 / copies),
        weight_scale=heaviest,
        counts=np.bincount(merged, copies),
    )


def are_whole(values: np.ndarray) -> bool:
    misses = np.abs(values - np.round(values))
    return bool(values.max() < _LARGEST_COUNT and misses.max() < _WHOLE)


def ranks(values: np.ndarray) -> np.ndarray:
    """Rank each value among the distinct ones; all gaps share the last rank."""
    return np.unique(values, return_inverse=True)[1]
