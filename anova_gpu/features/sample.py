"""The rows on which a model starts: distinct, weighted by their worth, on a unit scale."""

from dataclasses import dataclass

import numpy as np

from anova_gpu.features.columns import Table
from anova_gpu.features.scan import Scan
from anova_gpu.features.target import TargetScale
from anova_gpu.partitions.digest import row_hashes

_PASTED_COPIES = 5  # times the usual number of copies: more than that is a common case of its own
_LEAST_WEIGHT = 1e-6  # of an independent row; a row that is worth less is left out


@dataclass(frozen=True)
class Sample:
    table: Table
    y: np.ndarray  # scaled
    weights: np.ndarray  # they sum to the number of independent rows that these are worth
    repeats: np.ndarray  # how many independent rows each of these stands for
    exposures: np.ndarray
    weight_unit: float  # turns the user's weights into these

    def take(self, rows: np.ndarray) -> "Sample":
        parts = self.y[rows], self.weights[rows], self.repeats[rows], self.exposures[rows]
        return Sample(self.table.take(rows), *parts, self.weight_unit)


def first_rows(scan: Scan, n_rows: int, scale: TargetScale, per_class: int = 0) -> Sample:
    """Copies of a row are merged, so that a weight of 2 and a second copy are the same thing.

    Weights are relative, and worth their effective count (sum w)^2 / sum w^2. Later rows are
    added to any class that has fewer than `per_class`.
    """
    rows = np.flatnonzero((scale.low <= scan.y[:n_rows]) & (scan.y[:n_rows] <= scale.high))
    for number in np.unique(scan.y) if per_class else ():
        rows = np.union1d(rows, np.flatnonzero(scan.y == number)[:per_class])
    columns = [*(column.values[rows] for column in scan.table.columns), scan.y[rows]]
    if np.ptp(scan.exposures):
        columns.append(scan.exposures[rows])
    _, first, merged = np.unique(row_hashes(columns), return_index=True, return_inverse=True)
    heaviest = scan.weights[rows].max()
    given = scan.weights[rows] / heaviest
    weights, repeats = np.bincount(merged, given), _repeats(columns, first, np.bincount(merged))
    unit = weights.sum() / np.maximum(np.bincount(merged, given**2), weights**2 / repeats).sum()
    kept = weights * unit >= _LEAST_WEIGHT
    rows = rows[first[kept]]
    y = (scan.y[rows] - scale.centre) / scale.spread if scale.spread else np.zeros(len(rows))
    parts = weights[kept] * unit, repeats[kept], scan.exposures[rows]
    return Sample(scan.table.take(rows), y, *parts, unit / heaviest)


def _repeats(columns: list[np.ndarray], first: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Copies count as evidence as far as chance explains them, given how coarse the columns are.

    Otherwise a table that is pasted twice would pass for precise data.
    """
    n_rows = copies.sum()
    if len(copies) == n_rows:
        return np.ones(n_rows)
    expected = np.full(len(copies), float(n_rows))
    for values in columns:
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        expected *= counts[codes[first]] / n_rows
        if expected.max() < 1:
            break
    return np.clip(np.maximum(expected, copies / (_PASTED_COPIES * np.median(copies))), 1, copies)
