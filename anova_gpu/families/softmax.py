"""Classes. y is the number of the class, and the loss is minus the logarithm of its chance."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from anova_gpu.backends import Array, fused, home_of
from anova_gpu.families.family import Derivatives, Family, OnePredictor
from anova_gpu.families.links import LogitLink, log_chances
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.collection import Partitions

_RARE_SHARE = 0.25  # of an equal part of a sample: a class gets so many rows, or all that it has
_LEAST_CLASS_ROWS = 20
# The logistic curve is near the normal one of this precision (Zeger, Liang and Albert, 1988).
_PROBIT_PRECISION = 0.346


@dataclass(frozen=True)
class Softmax(Family):
    """A score for each class; but two classes share one predictor, the second's log odds."""

    shares: tuple[float, ...]  # of the classes

    link = LogitLink()
    unit = 5.0  # the priors expect predictors of about size 1, and log odds are often far larger
    has_dispersion = False
    has_classes = True

    @property
    def n_predictors(self) -> int:
        return 1 if len(self.shares) == 2 else len(self.shares)

    @property
    def origins(self) -> np.ndarray:
        """The link's values where the predictors are 0."""
        logs = np.log(self.shares)
        return logs[1:] - logs[0] if len(logs) == 2 else logs

    def derivatives(self, y: Array, f: Array, xp: ModuleType) -> Derivatives:
        if len(f) == 1:
            return Derivatives.of_one(*_logistic(xp, f, y, float(self.origins[0]), unit=self.unit))
        return Derivatives(*home_of(f).cross_entropy(f, self.unit, self.origins, y))

    def blurred(self, targets: Array, f: Array, variances: Array, xp: ModuleType) -> Derivatives:
        """Average by flattening the log odds, which stays accurate for large variances."""
        factors = self._flattening(variances)
        origins = xp.asarray((self.origins[:, None] / self.unit).astype(f.dtype))
        with_offsets = f if len(targets) == 1 else f + targets[1:]
        flattened = factors * (with_offsets + origins) - origins
        values, scores, information = self.derivatives(targets[0], flattened, xp)
        return Derivatives(values / factors, scores, information * factors)

    def marginal(self, variance: float) -> tuple[float, np.ndarray]:
        (factor,) = self._flattening(np.full((self.n_predictors, 1), variance)).tolist()
        return factor, (factor - 1) * self.origins[:, None] / self.unit

    def _flattening(self, variances: Array) -> Array:
        """Give the factor by which normal errors flatten the log odds between two classes."""
        of_log_odds = variances[0] if len(variances) == 1 else 2 * variances.mean(axis=0)
        return (1 + _PROBIT_PRECISION * self.unit**2 * of_log_odds) ** -0.5

    def target_scale(self, scan: Scan, chunks: Partitions) -> TargetScale:
        if scan.offsets is None:
            return TargetScale()
        weights = self.adapt_to_sample(scan.y, scan.even_weights)[1]
        mean = np.average(scan.offsets, weights=weights)
        shift = self.best_shifts(scan.y, (scan.offsets[None] - mean) / self.unit, weights)
        return TargetScale(offset_centre=float(mean - self.unit * shift[0, 0]))

    def link_scale(self, scale: TargetScale) -> tuple[np.ndarray, float]:
        return self.origins - scale.offset_centre, self.unit

    def adapt_to_sample(self, y: np.ndarray, weights: np.ndarray) -> tuple[Family, np.ndarray]:
        """Take the sample's shares of the classes; sampling by class changes nothing else."""
        classes = y.astype(int)
        shares = np.bincount(classes, weights, len(self.shares)) / weights.sum()
        shares = np.where(shares > 0, shares, np.minimum(self.shares, 1 / len(y)))
        return Softmax(tuple(shares.tolist())), weights * (self.shares / shares)[classes]

    def telling_rows(self, y: np.ndarray, n_rows: int) -> np.ndarray:
        count = rows_per_class(n_rows, len(self.shares))
        by_class = (np.flatnonzero(y == number)[:count] for number in np.unique(y))
        return np.unique(np.concatenate([np.arange(n_rows), *by_class]))

    def with_one_predictor(self, y: np.ndarray) -> OnePredictor:
        """Reduce to the two commonest classes, which follow a logistic model."""
        first, second = np.sort(np.argsort(self.shares)[-2:])
        rows = np.flatnonzero((y == first) | (y == second))
        return OnePredictor(Softmax((0.5, 0.5)), (y == second).astype(float), rows)

    def coupling(self, f: np.ndarray, weights: np.ndarray) -> float:
        """One class rises as others fall. So it is k / (k - 1) where k classes compete."""
        if len(f) == 1:
            return 1.0
        chances = np.exp(log_chances(self.unit * f + self.origins[:, None], np))
        others = 1 - chances + 1e-12
        # The Hessian has the diagonal p (1 - p), and -p q off it.
        squares = ((chances**2).sum(axis=0) - chances**2) * chances / others
        ratio = (squares.sum(axis=0) @ weights) / ((chances * others).sum(axis=0) @ weights)
        return 1 + float(np.clip(ratio, 0, 1))

    def relative_information(self, values: np.ndarray) -> np.ndarray:
        chances = np.exp(log_chances(values.T, np))
        return (chances * (1 - chances)).sum(axis=0)


def rows_per_class(n_rows: int, n_classes: int) -> int:
    """Count the rows of each class that a sample of this size should have at least."""
    return max(int(_RARE_SHARE * n_rows / n_classes), _LEAST_CLASS_ROWS)


@fused
def _logistic(
    xp: ModuleType, f: Array, y: Array, origin: float, *, unit: float
) -> tuple[Array, ...]:
    signs = 2 * y - 1
    margins = signs * (unit * f + origin)
    odds = xp.exp(-xp.abs(margins))
    likelier = 1 / (1 + odds)
    wrong = xp.where(margins > 0, odds * likelier, likelier)
    values = xp.log1p(odds) - xp.minimum(margins, 0)
    return values, unit * signs * wrong, unit**2 * odds * likelier * likelier
