"""What the fit and the fitted model may ask of a family. It knows nothing of terms or solvers.

Predictors f are (predictors, rows), and 0 stands for the target's overall mean. A loss is the
negative log-likelihood of one row, at dispersion 1. Formulas that take `xp` work on any device.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, NamedTuple

import numpy as np

from anova_gpu.backends import Array, fused
from anova_gpu.families.links import Link
from anova_gpu.families.observation_laws import Law, Normal
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.collection import Partitions

SLACK = 0.25  # how far a prediction may lie beyond the range in training, as a share of that
_LEAST_INFORMATION = 1e-12
# A row that is confidently wrong has almost no information, so its Newton step would promise any
# gain. Its information is raised until that step is this short, on the link's scale.
_REACH = 16.0
_SHIFT_STEPS = 10
_CLASS_DAMPING = 2 / 3  # classes compete, so their curvatures are once to twice their own

Range = tuple[float, float]


class Derivatives(NamedTuple):
    values: Array  # by row
    scores: Array  # the negative derivatives in each predictor
    information: Array  # the expected second derivatives

    @classmethod
    def of_one(cls, values: Array, scores: Array, information: Array) -> "Derivatives":
        """Wrap three arrays that have the shape of a single predictor."""
        return cls(values[0], scores, information)


class Moments(NamedTuple):
    """Of each row's prediction, in the target's units."""

    means: Array
    noises: Array  # the standard deviations of new observations about the true means
    doubts: Array  # those of the `means` themselves


class OnePredictor(NamedTuple):
    """A part of a target that a single predictor describes."""

    family: "Family"
    y: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Family:
    """A loss with its link and its law.

    A new one extends `AdditiveFamily` or `MultiplicativeFamily`, and gives its `derivatives`.
    """

    link: ClassVar[Link]
    unit: ClassVar[float] = 1.0  # of a predictor, on the link's scale
    is_quadratic: ClassVar[bool] = False  # then one least-squares solve gives the mode
    has_dispersion: ClassVar[bool] = True
    has_classes: ClassVar[bool] = False  # they are sampled one by one, and may be separable
    noise_follows_mean: ClassVar[bool] = False
    least_summed_count: ClassVar[float] = math.inf  # in the median cell of a table of sums
    kinds: ClassVar[dict[str, type["Family"]]] = {}  # all that a checkpoint may name

    def __init_subclass__(cls) -> None:
        Family.kinds[cls.__name__] = cls

    @property
    def name(self) -> str:
        """Its name in the estimator's `family`, and in the model file."""
        return type(self).__name__.lower()

    @property
    def variance_power(self) -> float:
        """The power of the mean with which the variance grows."""
        return 0.0

    @property
    def n_predictors(self) -> int:
        return 1

    @property
    def counts_events(self) -> bool:
        """Whether whole totals are counts of events, whose dispersion would be 1."""
        return False

    @property
    def sums_up(self) -> bool:
        """Whether a total of observations has this family too, as an exposure needs."""
        return False

    # The loss.

    def derivatives(self, y: Array, f: Array, xp: ModuleType) -> Derivatives:
        raise NotImplementedError

    def at_targets(self, targets: Array, f: Array, xp: ModuleType) -> Derivatives:
        """Give the `derivatives` for `targets`, which has y and then any offsets as its rows."""
        return self.derivatives(targets[0], f if len(targets) == 1 else f + targets[1:], xp)

    def blurred(self, targets: Array, f: Array, variances: Array, xp: ModuleType) -> Derivatives:
        """Average `at_targets` over normal errors of f, by Gauss's rule with two points."""
        spreads = xp.sqrt(variances)
        below = self.at_targets(targets, f - spreads, xp)
        above = self.at_targets(targets, f + spreads, xp)
        return Derivatives(*((low + high) / 2 for low, high in zip(below, above, strict=True)))

    def marginal(self, variance: float) -> tuple[float, np.ndarray]:
        """Find the factor and shifts (predictors, 1) on f that average over normal errors of it."""
        return 1.0, np.zeros((self.n_predictors, 1))

    def least_loss(self, y: np.ndarray) -> np.ndarray:
        """Compute each row's loss at a perfect prediction."""
        return np.zeros(len(y))

    def deviances(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Compute half of each row's deviance: its loss beyond that of a perfect prediction."""
        return self.derivatives(y, f, np).values - self.least_loss(y)

    def working_response(
        self, scores: Array, information: Array, xp: ModuleType, reach: float = _REACH
    ) -> tuple[Array, Array]:
        """Turn Newton's method into least squares: give each row's working residual and weight.

        They are score / information, and information.
        """
        if self.is_quadratic:
            return scores, information
        return _working_response(xp, scores, information, self.unit / reach)

    def best_shifts(self, y: np.ndarray, f: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Find the constants (predictors, 1) which, added to f, give the least loss."""
        shifts = np.zeros((len(f), 1))
        for _ in range(_SHIFT_STEPS):
            _, scores, information = self.derivatives(y, f + shifts, np)
            curvatures = information @ weights + _LEAST_INFORMATION * weights.sum()
            shifts += self.safe_steps((scores @ weights / curvatures)[:, None])
        return shifts

    def safe_steps(self, steps: np.ndarray) -> np.ndarray:
        """Shorten Newton's steps, each found for one predictor alone, so as not to overshoot."""
        if self.is_quadratic:
            return steps
        damping = 1.0 if len(steps) == 1 else _CLASS_DAMPING
        return damping * steps.clip(-1 / self.unit, 1 / self.unit)

    def imbalance(self, targets: Array, f: Array, xp: ModuleType) -> tuple[Array, Array]:
        """Give what each row's prediction lacks of its target, and the prediction's slope in f."""
        return self.at_targets(targets, f, xp)[1:]

    def balancing_steps(self, ratios: np.ndarray) -> np.ndarray:
        """Find shifts that balance the totals, from the ratios of the sums of `imbalance`."""
        return self.safe_steps(ratios)

    def with_learned_variance(self, sample: Sample, f: np.ndarray) -> "Family":
        """Give a kindred family if its variance suits these rows clearly better; else this one."""
        return self

    # The rows and the sample.

    def prepare_rows(self, chunks: Partitions) -> Partitions:
        """Check the targets, and fold in what is known of each row: its exposure and offset."""
        return chunks

    def target_scale(self, scan: Scan, chunks: Partitions) -> TargetScale:
        raise NotImplementedError

    def link_scale(self, scale: TargetScale) -> tuple[np.ndarray, float]:
        """Give the origins and the unit of the predictors, on the scale on which effects add up."""
        raise NotImplementedError

    def adapt_to_sample(self, y: np.ndarray, weights: np.ndarray) -> tuple["Family", np.ndarray]:
        """Adapt to a sample that was not drawn evenly.

        Gives the family under which the sample has the predictors of all rows, and the weights with
        which it stands for all rows.
        """
        return self, weights

    def telling_rows(self, y: np.ndarray, n_rows: int) -> np.ndarray:
        """Choose the first rows, and any others without which those would show too little."""
        return np.arange(n_rows)

    def with_one_predictor(self, y: np.ndarray) -> OnePredictor:
        """Reduce the target to what a family with a single predictor can describe."""
        return OnePredictor(self, y, np.arange(len(y)))

    def predictor_bounds(
        self, scan: Scan, scale: TargetScale, fitted: Callable[[], np.ndarray]
    ) -> Range:
        """Give the range that the predictors keep to. It may follow their `fitted` values."""
        return -math.inf, math.inf

    def link_bounds(self, scan: Scan, scale: TargetScale, fitted: np.ndarray) -> Range:
        """Give the range of the predictors on the scale on which effects add up."""
        (origin, *_), unit = self.link_scale(scale)
        low, high = self.predictor_bounds(scan, scale, lambda: fitted)
        return float(origin + unit * low), float(origin + unit * high)

    def link_limits(self, scan: Scan, scale: TargetScale, bounds: Range) -> Range:
        """Give the range, around the `link_bounds`, that no predictor leaves however sure it is."""
        return self.observation_bounds(scan, scale)

    def observation_bounds(self, scan: Scan, scale: TargetScale) -> Range:
        """Give the range that no target leaves, in its own units."""
        return -math.inf, math.inf

    # A fitted model. Its values are on the link's scale, and its means in the target's units.

    def law(self, *, is_whole: bool) -> Law:
        """Give the law of a new observation. `is_whole` tells that the targets were whole."""
        return Normal()

    def coupling(self, f: np.ndarray, weights: np.ndarray) -> float:
        """Give the loss's curvature along a typical step, over that of each predictor alone."""
        return 1.0

    def relative_information(self, values: np.ndarray) -> np.ndarray:
        """Compute the information of each row of `values` (rows, predictors), up to a factor."""
        return np.ones(len(values))

    def can_score(self, y: np.ndarray) -> bool:
        """Whether all these targets have a finite loss."""
        return True

    def unit_deviances(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Compute each row's whole deviance, in the target's units."""
        return 2 * self.deviances(y, means[None])

    def offset_moments(self, moments: Moments, offsets: Array, xp: ModuleType) -> Moments:
        """Give the moments of rows that have these offsets."""
        return moments._replace(means=moments.means + offsets)

    def offset_totals(
        self, totals: Callable[[Array], Array], exposure: Array, offsets: Array, xp: ModuleType
    ) -> Array:
        """Add the offsets to the `totals` (rows, any) that an exposure has without them."""
        return totals(exposure) + offsets[:, None]


@fused
def _working_response(
    xp: ModuleType, scores: Array, information: Array, least: float
) -> tuple[Array, ...]:
    raised = xp.maximum(information, xp.abs(scores) * least) + _LEAST_INFORMATION
    return scores / raised, raised
