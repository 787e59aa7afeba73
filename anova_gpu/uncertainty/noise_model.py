"""How new observations scatter about a prediction: by how much in each row, and in what shape."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from anova_gpu.backends import Array, home_of
from anova_gpu.families.family import Family
from anova_gpu.features.encoder import Variable
from anova_gpu.series.column_maps import Piecewise
from anova_gpu.series.terms import Terms

SCORES = np.linspace(-4, 4, 41)  # the normal scores at which a calibration is tabulated
_NEAR_LIMIT = 0.5  # standard deviations


@dataclass(frozen=True)
class NoiseCurve:
    """The logarithm of a factor on the noise's standard deviation."""

    terms: Terms  # in the model's variables, and then in `variable`
    coefficients: np.ndarray
    variable: Variable | None  # of the predictor itself
    bounds: tuple[float, float]


@dataclass(frozen=True)
class NoiseModel:
    """The noise of each row. By default it is the same in all, and has its family's shape."""

    # At the typical mean, the noise's standard deviation over that mean; only with a log link.
    variation: float = 0.0
    typical_mean: float = 1.0
    is_whole: bool = False  # whether the targets were whole numbers
    limits: tuple[float, float] = (-np.inf, np.inf)  # that no target passes
    curve: NoiseCurve | None = None
    bands: np.ndarray | None = None  # rising values of the predictor
    calibration: np.ndarray | None = None  # (bands, SCORES): the scores that left-out rows had

    def noise(self, means: np.ndarray, family: Family) -> np.ndarray:
        """Give the standard deviation of a rate over the exposure 1, apart from the curve."""
        growth = (means / self.typical_mean) ** (family.variance_power / 2)
        return self.variation * self.typical_mean * growth

    def interval(
        self, moments: Array, family: Family, level: float, exposure: Array | float
    ) -> Array:
        """Give the ends as columns, on the device of the `moments`.

        Those are the predictor, the mean, the noise's standard deviation and the mean's own.
        """
        home = home_of(moments)
        xp, (predictor, mean, noise, doubt) = home.xp, moments.T
        spread = xp.hypot(noise * exposure**0.5, doubt * exposure)
        nominal = np.array([1, -1]) * special.ndtri((1 - level) / 2)
        scores = home.columns.mapped([predictor] * 2, [self._calibrate(score) for score in nominal])
        law = family.law(is_whole=self.is_whole)
        low, high = (law.quantiles(score, mean * exposure, spread) for score in scores)
        least, most = self.limits
        near = _NEAR_LIMIT * spread * (not family.noise_follows_mean)
        # Many targets lie on a limit itself, so an end that stops just short would miss them all.
        low = xp.where(low - least < near, least, low)
        high = xp.where(most - high < near, most, high)
        return xp.clip(xp.stack([low, high], axis=1), least, most)

    def _calibrate(self, score: float) -> Piecewise:
        """Give what left-out rows had in place of this normal score, as a map of the predictor."""
        if self.bands is None or self.calibration is None:
            return Piecewise.steps([0], [score], np.nan)
        inside = float(np.clip(score, SCORES[0], SCORES[-1]))
        by_band = np.array([np.interp(inside, SCORES, row) for row in self.calibration])
        return Piecewise.through(self.bands, by_band + (score - inside), np.nan)
