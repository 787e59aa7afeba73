"""Factors on the rows' weights, so that outliers do not buy terms and ripples."""

import math

import numpy as np

from anova_gpu.families.additive import Tempered

_HUBER_LIMITS = (2, 3, 4.5)
_CLEAR_RATIO = float(__import__("os").environ.get("CLEAR", 0.8))


def choose_tempering(residuals: np.ndarray, weights: np.ndarray) -> Tempered | None:
    """Choose Huber's limit, as a multiple of the residuals' spread.

    The factors would bias the fit of a skewed target, so the limit is the tightest one, if any,
    that keeps the mean within two standard errors.
    """
    spread = math.sqrt(np.average(residuals**2, weights=weights))
    for limit in spread * np.array(_HUBER_LIMITS) if spread > 0 else ():
        factors = Tempered(limit, 1.0).factors(residuals)
        shift = np.average(residuals, weights=weights * factors)
        if abs(shift) <= 2 * spread / math.sqrt(weights.sum()):
            pulls = np.average((factors * residuals) ** 2, weights=weights)
            ratio = pulls / np.average(factors == 1, weights=weights) ** 2 / spread**2
            if __import__("os").environ.get("SHOW"):
                print("huber", len(weights), round(limit / spread, 1), round(ratio, 3))
            if ratio > _CLEAR_RATIO and len(weights) > float(
                __import__("os").environ.get("FROM", 4290)
            ):
                return None
            return Tempered(float(limit), float(np.average(factors, weights=weights)))
    return None
