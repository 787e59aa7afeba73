"""How a main effect goes on beyond its column's training range, where the series is flat."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, fused

FLAT, LINEAR = "flat", "linear"
FARTHEST = 1e6  # ranges beyond a column's own, so that effects and spreads stay finite
# A curve is read at these quantiles of its rows; beyond them, too few rows hold it.
_QUANTILES = np.linspace(0.02, 0.98, 33)
_NEAR_END = 0.25  # of those points, which give the slope at an end


class Tails(NamedTuple):
    """Two straight lines, which start at 0 at the ends of a range."""

    low: float
    high: float
    low_slope: float
    high_slope: float
    bend: float  # by how much those slopes differ from that of the whole curve

    def values(self, x: Array, xp: ModuleType) -> Array:
        """Give 0 within the range, and for gaps."""
        return _lines(xp, x, self.low, self.high, self.low_slope, self.high_slope)

    def slopes(self, x: Array) -> Array:
        return self.low_slope * (x < self.low) + self.high_slope * (x > self.high)


def fit_tails(
    values: np.ndarray, low: float, high: float, curves: Callable[[np.ndarray], np.ndarray]
) -> list[Tails]:
    """Fit lines near the ends of some curves from `low` to `high`, whose rows have these values.

    `curves` gives (curves, points). The first half of the points lies near the low end.
    """
    distinct = np.unique(np.nanquantile(values, _QUANTILES, method="nearest").clip(low, high))
    distinct = distinct if len(distinct) > 1 else np.array([low, high])
    count = max(2, round(_NEAR_END * len(distinct)))
    points = np.array([distinct[:count], distinct[-count:]])
    scaled = (points - low) / (high - low)
    effects = curves(points.ravel()).reshape(-1, *points.shape)
    ends = _slopes(scaled, effects) / (high - low)
    whole = _slopes(scaled.ravel(), effects.reshape(len(effects), -1)) / (high - low)
    bends = np.abs(ends - whole[:, None]).max(axis=1)
    return [Tails(low, high, *slopes) for slopes in np.column_stack([ends, bends]).tolist()]


def _slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fit lines along the last axis, by least squares."""
    centred = x - x.mean(axis=-1, keepdims=True)
    return np.sum(centred * (y - y[..., :1]), axis=-1) / (np.sum(centred**2, axis=-1) + 1e-300)


@fused
def _lines(
    xp: ModuleType, x: Array, low: float, high: float, low_slope: float, high_slope: float
) -> Array:
    farthest = FARTHEST * (high - low)
    below = xp.minimum(xp.fmax(low - x, 0.0), farthest)
    above = xp.minimum(xp.fmax(x - high, 0.0), farthest)
    return high_slope * above - low_slope * below
