"""The scale of the target, and which of its values are taken for errors."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.boundary.warning import warn
from anova_gpu.features.rows import targets_of
from anova_gpu.features.scan import Scan
from anova_gpu.features.special_values import find_codes
from anova_gpu.partitions.collection import Chunk, Partitions
from anova_gpu.series.shares import is_rounding

_WILD_RANGES = 20  # how far beyond all other targets a wild one lies, in units of their range
_WILD_SHARE = 1e-3  # at most this share of the rows, and one more, is ever left out at each end
_LEAST_VALUES = 20  # among fewer distinct targets, none can be called wild
_CODE_ROWS = 3  # fewer than for a column, since so few codes in the target can drown all effects


@dataclass(frozen=True)
class TargetScale:
    """Maps targets to mean 0 and variance 1. Those outside `low`..`high` are taken for errors."""

    centre: float = 0.0
    spread: float = 1.0  # 0 for a constant target
    low: float = -math.inf
    high: float = math.inf
    offset_centre: float = 0.0  # of classes: offsets less this fit best without any terms


def is_constant(scan: Scan) -> bool:
    low, high = scan.ranges[-1]
    return bool(is_rounding(low, high, scan.roundings[0]))


def target_scale(scan: Scan, chunks: Partitions) -> TargetScale:
    if is_constant(scan):
        return TargetScale(float(np.median(scan.y)), 0.0)
    low, high = _tame_range(scan, chunks)
    is_tame = (low <= scan.y) & (scan.y <= high)
    _warn_of_codes(scan.y[is_tame])
    y, weights = scan.y[is_tame], scan.even_weights[is_tame]
    # Offsets from one value keep the digits, and a unit keeps the squares finite.
    offsets = y - y.min()
    unit = offsets.max() or 1.0
    mean = np.average(offsets / unit, weights=weights)
    spread = unit * math.sqrt(np.average((offsets / unit - mean) ** 2, weights=weights))
    return TargetScale(float(y.min() + unit * mean), float(spread), low, high)


def _tame_range(scan: Scan, chunks: Partitions) -> tuple[float, float]:
    """Find the range of ordinary targets, and warn of any outside it.

    A value is ordinary if enough rows, or enough distinct values, lie beyond it.
    """
    ordered, distinct = np.sort(scan.y), np.unique(scan.y)
    if len(distinct) < _LEAST_VALUES:
        return -math.inf, math.inf
    ends = []
    for values in (ordered, distinct):
        spared = math.ceil(_WILD_SHARE * len(values)) + 1
        ends += [values[spared], values[-1 - spared]]
    first, last = float(min(ends)), float(max(ends))
    low, high = first - _WILD_RANGES * (last - first), last + _WILD_RANGES * (last - first)
    if wild := [value for value in scan.ranges[-1] if not low <= value <= high]:
        warn(
            f"y reaches {wild[-1]:g}, though nearly all of it lies in {first:g} to {last:g}; "
            f"{chunks.total(partial(_count_outside, low, high)):,} row(s) with y outside {low:g} "
            f"to {high:g} are taken for errors and left out. If they are real, fit the logarithm "
            "of y"
        )
    return low, high


def _warn_of_codes(y: np.ndarray) -> None:
    """Zeros apart from all other values are common, and real."""
    found = find_codes(*np.unique(y, return_counts=True), _CODE_ROWS)
    if codes := [f"{code:g}" for code in found if code != 0]:
        warn(
            f"y holds {' and '.join(codes)} in several rows, far from all its other values, and is "
            "fitted as it is. If that is a code for a missing value, drop those rows"
        )


def _count_outside(low: float, high: float, chunk: Chunk) -> int:
    y, weights = targets_of(chunk, len(chunk.y))
    is_outside = (move(y, CPU) < low) | (move(y, CPU) > high)
    return int(np.sum(is_outside if weights is None else is_outside & (move(weights, CPU) > 0)))


def rate_scale(scan: Scan) -> TargetScale:
    """Scale a target that is not negative to the mean 1."""
    _warn_of_codes(scan.y)
    if (largest := float(scan.y.max())) > 0:
        return TargetScale(0.0, largest * np.average(scan.y / largest, weights=scan.even_weights))
    if scan.is_whole:
        raise ValueError("y is 0 in all rows, so it has no logarithm to fit; add rows with more")
    raise ValueError(
        f"y is 0 in all {len(scan.y):,} sampled rows, so there is no rate to start from; sum rows "
        "that are alike, with their exposures, or fit ANOVAClassifier to y > 0"
    )
