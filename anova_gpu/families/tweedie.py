"""Counts and amounts: Tweedie's families, and the negative binomial one."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from anova_gpu.backends import Array, fused
from anova_gpu.families.dispersion import estimate_overdispersion
from anova_gpu.families.family import Derivatives, Family
from anova_gpu.families.multiplicative import MultiplicativeFamily
from anova_gpu.features.sample import Sample

_LARGEST_EXPONENT = 30.0  # within float32, even when squared


@dataclass(frozen=True)
class Tweedie(MultiplicativeFamily):
    """The loss m^(2 - p) / (2 - p) - y m^(1 - p) / (1 - p), with log m for m^0 / 0."""

    @property
    def name(self) -> str:
        return {1.0: "poisson", 2.0: "gamma"}.get(self.power, "tweedie")

    @property
    def counts_events(self) -> bool:
        return self.power == 1

    def derivatives(self, y: Array, f: Array, xp: ModuleType) -> Derivatives:
        return Derivatives.of_one(*_tweedie(xp, f, y, power=self.power))

    def with_learned_variance(self, sample: Sample, f: np.ndarray) -> Family:
        if not self.counts_events:
            return self
        poisson = Tweedie(1)
        overdispersion = estimate_overdispersion(poisson.derivatives(sample.y, f, np), sample)
        return NegativeBinomial(1, overdispersion) if overdispersion else poisson


@dataclass(frozen=True)
class NegativeBinomial(Tweedie):
    """Counts with the variance m (1 + overdispersion m)."""

    overdispersion: float

    def derivatives(self, y: Array, f: Array, xp: ModuleType) -> Derivatives:
        return Derivatives.of_one(*_negative_binomial(xp, f, y, self.overdispersion))


@fused
def _tweedie(xp: ModuleType, f: Array, y: Array, *, power: float) -> tuple[Array, ...]:
    bounded, rise, fall = _bound(xp, f), 2 - power, 1 - power
    information, observed = xp.exp(rise * bounded), y * xp.exp(fall * bounded)
    cumulant = information / rise if rise else bounded
    linear = observed / fall if fall else y * bounded
    return cumulant - linear, observed - information, information


@fused
def _negative_binomial(
    xp: ModuleType, f: Array, y: Array, overdispersion: float
) -> tuple[Array, ...]:
    bounded = _bound(xp, f)
    means = xp.exp(bounded)
    excess = overdispersion * means
    values = (y + 1 / overdispersion) * xp.log1p(excess) - y * bounded
    return values, (y - means) / (1 + excess), means / (1 + excess)


def _bound(xp: ModuleType, f: Array) -> Array:
    return xp.minimum(xp.maximum(f, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
