"""Searches in short sorted tables, without the mispredicted branches that NumPy's pay for."""

import numpy as np

from anova_gpu.backends.cpu.simd import inlined, kernel

_BLOCK = 256  # searches that advance together, so that none waits for its own last step
_VALUES_PER_BUCKET, _MOST_BUCKETS = 8, 4096  # fewer values do not repay one; more leave the cache


@kernel
def piecewise(
    values: np.ndarray,
    knots: np.ndarray,
    heights: np.ndarray,
    slopes: np.ndarray,
    missing: float,
    out: np.ndarray,
) -> None:
    """As `Piecewise` describes it. Even buckets leave each search only the knots in one of them."""
    n_buckets, last = min(1 + len(values) // _VALUES_PER_BUCKET, _MOST_BUCKETS), len(knots) - 1
    origin = knots[0] if knots[0] > -np.inf or last == 0 else knots[1]
    scale = n_buckets / (knots[last] - origin)
    scale = scale if 0 < scale < np.inf else 0.0
    counts = np.zeros(n_buckets, np.int64)
    for knot in knots:
        counts[_bucket((knot - origin) * scale, n_buckets)] += 1
    firsts, widest, below = np.empty(n_buckets, np.int64), 1, 0
    for bucket in range(n_buckets):
        firsts[bucket] = max(below - 1, 0)
        below += counts[bucket]
        widest = max(widest, below - firsts[bucket])

    places = np.empty(_BLOCK, np.int64)
    for first in range(0, len(values), _BLOCK):
        own = values[first : first + _BLOCK]
        for i in range(len(own)):
            start = firsts[_bucket((own[i] - origin) * scale, n_buckets)]
            places[i] = min(start, len(knots) - widest)
        _bisect(own, knots, places, widest)
        for i in range(len(own)):
            at = np.uintp(places[i])
            beyond = own[i] - knots[at]
            rise = slopes[at] * beyond if (beyond > 0) & (slopes[at] != 0) else 0.0
            out[np.uintp(first + i)] = heights[at] + rise if own[i] == own[i] else missing


@inlined
def _bisect(values: np.ndarray, knots: np.ndarray, places: np.ndarray, size: int) -> None:
    """Each place advances among the `size` knots that start at it."""
    while size > 1:
        half = size // 2
        for i in range(len(values)):
            places[i] += half * (knots[np.uintp(places[i] + half)] <= values[i])
        size -= half


@inlined
def _bucket(place: float, n_buckets: int) -> np.uintp:
    """It never falls as the place grows, and NaN gets the first."""
    return np.uintp(min(place if place > 0 else 0.0, n_buckets - 1.0))
