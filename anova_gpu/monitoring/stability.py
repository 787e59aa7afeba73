"""The population stability index, and bins that suit the number of rows.

    PSI = sum over bins of (q - p) ln(q / p)

for the reference's shares p and the new shares q. Between two samples of one table, of n and m
rows, it is about (1/n + 1/m) times a chi-squared variable with bins - 1 degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

NUMBER_BINS, LABEL_BINS, _LEAST_BINS = 10, 50, 3
_CHANCE_PSI = 0.02  # the bins are so few that chance gives no more than this, on average
_EMPTY_ROWS = 0.5  # what an empty bin is taken to hold
_ROUNDING = 1e-6  # relative; float32 and float64 forms of a value differ by less
_SLACK_RANGE = (1e-9, 1e-3)  # as shares of a column's range


class Stability(NamedTuple):
    psi: float
    chance: float  # that two samples of one table differ so much
    names: list[str]  # of the bins
    reference: np.ndarray  # their shares
    new: np.ndarray


def count_bins(n_reference: float, n_new: float, most: int) -> int:
    affordable = 1 + _CHANCE_PSI / (1 / n_reference + 1 / n_new)
    return int(np.clip(round(affordable), _LEAST_BINS, most))


def compare(names: list[str], weights: np.ndarray, sizes: tuple[float, float]) -> Stability:
    """`weights` are (2, bins), the reference's first. `sizes` are the rows that each is worth."""
    is_used = weights.any(axis=0)
    shares = weights[:, is_used] / weights.sum(axis=1, keepdims=True)
    least = np.minimum(_EMPTY_ROWS / np.array(sizes)[:, None], shares.max(axis=0))
    p, q = np.where(shares > 0, shares, least)
    pooled = np.average(shares, axis=0, weights=sizes)
    squares = np.sum((shares[1] - shares[0]) ** 2 / pooled) / (1 / sizes[0] + 1 / sizes[1])
    chance = special.chdtrc(max(len(pooled) - 1, 1), squares)
    kept = [names[number] for number in np.flatnonzero(is_used)]
    return Stability(float((q - p) @ np.log(q / p)), float(chance), kept, *shares)


def cut_numbers(
    values: np.ndarray, weights: np.ndarray, count: int, codes: tuple[float, ...] = ()
) -> np.ndarray:
    """Give the starts of about `count` bins of like weight, after the first.

    A value that fills a bin, or is one of the `codes`, gets one of its own.
    """
    is_there = ~np.isnan(values)
    levels, places = np.unique(values[is_there], return_inverse=True)
    if not len(levels):
        return np.zeros(0)
    shares = np.bincount(places, weights[is_there]) / weights[is_there].sum()
    bins = ((np.cumsum(shares) - shares / 2) * count).astype(int)
    alone = np.append(levels[shares >= 1 / count], codes)
    starts = np.append(levels[1:][np.diff(bins) > 0], alone)
    width = np.ptp(levels)
    return np.unique([*(starts - slack(starts, width)), *(alone + slack(alone, width))])


def slack(values: np.ndarray, width: float) -> np.ndarray:
    """Give the distance within which another value is the same one, in a column of this width."""
    if not width:
        return _ROUNDING * np.abs(values) + np.finfo(float).tiny
    least, most = _SLACK_RANGE
    return np.clip(_ROUNDING * np.abs(values), least * width, most * width)


def group_labels(rows: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Give each label's bin in the reference and in the new rows. All arrays are (2, labels).

    Labels are ranked by both samples together, which favours neither. The bin `count` is for those
    that the other reference rows lack: by Good and Turing, the reference's single labels are as
    common as new labels should be.
    """
    pooled = weights.sum(axis=0) / weights.sum()
    order = np.argsort(-pooled, kind="stable")
    middles = np.empty(len(order))
    middles[order] = np.cumsum(pooled[order]) - pooled[order] / 2
    bins = np.minimum(middles * count, count - 1).astype(int)
    return np.array([np.where(rows[0] == 1, count, bins), np.where(rows[0] == 0, count, bins)])
