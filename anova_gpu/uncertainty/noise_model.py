"""How new observations scatter about a prediction: by how much in each row, and in what shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, home_of
from anova_gpu.families.family import Family, Moments
from anova_gpu.features.encoder import Variable
from anova_gpu.series.column_maps import Piecewise
from anova_gpu.series.terms import Terms

SCORES = np.linspace(-4, 4, 41)  # the normal scores at which a calibration is tabulated
_NEAR_LIMIT = 0.5  # standard deviations
# A law with a given mean and a vast spread lies nearly all at 0. So only this much of a
# logarithm's doubt goes into the spread, and the rest moves the mean.
_MILD_LOG_DOUBT = 1.0


class Forecast(NamedTuple):
    """Of each row; in the target's units, unless a field says otherwise."""

    values: Array  # of the predictor
    means: Array
    noises: Array  # the standard deviations whose shape the calibration has seen
    doubts: Array  # further ones
    log_doubts: Array | None = None  # under a log link, those of the `values`
    # (scores, rows): quantiles of the means that a row with unknown values may have; else NaN.
    mean_quantiles: Array | None = None

    def moments(self, most_log_doubt: float = np.inf) -> Moments:
        if self.log_doubts is None:
            return Moments(self.means, self.noises, self.doubts)
        xp = home_of(self.means).xp
        of_logs = self.means * xp.minimum(self.log_doubts, most_log_doubt)
        return Moments(self.means, self.noises, xp.hypot(self.doubts, of_logs))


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
    lumps_doubts: bool = False  # with the noise, as formats up to 4 do

    def noise(self, means: np.ndarray, family: Family) -> np.ndarray:
        """Give the standard deviation of a rate over the exposure 1, apart from the curve."""
        growth = (means / self.typical_mean) ** (family.variance_power / 2)
        return self.variation * self.typical_mean * growth

    def quantiles(
        self, forecast: Forecast, family: Family, scores: Sequence[float], exposure: Array | float
    ) -> Array:
        """Give a column for each of these rising normal scores, on the device of the `forecast`."""
        home = home_of(forecast.means)
        xp, law = home.xp, family.law(is_whole=self.is_whole)
        mean, noise, doubt = forecast.moments(np.inf if self.lumps_doubts else _MILD_LOG_DOUBT)
        mean, noise, doubt = mean * exposure, noise * exposure**0.5, doubt * exposure
        spread = xp.hypot(noise, doubt)

        def quantile(nominal: float) -> Array:
            (score,) = home.columns.mapped([forecast.values], [self._calibrate(nominal)])
            if self.lumps_doubts:
                return law.quantiles(score, mean, spread)
            # The calibration tells of the noise alone.
            score += (nominal - score) * (doubt / xp.maximum(spread, np.finfo(float).tiny)) ** 2
            if forecast.log_doubts is None:
                return law.quantiles(score, mean, spread)
            shift = xp.exp(nominal * xp.maximum(forecast.log_doubts - _MILD_LOG_DOUBT, 0))
            shifted = xp.hypot(noise * shift ** (family.variance_power / 2), doubt * shift)
            return law.quantiles(score, mean * shift, shifted)

        least, most = self.limits
        near, columns = _NEAR_LIMIT * spread * (not family.noise_follows_mean), list[Array]()
        for number, nominal in enumerate(scores):
            values = quantile(nominal)
            if forecast.mean_quantiles is not None and nominal:  # a mixture can have any shape
                of_means = forecast.mean_quantiles[number] * exposure
                outer = xp.fmin if nominal < 0 else xp.fmax
                values = outer(values, xp.round(of_means) if self.is_whole else of_means)
            # Many targets lie on a limit itself, so an end just short of it would miss them all.
            if nominal < 0:
                values = xp.where(values - least < near, least, values)
            elif nominal > 0:
                values = xp.where(most - values < near, most, values)
            columns.append(xp.maximum(values, columns[-1]) if columns else values)
        return xp.clip(xp.stack(columns, axis=1), least, most)

    def shape_noise(self, normals: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give normal draws (rows, draws) the shape that left-out rows had, but keep the mean 0.

        The calibration's own mean is mostly luck, which a total over many rows would add up.
        """
        if self.bands is None or self.calibration is None:
            return normals
        bends, densities = self.calibration - SCORES, np.exp(-(SCORES**2) / 2)
        bends -= np.average(bends, axis=1, weights=densities)[:, None]
        by_row = np.array([np.interp(values, self.bands, column) for column in bends.T]).T
        places = np.interp(normals, SCORES, np.arange(len(SCORES)))
        below = np.minimum(places.astype(int), len(SCORES) - 2)
        low, high = (np.take_along_axis(by_row, below + step, 1) for step in (0, 1))
        return normals + low + (places - below) * (high - low)

    def _calibrate(self, score: float) -> Piecewise:
        """Give what left-out rows had in place of this normal score, as a map of the predictor."""
        if self.bands is None or self.calibration is None:
            return Piecewise.steps([0], [score], np.nan)
        inside = float(np.clip(score, SCORES[0], SCORES[-1]))
        by_band = np.array([np.interp(inside, SCORES, row) for row in self.calibration])
        return Piecewise.through(self.bands, by_band + (score - inside), np.nan)
