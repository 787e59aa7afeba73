"""How new observations scatter about a prediction: by how much in each row, and in what shape."""

from dataclasses import dataclass

import numpy as np

from anova_gpu.features.encoder import Variable
from anova_gpu.losses.laws import law_of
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
    """By default the noise is the same in all rows, and has its family's own shape."""

    # At the typical mean, the noise's standard deviation over that mean; only with a log link.
    variation: float = 0.0
    typical_mean: float = 1.0
    is_whole: bool = False  # whether the targets were whole numbers
    limits: tuple[float, float] = (-np.inf, np.inf)  # that no target passes
    curve: NoiseCurve | None = None
    bands: np.ndarray | None = None  # rising values of the predictor
    calibration: np.ndarray | None = None  # (bands, SCORES): the scores that left-out rows had

    def noise(self, means: np.ndarray, power: float) -> np.ndarray:
        """Of a rate over the exposure 1, apart from the curve."""
        return self.variation * self.typical_mean * (means / self.typical_mean) ** (power / 2)

    def interval(
        self, moments: np.ndarray, power: float, level: float, exposure: np.ndarray | float
    ) -> np.ndarray:
        """The ends, as columns. `moments` has the predictor, the mean, the noise's standard
        deviation and the mean's own."""
        from scipy import special

        predictor, mean, noise, doubt = moments.T
        spread = np.hypot(noise * np.sqrt(exposure), doubt * exposure)
        law, ends = law_of(power, self.is_whole), []
        for score in np.array([1, -1]) * special.ndtri((1 - level) / 2):
            scores = np.full(len(mean), score)
            if self.bands is not None and self.calibration is not None:
                inside = float(np.clip(score, SCORES[0], SCORES[-1]))
                by_band = [np.interp(inside, SCORES, own) for own in self.calibration]
                scores += np.interp(predictor, self.bands, by_band) - inside
            ends.append(law.quantiles(scores, mean * exposure, spread))
        low, high = ends
        least, most = self.limits
        near = _NEAR_LIMIT * spread * (power == 0)
        # Many targets lie on a limit itself, so an end that stops just short would miss them all.
        low = np.where(low - least < near, least, low)
        high = np.where(most - high < near, most, high)
        return np.clip(np.column_stack([low, high]), least, most)
