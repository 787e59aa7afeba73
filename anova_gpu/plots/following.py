"""Effects that follow the data: the mean of terms over the rows near each value of a column."""

import numpy as np

from anova_gpu.plots.scales import Scale, has_code

_WIDTH = 0.2  # of the kernel, in ranks, times the fifth root of the rows
_PLACES = 60
_LEAST_ROWS, _LEAST_SHARE = 10, 0.01  # of a level, for its mean to be shown


def _mean_where(rows: np.ndarray, code: float, values: np.ndarray) -> tuple[float, float]:
    """And its standard error; NaN if too few rows have the code."""
    own = values[has_code(rows, code)]
    if len(own) < min(_LEAST_ROWS, _LEAST_SHARE * len(rows)):
        return np.nan, np.nan
    return own.mean(), own.std() / len(own) ** 0.5


def local_means(scale: Scale, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """And their standard errors, at the scale's codes; by lines fitted to the nearest ranks."""
    if scale.is_discrete:
        return np.array([_mean_where(rows, code, values) for code in scale.codes]).T
    is_shown = (scale.codes[0] - 1e-9 * np.ptp(scale.codes) <= rows) & (rows <= scale.codes[-1])
    rows, values = rows[is_shown], values[is_shown]
    if len(levels := np.unique(rows)) < 2:
        return np.full((2, len(scale.codes)), np.nan)
    ordered = np.sort(rows)
    places = np.unique(np.quantile(rows, np.linspace(0, 1, _PLACES), method="nearest"))

    def rank(own: np.ndarray) -> np.ndarray:
        return (
            (np.searchsorted(ordered, own) + np.searchsorted(ordered, own, "right")) / 2 / len(rows)
        )

    weights = np.exp(-(((rank(rows) - rank(places)[:, None]) * len(rows) ** 0.2 / _WIDTH) ** 2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    offsets = (rows - places[:, None]) / np.ptp(levels)
    centred = offsets - (middles := (weights * offsets).sum(axis=1, keepdims=True))
    spreads = (weights * centred**2).sum(axis=1, keepdims=True)
    mixes = weights * (1 - middles * centred / (spreads + 1e-9))
    means = mixes @ values
    errors = np.sqrt(mixes**2 @ (values - np.interp(rows, places, means)) ** 2)
    inside = scale.codes.clip(places[0], None)
    return np.array([np.interp(inside, places, own, right=np.nan) for own in (means, errors)])
