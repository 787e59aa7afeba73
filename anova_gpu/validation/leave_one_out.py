"""Each row's error as if the fit had left it out: its residual over 1 - leverage."""

import math
from typing import NamedTuple

import numpy as np

from anova_gpu.families.dispersion import spare_share
from anova_gpu.features.sample import Sample

_MOST_LEVERAGE = 0.999


class Inflation(NamedTuple):
    """Factors on each row's residual."""

    errors: np.ndarray
    noises: np.ndarray  # the same, without the part that is due to the core's uncertainty
    spare_rows: float  # beyond the degrees of freedom


class UnseenErrors(NamedTuple):
    """Each row's prediction by a model that has not seen it, on the sample's scale."""

    sample: Sample  # its weights say how far each row's error counts
    values: np.ndarray  # (predictors, rows), without the row
    optimism: np.ndarray  # a factor that each row's loss still needs
    noise_shares: np.ndarray  # of the errors' standard deviations
    spare_rows: float

    @property
    def errors(self) -> np.ndarray:
        """The errors of a Gaussian fit."""
        return (self.sample.y - self.values[0]) * np.sqrt(self.optimism)


def inflate_residuals(
    leverage: np.ndarray,
    sample: Sample,
    squares: np.ndarray,
    n_rows: float,
    other_df: float,
    information: np.ndarray | float = 1.0,
) -> Inflation:
    """Find the factors that turn residuals into the errors of unseen rows.

    `squares` are the weighted ones of residuals from a fit to `n_rows` effective rows, which has
    `other_df` degrees of freedom beside those that the leverages show.

    Where only an average is known, a row moves the fit in proportion to its `information`, whose
    mean is 1.
    """
    rows = slice(len(leverage))
    spare_rows = n_rows * (1 - leverage.sum() / sample.weights[rows].sum())
    kept = 1 - np.minimum(leverage / sample.repeats[rows], _MOST_LEVERAGE)
    room = spare_share(other_df, max(spare_rows, n_rows / 2, 1))

    def by_row(average: float) -> np.ndarray:
        return np.broadcast_to(1 + (average - 1) * information, len(squares))

    def for_all_rows(factors: np.ndarray) -> np.ndarray:
        average = math.sqrt(np.average(factors**2, weights=squares[rows] + 1e-300))
        return np.append(factors, by_row(average)[len(factors) :]) * by_row(1 / room)

    return Inflation(for_all_rows(1 / kept), for_all_rows(kept**-0.5), max(spare_rows * room, 1))
