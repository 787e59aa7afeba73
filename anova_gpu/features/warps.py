"""Monotone maps from a numeric column into the unit interval."""

import math
from typing import NamedTuple

import numpy as np

from anova_gpu.features.encoder import VALUE, Variable

MAX_FREQUENCIES = 2048
_MIN_KNOTS, _MAX_KNOTS = 4, 48
# An extra knot cuts this share off each end segment, if segments have the rows to place it.
_TAIL_SHARE, _TAIL_SEGMENT_ROWS = 0.25, 40
BULK = (0.05, 0.95)  # the ranks whose span bounds a gap; wild values lie outside them
_MAX_STRETCH = 8  # times a segment's share of the rows: thin tails get little room to extrapolate
_UNIFORM_LIMIT = (
    0.7  # uniform data keep Cramér and von Mises's statistic below this 99 % of the time
)


class Style(NamedTuple):
    linearity: float  # from 0, the quantile map, to 1, min-max
    margin: float  # left free at each end, since cosines are flat at 0 and 1


def warp(
    column: int, levels: np.ndarray, weights: np.ndarray, n_rows: float, style: Style
) -> Variable:
    """From at least two sorted distinct values, and the weight of each."""
    n_levels, cumulative = len(levels), np.cumsum(weights) / weights.sum()
    ranks = cumulative - weights / weights.sum() / 2
    median = levels[_quantile_index(cumulative, np.array([0.5]))[0]]
    # Few knots for few rows: the sampling noise of a quantile becomes noise in the fit.
    n_segments = int(np.clip(math.sqrt(n_rows) / 2, _MIN_KNOTS, _MAX_KNOTS))
    if n_levels > n_segments + 1:
        shares = np.linspace(0, 1, n_segments + 1)
        if n_rows >= _TAIL_SEGMENT_ROWS * n_segments:
            shares = np.append(shares, [_TAIL_SHARE / n_segments, 1 - _TAIL_SHARE / n_segments])
        kept = np.unique([0, *_quantile_index(cumulative, shares), n_levels - 1])
        levels, ranks = levels[kept], ranks[kept]

    ranks = (ranks - ranks[0]) / (ranks[-1] - ranks[0])
    gaps, shares = np.diff(levels / np.abs(levels).max()), np.diff(ranks)
    has_tails = len(gaps) > 3
    if has_tails:  # one wild value must not squeeze all others together
        low, high = np.interp(BULK, ranks, np.cumsum([0, *gaps]))
        gaps = np.minimum(gaps, (high - low) / 2)
    gaps = gaps / gaps.sum()

    # The less the data depart from a uniform law, the more the map stays linear.
    departure = n_rows * np.sum((np.cumsum(gaps) - ranks[1:]) ** 2 * shares)
    linearity = 1 - (1 - style.linearity) * max(0, 1 - _UNIFORM_LIMIT / max(departure, 1e-9))
    steps = shares ** (1 - linearity) * gaps**linearity
    steps /= steps.sum()
    if has_tails:
        steps = np.minimum(steps, _MAX_STRETCH * shares)

    margin = max(style.margin, 0.5 / n_levels)
    positions = margin + (1 - 2 * margin) * np.cumsum([0, *steps]) / steps.sum()
    # L values need L - 1 frequencies if they fill the interval, and more if a margin crowds them.
    is_crowded = n_levels > 4 and margin > 0.5 / n_levels
    frequencies = math.ceil((n_levels - 1) / (1 - 2 * margin)) if is_crowded else n_levels - 1
    fill = float(np.interp(median, levels, positions))
    knots, placed = tuple(levels.tolist()), tuple(positions.tolist())
    return Variable(column, VALUE, knots, placed, fill, min(frequencies, MAX_FREQUENCIES))


def even_warp(column: int, knots: tuple[float, ...], style: Style) -> Variable:
    positions = tuple(np.linspace(style.margin, 1 - style.margin, len(knots)).tolist())
    return Variable(column, VALUE, knots, positions, 0.5, MAX_FREQUENCIES)


def _quantile_index(cumulative: np.ndarray, shares: np.ndarray) -> np.ndarray:
    # The allowance keeps rounding from deciding exact ties.
    return np.minimum(np.searchsorted(cumulative, shares - 1e-12), len(cumulative) - 1)
