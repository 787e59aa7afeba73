"""Factors on the rows' weights, so that noisy or odd rows do not buy terms and ripples."""

import math

import numpy as np
from scipy import optimize

_HUBER_LIMITS = (2, 3, 4.5)
_BAND_ROWS, _BANDS = 60, (4, 20)
# Noise that rises and falls again is more often structure that the model has yet to fit.
_LEAST_TREND, _LEAST_RISE = 0.8, 4  # the share of its log's variance, and largest over least
_LEAST_NOISE = 0.02  # of the target's variance; so is what a nearly exact fit leaves
# The weights go only part of the way, since the error in the noisy rows counts as much as any.
_NOISE_POWER, _NOISE_FLOOR = 0.7, 0.2


def huber_factors(residuals: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For all rows, judged by the `seen` ones, which have the `weights`.

    They would bias the fit of a skewed target, so the limit is the tightest one, if any, that
    keeps the mean within two standard errors.
    """
    spread = math.sqrt(np.average(residuals[seen] ** 2, weights=weights))
    for limit in _HUBER_LIMITS if spread > 0 else ():
        factors = 1 / np.maximum(1, np.abs(residuals) / (limit * spread))
        shift = np.average(residuals[seen], weights=weights * factors[seen])
        if abs(shift) <= 2 * spread / math.sqrt(weights.sum()):
            return factors
    return np.ones(len(residuals))


def noise_factors(
    fitted: np.ndarray, residuals: np.ndarray, seen: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Likewise, if the noise clearly grows or falls with the prediction."""
    if (n_bands := min(len(seen) // _BAND_ROWS, _BANDS[1])) < _BANDS[0]:
        return np.ones(len(residuals))
    bands = np.array_split(np.argsort(fitted[seen].round(9), kind="stable"), n_bands)
    squares = residuals[seen] ** 2
    mean_square = np.average(squares, weights=weights)
    noises = np.array([np.median(squares[band]) for band in bands])  # outliers hide a trend
    if noises.max() <= _LEAST_RISE * noises.min() or mean_square < _LEAST_NOISE:
        return np.ones(len(residuals))
    logs = np.log(noises + _NOISE_FLOOR * noises.mean())
    trends = {rises: optimize.isotonic_regression(logs, increasing=rises).x for rises in (0, 1)}
    rises = max(trends, key=lambda own: trends[own].var())
    if trends[rises].var() < _LEAST_TREND * logs.var():
        return np.ones(len(residuals))
    # Row by row, since the noise often goes on growing within the last band.
    order = np.concatenate(bands)
    rising = optimize.isotonic_regression(squares[order], weights=weights[order], increasing=rises)
    factors = (rising.x + _NOISE_FLOOR * mean_square) ** -_NOISE_POWER
    return np.interp(fitted, fitted[seen[order]], factors)
