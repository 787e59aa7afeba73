"""The losses. They know nothing of terms or solvers, and work on any device.

Predictors f are (predictors, rows), and 0 stands for the target's overall mean. A loss is the
negative log-likelihood of one row, at dispersion 1.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from anova_gpu.backends import Array, fused

_LARGEST_EXPONENT = 30.0  # within float32, even when squared
_LEAST_INFORMATION = 1e-12
# A row that is confidently wrong has almost no information, so its Newton step would promise any
# gain. Its information is raised until that step is this short, on the link's scale.
_REACH = 16.0
_SHIFT_STEPS = 10


class Derivatives(NamedTuple):
    values: Array  # by row
    scores: Array  # the negative derivatives in each predictor
    information: Array  # the expected second derivatives


@dataclass(frozen=True)
class Loss:
    is_quadratic: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = True
    unit: ClassVar[float] = 1.0  # of a predictor, on the link's scale

    @property
    def n_predictors(self) -> int:
        return 1

    def derivatives(self, y: Array, f: Array, xp: Any) -> Derivatives:
        raise NotImplementedError

    def at_targets(self, targets: Array, f: Array, xp: Any) -> Derivatives:
        """`targets` has y as its first row, and any offsets of the predictor as its second."""
        return self.derivatives(targets[0], f if len(targets) == 1 else f + targets[1:], xp)

    def least(self, y: np.ndarray) -> np.ndarray:
        """The values at a perfect prediction."""
        return np.zeros(len(y))

    def deviances(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Half of each row's: its loss beyond that of a perfect prediction."""
        return self.derivatives(y, f, np).values - self.least(y)

    def within(self, y: np.ndarray, weights: np.ndarray) -> tuple["Loss", np.ndarray]:
        """The loss under which a sample has the predictors of all rows; and the weights with
        which the sample stands for all rows."""
        return self, weights

    def working_response(
        self, scores: Array, information: Array, xp: Any, reach: float = _REACH
    ) -> tuple[Array, Array]:
        """Newton's method as least squares: each row's working residual, and its weight."""
        return _working_response(xp, scores, information, self.unit / reach)


@fused
def _working_response(
    xp: Any, scores: Array, information: Array, least: float
) -> tuple[Array, ...]:
    raised = xp.maximum(information, xp.abs(scores) * least) + _LEAST_INFORMATION
    return scores / raised, raised


@dataclass(frozen=True)
class Squared(Loss):
    is_quadratic = True

    def derivatives(self, y: Array, f: Array, xp: Any) -> Derivatives:
        return _by_row(*_squared(xp, f, y))

    def working_response(
        self, scores: Array, information: Array, xp: Any, reach: float = _REACH
    ) -> tuple[Array, Array]:
        return scores, information


@dataclass(frozen=True)
class Tweedie(Loss):
    """The mean is exp(f), and the variance its power: 1 for counts, 2 for the gamma law."""

    power: float

    def derivatives(self, y: Array, f: Array, xp: Any) -> Derivatives:
        return _by_row(*_tweedie(xp, f, y, power=self.power))

    def least(self, y: np.ndarray) -> np.ndarray:
        return self.derivatives(y, np.log(y[None] + 1e-300), np).values


@dataclass(frozen=True)
class NegativeBinomial(Tweedie):
    """Counts with the mean m = exp(f) and the variance m (1 + overdispersion m)."""

    overdispersion: float

    def derivatives(self, y: Array, f: Array, xp: Any) -> Derivatives:
        return _by_row(*_negative_binomial(xp, f, y, self.overdispersion))


@dataclass(frozen=True)
class Softmax(Loss):
    """y is the number of the class. Two classes share one predictor, the second's log odds."""

    shares: tuple[float, ...]  # of the classes

    has_dispersion = False
    unit = 5.0  # the priors expect predictors of about size 1, and log odds are often far larger

    @property
    def n_predictors(self) -> int:
        return 1 if len(self.shares) == 2 else len(self.shares)

    @property
    def origins(self) -> np.ndarray:
        """The link's values where the predictors are 0."""
        logs = np.log(self.shares)
        return logs[1:] - logs[0] if len(logs) == 2 else logs

    def derivatives(self, y: Array, f: Array, xp: Any) -> Derivatives:
        if len(f) == 1:
            return _by_row(*_logistic(xp, f, y, float(self.origins[0]), unit=self.unit))
        logs = log_chances(self.unit * f + xp.asarray(self.origins[:, None].astype(f.dtype)), xp)
        chances, is_own = xp.exp(logs), xp.arange(len(f))[:, None] == y
        return Derivatives(
            -(logs * is_own).sum(axis=0),
            self.unit * (is_own - chances),
            self.unit**2 * chances * (1 - chances),
        )

    def within(self, y: np.ndarray, weights: np.ndarray) -> tuple[Loss, np.ndarray]:
        """Sampling by class changes the classes' shares, and nothing else."""
        classes = y.astype(int)
        shares = np.bincount(classes, weights, len(self.shares)) / weights.sum()
        shares = np.where(shares > 0, shares, np.minimum(self.shares, 1 / len(y)))
        return Softmax(tuple(shares.tolist())), weights * (self.shares / shares)[classes]


def _by_row(values: Array, scores: Array, information: Array) -> Derivatives:
    return Derivatives(values[0], scores, information)


@fused
def _squared(xp: Any, f: Array, y: Array) -> tuple[Array, ...]:
    residuals = y - f
    ones = (f == f).astype(f.dtype)  # a fused formula cannot make an array
    return residuals * residuals / 2, residuals, ones


@fused
def _tweedie(xp: Any, f: Array, y: Array, *, power: float) -> tuple[Array, ...]:
    bounded, rise, fall = _bounded(xp, f), 2 - power, 1 - power
    information, observed = xp.exp(rise * bounded), y * xp.exp(fall * bounded)
    cumulant = information / rise if rise else bounded
    linear = observed / fall if fall else y * bounded
    return cumulant - linear, observed - information, information


@fused
def _negative_binomial(xp: Any, f: Array, y: Array, overdispersion: float) -> tuple[Array, ...]:
    bounded = _bounded(xp, f)
    means = xp.exp(bounded)
    excess = overdispersion * means
    values = (y + 1 / overdispersion) * xp.log1p(excess) - y * bounded
    return values, (y - means) / (1 + excess), means / (1 + excess)


@fused
def _logistic(xp: Any, f: Array, y: Array, origin: float, *, unit: float) -> tuple[Array, ...]:
    signs = 2 * y - 1
    margins = signs * (unit * f + origin)
    odds = xp.exp(-xp.abs(margins))
    likelier = 1 / (1 + odds)
    wrong = xp.where(margins > 0, odds * likelier, likelier)
    values = xp.log1p(odds) - xp.minimum(margins, 0)
    return values, unit * signs * wrong, unit**2 * odds * likelier * likelier


def _bounded(xp: Any, f: Array) -> Array:
    return xp.minimum(xp.maximum(f, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)


def best_shifts(loss: Loss, y: np.ndarray, f: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(predictors, 1): the constants which, added to f, give the least loss. By Newton's method."""
    shifts, damping = np.zeros((len(f), 1)), 1.0 if len(f) == 1 else 0.5  # classes compete
    for _ in range(_SHIFT_STEPS):
        _, scores, information = loss.derivatives(y, f + shifts, np)
        steps = (scores @ weights) / (information @ weights + _LEAST_INFORMATION * weights.sum())
        reach = np.inf if loss.is_quadratic else 1 / loss.unit
        shifts[:, 0] += damping * steps.clip(-reach, reach)
    return shifts


def log_chances(scores: Array, xp: Any) -> Array:
    """(classes, ...) from a score for each class, or from the log odds of the second of two."""
    if len(scores) == 1:
        scores = xp.concatenate([xp.zeros_like(scores), scores])
    scores = scores - scores.max(axis=0)
    return scores - xp.log(xp.exp(scores).sum(axis=0))


def log_chance_slopes(chances: Array, slopes: Array, xp: Any) -> Array:
    """(classes, columns, ...), from the `chances` (classes, ...) and the slopes of their scores."""
    if len(slopes) == 1:
        slopes = xp.concatenate([xp.zeros_like(slopes), slopes])
    return slopes - (chances[:, None] * slopes).sum(axis=0)
