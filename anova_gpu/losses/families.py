"""The losses. They know nothing of terms or solvers, and work on any device.

Predictors f are (predictors, rows), and 0 stands for the target's overall mean. A loss is the
negative log-likelihood of one row, at dispersion 1.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from anova_gpu.backends import Array

_LARGEST_EXPONENT = 30.0  # within float32, even when squared
_LEAST_CURVATURE = 1e-12
_LEAST_SPARE_SHARE = 0.1  # of the rows, beyond the degrees of freedom
_LEAST_DISPERSION = 1e-9  # times the root of the rows; below it, rounding would pass for signal
# A row that is confidently wrong has almost no curvature, so its parabola would promise any gain.
# Its curvature is raised until the parabola's lowest point is this near, on the link's scale.
_REACH = 16.0


class Slopes(NamedTuple):
    values: Array  # by row
    pulls: Array  # the negative derivatives in each predictor
    curvatures: Array  # the expected second derivatives


@dataclass(frozen=True)
class Loss:
    is_quadratic: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = True
    unit: ClassVar[float] = 1.0  # of a predictor, on the link's scale

    @property
    def n_predictors(self) -> int:
        return 1

    def slopes(self, y: Array, f: Array, xp: Any) -> Slopes:
        raise NotImplementedError

    def least(self, y: np.ndarray) -> np.ndarray:
        """The values at a perfect prediction."""
        return np.zeros(len(y))

    def within(self, y: np.ndarray, weights: np.ndarray) -> tuple["Loss", np.ndarray]:
        """The loss under which a sample has the predictors of all rows; and the weights with
        which the sample stands for all rows."""
        return self, weights

    def parabola(
        self, pulls: Array, curvatures: Array, xp: Any, reach: float = _REACH
    ) -> tuple[Array, Array]:
        """Newton's method as least squares: each row's working residual, and its weight."""
        raised = xp.maximum(curvatures, xp.abs(pulls) * (self.unit / reach)) + _LEAST_CURVATURE
        return pulls / raised, raised


@dataclass(frozen=True)
class Squared(Loss):
    is_quadratic = True

    def slopes(self, y: Array, f: Array, xp: Any) -> Slopes:
        return Slopes((y - f[0]) ** 2 / 2, y - f, xp.ones_like(f))

    def parabola(
        self, pulls: Array, curvatures: Array, xp: Any, reach: float = _REACH
    ) -> tuple[Array, Array]:
        return pulls, curvatures


@dataclass(frozen=True)
class Tweedie(Loss):
    """The mean is exp(f), and the variance its power: 1 for counts, 2 for the gamma law."""

    power: float

    def slopes(self, y: Array, f: Array, xp: Any) -> Slopes:
        bounded, rise, fall = self.bounded(f, xp), 2 - self.power, 1 - self.power
        curvatures, observed = xp.exp(rise * bounded), y * xp.exp(fall * bounded)
        values = (curvatures / rise if rise else bounded) - (
            observed / fall if fall else y * bounded
        )
        return Slopes(values[0], observed - curvatures, curvatures)

    def least(self, y: np.ndarray) -> np.ndarray:
        return self.slopes(y, np.log(y[None] + 1e-300), np).values

    @staticmethod
    def bounded(f: Array, xp: Any) -> Array:
        return xp.clip(f, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)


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

    def slopes(self, y: Array, f: Array, xp: Any) -> Slopes:
        if len(f) == 1:
            signs = 2 * y - 1
            margins = signs * (self.unit * f + float(self.origins[0]))
            odds = xp.exp(-xp.abs(margins))
            likelier = 1 / (1 + odds)
            wrong = xp.where(margins > 0, odds * likelier, likelier)
            values = xp.log1p(odds) - xp.minimum(margins, 0)
            curvatures = self.unit**2 * odds * likelier * likelier
            return Slopes(values[0], self.unit * signs * wrong, curvatures)
        logs = log_chances(self.unit * f + xp.asarray(self.origins[:, None].astype(f.dtype)), xp)
        chances, is_own = xp.exp(logs), xp.arange(len(f))[:, None] == y
        return Slopes(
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


def log_chances(scores: Array, xp: Any) -> Array:
    """(classes, ...) from a score for each class, or from the log odds of the second of two."""
    if len(scores) == 1:
        scores = xp.concatenate([xp.zeros_like(scores), scores])
    scores = scores - scores.max(axis=0)
    return scores - xp.log(xp.exp(scores).sum(axis=0))


def dispersion_of(
    pulls: np.ndarray, curvatures: np.ndarray, repeats: np.ndarray, freedom: float
) -> float:
    """The variance of the weighted pulls over that which their weighted curvatures predict.

    Pearson's estimate lets every row count alike, so one event in a short exposure can double it.
    Here a row with less than the usual information counts for less.
    """
    information = curvatures / repeats
    says = 1 / (information + curvatures.sum() / repeats.sum())
    worth = np.sum(says * curvatures) ** 2 / np.sum((says * curvatures) ** 2 / repeats)
    spare_share = max(1 - freedom / worth, _LEAST_SPARE_SHARE)
    ratio = np.sum(says * pulls**2 / repeats) / np.sum(says * curvatures)
    return max(float(ratio) / spare_share, _LEAST_DISPERSION * math.sqrt(len(pulls)))
