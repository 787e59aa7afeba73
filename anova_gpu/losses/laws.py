"""The law of a new observation, from its mean and standard deviation.

Each maps values to normal scores and back. Intervals are calibrated on those scores, so a law
need only get the range and the rough shape right.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

_EXTREME = 1e-12  # chances are kept so far from 0 and 1
_LEAST_EXCESS = 1e-6  # of a count's variance over its mean; the limit is Poisson's law


class Law(Protocol):
    def scores(
        self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A value that has a chance of its own gets a random score within that chance."""

    def quantiles(self, scores: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray: ...


class Normal:
    def scores(
        self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (y - mean) / spread

    def quantiles(self, scores: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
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

    def quantiles(self, scores: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        from scipy.stats import nbinom

        return nbinom.ppf(_chance(scores), *self._shape(mean, spread))

    def _shape(self, mean: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = np.maximum(spread**2 / mean - 1, _LEAST_EXCESS)
        return mean / excess, 1 / (1 + excess)


@dataclass(frozen=True)
class Amounts:
    """Zero with the chance that Tweedie's law gives it, and else the gamma law."""

    power: float

    def scores(
        self, y: np.ndarray, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        from scipy import special

        some, shape = self._shape(mean, spread)
        beyond = some * special.gammaincc(shape, y / mean * some * shape)
        return _score(np.where(y > 0, 1 - beyond, (1 - some) * rng.random(len(y))))

    def quantiles(self, scores: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        from scipy import special

        some, shape = self._shape(mean, spread)
        beyond = np.minimum(_chance(-scores) / some, 1)
        amounts = special.gammainccinv(shape, beyond) * mean / (some * shape)
        return np.maximum(amounts, np.finfo(float).tiny) if self.power == 2 else amounts

    def _shape(self, mean: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a positive amount, and the shape of its law."""
        variance = np.maximum((spread / mean) ** 2, _EXTREME)
        some = -np.expm1(-1 / np.maximum((2 - self.power) * variance, _EXTREME))
        return some, 1 / np.maximum(some * variance + some - 1, _EXTREME)


def law_of(power: float, is_whole: bool) -> Law:
    """`power` is that of the mean in the variance."""
    return Normal() if power == 0 else Counts() if power == 1 and is_whole else Amounts(power)


def _score(chances: np.ndarray) -> np.ndarray:
    from scipy import special

    return special.ndtri(np.clip(chances, _EXTREME, 1 - _EXTREME))


def _chance(scores: np.ndarray) -> np.ndarray:
    from scipy import special

    return np.clip(special.ndtr(scores), _EXTREME, 1 - _EXTREME)
