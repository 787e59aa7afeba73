"""The law of a new observation, from its mean and standard deviation.

Each maps values to normal scores and back. Intervals are calibrated on those scores, so a law
need only get the range and the rough shape right.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from anova_gpu.backends import Array, home_of

_EXTREME = 1e-12  # chances are kept so far from 0 and 1
_LEAST_EXCESS = 1e-6  # of a count's variance over its mean; the limit is Poisson's law


class Law(Protocol):
    def scores(
        self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Map values to normal scores; one with a chance of its own gets a random score in it."""

    def quantiles(self, scores: Array, mean: Array, spread: Array) -> Array:
        """Map normal scores back to values, on any device."""


class Normal:
    def scores(
        self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (y - mean) / spread

    def quantiles(self, scores: Array, mean: Array, spread: Array) -> Array:
        return mean + scores * spread


class Counts:
    """The negative binomial law."""

    def scores(
        self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        from scipy.stats import nbinom

        shape = self._shape(mean, spread)
        below, up_to = (nbinom.cdf(np.round(y) - step, *shape) for step in (1, 0))
        return _score(below + rng.random(len(y)) * (up_to - below))

    def quantiles(self, scores: Array, mean: Array, spread: Array) -> Array:
        return home_of(mean).count_quantiles(_chance(scores), *self._shape(mean, spread))

    def _shape(self, mean: Array, spread: Array) -> tuple[Array, Array]:
        excess = home_of(mean).xp.maximum(spread**2 / mean - 1, _LEAST_EXCESS)
        return mean / excess, 1 / (1 + excess)


@dataclass(frozen=True)
class Amounts:
    """Zero with the chance that Tweedie's law gives it, and else the gamma law."""

    power: float

    def scores(
        self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        some, shape = self._shape(mean, spread)
        beyond = some * special.gammaincc(shape, y / mean * some * shape)
        return _score(np.where(y > 0, 1 - beyond, (1 - some) * rng.random(len(y))))

    def quantiles(self, scores: Array, mean: Array, spread: Array) -> Array:
        home, (some, shape) = home_of(mean), self._shape(mean, spread)
        beyond = home.xp.minimum(_chance(-scores) / some, 1)
        amounts = home.special.gammainccinv(shape, beyond) * mean / (some * shape)
        return home.xp.maximum(amounts, np.finfo(float).tiny) if self.power == 2 else amounts

    def _shape(self, mean: Array, spread: Array) -> tuple[Array, Array]:
        """Give the chance of a positive amount, and the shape of its law."""
        xp = home_of(mean).xp
        variance = xp.maximum((spread / mean) ** 2, _EXTREME)
        some = -xp.expm1(-1 / xp.maximum((2 - self.power) * variance, _EXTREME))
        return some, 1 / xp.maximum(some * variance + some - 1, _EXTREME)


def _score(chances: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(chances, _EXTREME, 1 - _EXTREME))


def _chance(scores: Array) -> Array:
    home = home_of(scores)
    return home.xp.clip(home.special.ndtr(scores), _EXTREME, 1 - _EXTREME)
