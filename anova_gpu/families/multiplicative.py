"""Families with the mean m = exp(f), and a variance that grows as m^p.

With an offset o the mean is m exp(o). The rate y exp(-o) then has the mean m, and the variance of a
rate over the exposure exp((2 - p) o). So the fit sees neither offsets nor totals, only rates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.families.family import SLACK, Family, Moments, Range
from anova_gpu.families.links import LogLink
from anova_gpu.families.observation_laws import Amounts, Counts, Law
from anova_gpu.families.target_scale import TargetScale, rate_scale
from anova_gpu.features.exposure import as_rates
from anova_gpu.features.offsets import targets_and_offsets
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.collection import Chunk, Partitions

_LEAST_EVENTS = 50  # targets above 0, among the rows that a search sees
_MOST_LOG_FACTOR = 30.0  # beyond all that training had; it keeps means and their squares finite


@dataclass(frozen=True)
class MultiplicativeFamily(Family):
    """A family with the log link. The fit sees the target with mean 1."""

    power: float  # p; from 2 on, the target must be positive

    link = LogLink()
    noise_follows_mean = True
    least_summed_count = 0

    @property
    def variance_power(self) -> float:
        return self.power

    @property
    def sums_up(self) -> bool:
        return self.power < 2

    def marginal(self, variance: float) -> tuple[float, np.ndarray]:
        return 1.0, np.full((1, 1), variance / 2)

    def imbalance(self, targets: Array, f: Array, xp: ModuleType) -> tuple[Array, Array]:
        means = xp.exp(f)
        return targets - means, means

    def balancing_steps(self, ratios: np.ndarray) -> np.ndarray:
        return np.log1p(ratios)

    def least_loss(self, y: np.ndarray) -> np.ndarray:
        return self.derivatives(y, np.log(y[None] + 1e-300), np).values

    def prepare_rows(self, chunks: Partitions) -> Partitions:
        rates = as_rates(chunks, self.name, allows_zero=self.power < 2)
        return rates.map(partial(Chunk.read, reader=self._fold_in_offsets))

    def target_scale(self, scan: Scan, chunks: Partitions) -> TargetScale:
        return rate_scale(scan)

    def link_scale(self, scale: TargetScale) -> tuple[np.ndarray, float]:
        return np.array([math.log(scale.spread)]), self.unit

    def telling_rows(self, y: np.ndarray, n_rows: int) -> np.ndarray:
        return np.arange(len(y) if np.count_nonzero(y[:n_rows]) < _LEAST_EVENTS else n_rows)

    def predictor_bounds(
        self, scan: Scan, scale: TargetScale, fitted: Callable[[], np.ndarray]
    ) -> Range:
        values = fitted()
        low, high = float(values.min()), float(values.max())
        # Rows of zeros send `low` far down, which must not open the way up. The mean lies at 0.
        rise = min(high - low, 2 * abs(high))
        return low - SLACK * (high - low), high + SLACK * rise

    def link_limits(self, scan: Scan, scale: TargetScale, bounds: Range) -> Range:
        return bounds[0] - _MOST_LOG_FACTOR, bounds[1] + _MOST_LOG_FACTOR

    def observation_bounds(self, scan: Scan, scale: TargetScale) -> Range:
        return 0.0, math.inf

    def law(self, *, is_whole: bool) -> Law:
        return Counts() if self.counts_events and is_whole else Amounts(min(self.power, 2))

    def relative_information(self, values: np.ndarray) -> np.ndarray:
        return np.exp((2 - self.power) * (values[:, 0] - values.max()))

    def can_score(self, y: np.ndarray) -> bool:
        return bool(y.min() > 0 or (y.min() == 0 and self.power < 2))

    def unit_deviances(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        unit = np.mean(means)
        return 2 * unit ** (2 - self.power) * self.deviances(y / unit, np.log(means / unit)[None])

    def offset_moments(self, moments: Moments, offsets: Array, xp: ModuleType) -> Moments:
        (means, noises, doubts), factors = moments, xp.exp(offsets)
        return Moments(means * factors, noises * factors ** (self.power / 2), doubts * factors)

    def offset_totals(
        self, totals: Callable[[Array], Array], exposure: Array, offsets: Array, xp: ModuleType
    ) -> Array:
        scales = xp.exp((self.power - 1) * offsets)  # exactly 1 for counts, which stay whole
        return totals(exposure * xp.exp((2 - self.power) * offsets)) * scales[:, None]

    def _fold_in_offsets(self, chunk: Chunk) -> Chunk:
        if chunk.offset is None:
            return chunk
        y, offsets = targets_and_offsets(chunk, is_logarithm=True)
        factors = np.exp((2 - self.power) * offsets)
        return replace(
            chunk,
            y=y * np.exp(-offsets),
            weights=factors * (1.0 if chunk.weights is None else chunk.weights),
            exposure=factors * (1.0 if chunk.exposure is None else chunk.exposure),
            offset=None,
        )
