"""Factors on the rows' weights, so that outliers do not buy terms and ripples."""

import math

import numpy as np

_HUBER_LIMITS = (2, 3, 4.5)


def huber_factors(residuals: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute min(1, limit * spread / |residual|) for all rows, judged by the `seen` ones.

    Those have the `weights`. The factors would bias the fit of a skewed target, so the limit is the
    tightest one, if any, that keeps the mean within two standard errors.
    """
    spread = math.sqrt(np.average(residuals[seen] ** 2, weights=weights))
    for limit in _HUBER_LIMITS if spread > 0 else ():
        factors = 1 / np.maximum(1, np.abs(residuals) / (limit * spread))
        shift = np.average(residuals[seen], weights=weights * factors[seen])
        if abs(shift) <= 2 * spread / math.sqrt(weights.sum()):
            return factors
    return np.ones(len(residuals))
