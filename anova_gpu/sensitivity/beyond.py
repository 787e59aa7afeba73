"""What an input's law holds beyond the runs, by its variance: a tail may have little mass and
most of the variance.

There the surrogate soon turns flat, and a simulator may well go on as it ended. So the function is
also continued in a straight line, and the difference in variance is one that nobody knows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from anova_gpu.boundary.user_types import Distribution
from anova_gpu.sensitivity.inputs import INTEGRATION_ERROR, quantiles

_SCORES = np.linspace(-8, 8, 321)  # normal ones; a log-normal law's variance lies far out
_END_SHARE = 0.1  # of the runs' range, over which an end's slope is taken
_FARTHEST = 1e50  # ranges; a law without a variance must not overflow


class Beyond(NamedTuple):
    """By how much the straight line adds to the variances."""

    main: float
    total: float


def _quadrature(law: Distribution, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    reach = _FARTHEST * (high - low or 1)
    values = np.nan_to_num(quantiles(law, special.ndtr(_SCORES)), nan=low).clip(
        low - reach, high + reach
    )
    weights = np.exp(-(_SCORES**2) / 2)
    return values, weights / weights.sum()


def spread_ratio(law: Distribution, runs_variance: float, low: float, high: float) -> float:
    """Divide the law's variance by the runs'; an unseen straight effect counts for so much more."""
    values, weights = _quadrature(law, low, high)
    return float(_variance(values, weights) / runs_variance) if runs_variance else 1.0


def continue_tails(
    law: Distribution, low: float, high: float, profiles: Callable[[np.ndarray], np.ndarray]
) -> Beyond:
    """Measure what a straight continuation beyond `low` and `high` adds to the variances.

    `profiles` gives (values, rows): the function there, in some rows of the other inputs.
    """
    values, weights = _quadrature(law, low, high)
    step = _END_SHARE * (high - low)
    within = _variance(values.clip(low, high), weights)
    if not step or within >= (1 - INTEGRATION_ERROR) * _variance(values, weights):
        return Beyond(0.0, 0.0)
    *inside, first, second, next_to_last, last = profiles(
        np.append(values, [low, low + step, high - step, high])
    )
    as_fitted, at = np.array(inside), values[:, None]
    continued = np.where(at < low, first + (second - first) * (at - low) / step, as_fitted)
    continued = np.where(at > high, last + (last - next_to_last) * (at - high) / step, continued)
    mains = [_variance(function.mean(axis=1), weights) for function in (continued, as_fitted)]
    totals = [_variance(function, weights).mean() for function in (continued, as_fitted)]
    return Beyond(float(mains[0] - mains[1]), float(totals[0] - totals[1]))


def _variance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights @ (values - weights @ values) ** 2
