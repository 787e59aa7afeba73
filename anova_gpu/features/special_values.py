"""Finds codes among numbers: piles of rows at values such as -999, apart from all others."""

import itertools

import numpy as np

from anova_gpu.features.warps import BULK

_MOST_AT_END = 3
# A pile has so many rows, or in a small table fewer, down to this share of them.
_PILE_ROWS, _LEAST_PILE_ROWS, _PILE_SHARE = 5, 3, 0.01
_DISTANCES = (3, 1)  # in ranges of the other values, if they are few; and else of their bulk
_NEXT_STEPS, _CLEAR_STEPS = 8, 2  # a step is long if it is so many times those that follow it


def find_codes(
    levels: np.ndarray, counts: np.ndarray, pile_rows: int = _PILE_ROWS
) -> tuple[float, ...]:
    """Find the codes among rising distinct values. At each end, one must be a pile."""
    is_apart = lie_apart(levels)
    enough = np.clip(_PILE_SHARE * counts.sum(), _LEAST_PILE_ROWS, pile_rows)
    is_low = np.cumsum(~is_apart) == 0
    found = np.zeros(len(levels), bool)
    for end in (is_apart & is_low, is_apart & ~is_low):
        found[end] = (counts[end] > 1) & (counts[end].max(initial=0) >= enough)
    return tuple(levels[found].tolist())


def lie_apart(levels: np.ndarray) -> np.ndarray:
    """Tell which of the first and last rising values are cut off from the rest."""
    scaled = levels / (np.abs(levels).max(initial=0) or 1)
    found = np.zeros(len(levels), bool)
    for below, above in itertools.product(range(_MOST_AT_END + 1), repeat=2):
        last = len(levels) - 1 - above
        if last - below >= 2 and below + above > found.sum() and _is_cut_off(scaled, below, last):
            found = (levels < levels[below]) | (levels > levels[last])
    # The only values below 0 need not be far.
    n_negative = int(np.sum(levels < 0))
    steps = np.diff(scaled[n_negative - 1 :][: _NEXT_STEPS + 2])
    if 0 < n_negative <= _MOST_AT_END and len(steps) > 2:
        found[:n_negative] |= steps[0] > _CLEAR_STEPS * np.median(steps[1:])
    return found


def _is_cut_off(values: np.ndarray, first: int, last: int) -> bool:
    """Whether long gaps part the values from `first` to `last` from any before and after them."""
    tail = int(BULK[0] * (last - first))
    distance = _DISTANCES[tail > 0] * (values[last - tail] - values[first + tail])
    plain = values[first : last + 1]
    return all(
        abs(outer - inner[0]) > distance and not _grows_by_factors(outer, inner)
        for outers, inner in ((values[:first][-1:], plain), (values[last + 1 :][:1], plain[::-1]))
        for outer in outers
    )


def _grows_by_factors(outer: float, inner: np.ndarray) -> bool:
    """Whether a value goes on from those before it as doses do: 1, 10, 100, and then 1,000."""
    ladder = np.array([outer, *inner[:2]]) * np.sign(outer)
    if not ladder[0] > ladder[1] > ladder[2] > 0:
        return False
    step, step_before = -np.diff(np.log(ladder))
    return bool(step < _CLEAR_STEPS * step_before)
