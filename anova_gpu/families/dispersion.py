"""How much observations scatter about their means, beside what their family says."""

import math

import numpy as np

from anova_gpu.families.family import Derivatives
from anova_gpu.features.sample import Sample

_LEAST_SPARE_SHARE = 0.1  # of the rows, beyond the degrees of freedom
_LEAST_DISPERSION = 1e-9  # times the root of the rows; below it, rounding would pass for signal
_OVERDISPERSIONS = 4.0 ** np.arange(-2, 4)  # at the mean count
_CLEAR_GAIN = 5.0  # in log likelihood


def spare_share(effective_df: float, n_rows: float) -> float:
    """The share of the noise that a fit leaves in its residuals."""
    return max(1 - effective_df / n_rows, _LEAST_SPARE_SHARE)


def estimate_dispersion(derivatives: Derivatives, sample: Sample, effective_df: float) -> float:
    """Estimate the variance of the weighted scores over that which their information predicts.

    Pearson's estimate lets every row count alike, so one event in a short exposure can double it.
    Here a row with less than the usual information counts for less.
    """
    ratios, says = _pearson_terms(derivatives, sample)
    n_effective = says.sum() ** 2 / np.sum(says**2 / sample.repeats)
    dispersion = np.average(ratios, weights=says) / spare_share(effective_df, n_effective)
    return max(float(dispersion), _LEAST_DISPERSION * math.sqrt(len(sample.y)))


def estimate_overdispersion(derivatives: Derivatives, sample: Sample) -> float:
    """Estimate a in the variance m (1 + a m) of counts with the mean m; 0 unless it is clear.

    The `derivatives` are Poisson's.

    The judge is the normal pseudo-likelihood (Davidian and Carroll, 1987), discounted for the
    heavy tails of squared counts.
    """
    ratios, says = _pearson_terms(derivatives, sample)
    factors = 1 + np.outer([0, *_OVERDISPERSIONS], derivatives.information[0])
    squares = ratios / factors + 1e-300
    dispersions = np.average(squares, axis=1, weights=says)
    costs = np.log(dispersions) * says.sum() + np.log(factors) @ says
    best = int(costs.argmin())
    variance = np.average((squares[best] / dispersions[best] - 1) ** 2, weights=says)
    is_clear = (costs[0] - costs[best]) / max(variance, 2) >= _CLEAR_GAIN
    return float(_OVERDISPERSIONS[best - 1]) if is_clear else 0.0


def _pearson_terms(derivatives: Derivatives, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's weighted squared Pearson residual, and how many observations it is worth.

    That falls with the row's information and exposure. But it is in proportion to the user's
    weight, since a score's variance grows with the square of that.
    """
    scores, information = derivatives.scores[0], derivatives.information[0]
    given, expected = sample.weights / sample.exposures, information * sample.exposures
    given *= np.sum(given) / np.sum(given**2 / sample.repeats)  # to their effective number
    says = given * expected / (expected + np.average(expected, weights=given))
    return scores**2 * sample.weights / sample.repeats / information, says
