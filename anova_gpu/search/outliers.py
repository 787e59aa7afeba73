"""Whether outliers should count for less, so that they do not buy terms and ripples."""

import math

import numpy as np

from anova_gpu.families.additive import Tempered

_HUBER_LIMITS = (2, 3, 4.5)  # in spreads of the residuals
# Of the variance of least squares. Milder tails are as often a misfit, which needs its full weight.
_MOST_VARIANCE = 0.75


def choose_tempering(residuals: np.ndarray, weights: np.ndarray) -> Tempered | None:
    """Choose Huber's loss if it would clearly lower the variance of a fit with these residuals.

    It would bias the fit of a skewed target, so its limit is the tightest one, if any, that keeps
    the mean within two standard errors.
    """
    spread = math.sqrt(np.average(residuals**2, weights=weights))
    for limit in spread * np.array(_HUBER_LIMITS) if spread > 0 else ():
        factors = Tempered(limit, 1.0).factors(residuals)
        shift = np.average(residuals, weights=weights * factors)
        if abs(shift) <= 2 * spread / math.sqrt(weights.sum()):
            pulls = np.average((factors * residuals) ** 2, weights=weights)
            variance = pulls / np.average(factors == 1, weights=weights) ** 2  # Huber's formula
            tempering = Tempered(float(limit), float(np.average(factors, weights=weights)))
            return tempering if variance < _MOST_VARIANCE * spread**2 else None
    return None
