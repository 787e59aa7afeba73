"""The rows on which the model is chosen: distinct, weighted by their worth, on a unit scale."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from anova_gpu.features.columns import Table
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.digest import row_hashes

_COARSE_LEVELS = 64
_WILD_RANGES = 20  # how far beyond all other targets a wild one lies, in units of their range


@dataclass(frozen=True)
class TargetScale:
    """Maps targets to mean 0 and variance 1. Those outside `low`..`high` are taken for errors."""

    centre: float = 0.0
    spread: float = 1.0
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Sample:
    table: Table
    y: np.ndarray  # scaled
    weights: np.ndarray  # they sum to the number of independent rows that these are worth
    weight_unit: float  # turns the user's weights into these


def target_scale(scan: Scan) -> TargetScale:
    y, weights = scan.y, scan.weights
    low, high, distinct = -math.inf, math.inf, np.unique(y)
    if len(distinct) >= 20:
        spared = math.ceil(len(distinct) / 1000) + 1
        first, last = distinct[spared], distinct[-1 - spared]
        low, high = first - _WILD_RANGES * (last - first), last + _WILD_RANGES * (last - first)
        if wild := [value for value in scan.ranges[-1] if not low <= value <= high]:
            warnings.warn(
                f"y reaches {wild[-1]:g}, though nearly all of it lies in {first:g} to {last:g}; "
                f"rows with y outside {low:g} to {high:g} are taken for errors and left out. "
                "If they are real, fit the logarithm of y",
                stacklevel=4,
            )
        y, weights = y[tame := (low <= y) & (y <= high)], weights[tame]
    # Offsets from one value keep a constant target exact, and a unit keeps the squares finite.
    offsets = y - y.min()
    unit = offsets.max() or 1.0
    mean = np.average(offsets / unit, weights=weights)
    spread = unit * math.sqrt(np.average((offsets / unit - mean) ** 2, weights=weights))
    return TargetScale(float(y.min() + unit * mean), float(spread), float(low), float(high))


def first_rows(scan: Scan, n_rows: int, scale: TargetScale) -> Sample:
    """Copies of a row are merged, so that a weight of 2 and a second copy are the same thing."""
    rows = np.flatnonzero((scale.low <= scan.y[:n_rows]) & (scan.y[:n_rows] <= scale.high))
    hashes = row_hashes([*(column.values[rows] for column in scan.table.columns), scan.y[rows]])
    _, first, copies = np.unique(hashes, return_index=True, return_inverse=True)
    table, weights = scan.table.take(rows[first]), np.bincount(copies, scan.weights[rows])
    unit = _worth(table, weights) / weights.sum()
    y = (scan.y[rows[first]] - scale.centre) / (scale.spread or 1)
    return Sample(table, y, weights * unit, unit)


def _worth(table: Table, weights: np.ndarray) -> float:
    """Copies count as evidence only where the columns are so coarse that chance explains them.

    Otherwise a table that is pasted twice, or weights in large units, would pass for precise data.
    """
    total, chance = weights.sum(), 1.0
    if total <= len(weights):
        return len(weights)
    for column in table.columns:
        levels, codes = np.unique(column.values, return_inverse=True)
        if len(levels) > _COARSE_LEVELS:
            return len(weights)
        chance *= np.sum((np.bincount(codes, weights) / total) ** 2)
    return min(total, len(weights) * (1 + total * chance))
