"""A normal intercept for each group of rows, on the link's scale, as in a mixed model.

The intercepts have the prior variance s^2. Given the predictors f, each has a normal posterior with
a mean m and a variance v. The loss is averaged over that, the objective gains m^2 / (2 s^2), and

    m / s^2 = sum_g w E[score] / dispersion
    1 / v   = sum_g w E[information] / dispersion + 1 / s^2

That is a Gaussian variational approximation (Ormerod and Wand, 2012), and exact for least squares.
In small groups of a 0/1 target it is far less biased than the joint mode.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, download, home_of
from anova_gpu.families.dispersion import spare_share
from anova_gpu.families.family import Derivatives, Family
from anova_gpu.features.groups import Membership

# A Newton step is the last if it moves the intercepts by less than so many of their standard
# errors, in the root mean square. It leaves a far smaller one.
_LAST_STEP, _MOST_STEPS = 0.02, 40


class Scatter(NamedTuple):
    """How much groups and their rows scatter about a model."""

    group_variance: float
    dispersion: float

    @property
    def ratio(self) -> float:
        return self.group_variance / self.dispersion


class GroupSums(NamedTuple):
    """The weighted sums (predictors, groups) of the rows' derivatives."""

    scores: np.ndarray
    information: np.ndarray

    def join(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(self.scores + other.scores, self.information + other.information)


class Intercepts(NamedTuple):
    """The groups' intercepts for all predictors, on the host."""

    prior_variance: float
    means: np.ndarray  # (predictors, groups)
    variances: np.ndarray

    @classmethod
    def unknown(cls, prior_variance: float, n_predictors: int, n_groups: int) -> "Intercepts":
        zeros = np.zeros((n_predictors, n_groups))
        return cls(prior_variance, zeros, zeros)

    @property
    def penalty(self) -> float:
        return float(np.sum(self.means**2)) / (2 * self.prior_variance)

    @property
    def _free_share(self) -> float:
        """The share of the predictors' directions that matter; a shift of all classes does not."""
        n_predictors = len(self.means)
        return 1.0 if n_predictors == 1 else 1 - 1 / n_predictors

    def derivatives(
        self, family: Family, targets: Array, values: Array, groups: Membership, xp: ModuleType
    ) -> Derivatives:
        """Give each row's derivatives, averaged over its group's intercept."""
        if len(targets) > 1:  # offsets belong to predictions, which are flatter than these values
            factor = family.marginal(self.prior_variance)[0]
            targets = xp.stack([targets[0], targets[1] / factor])
        values = values + self.at_rows(self.means, values, groups)
        if family.is_quadratic:
            return family.at_targets(targets, values, xp)
        return family.blurred(targets, values, self.at_rows(self.variances, values, groups), xp)

    @staticmethod
    def at_rows(by_group: np.ndarray, like: Array, groups: Membership) -> Array:
        return groups.spread(home_of(like).asarray(by_group.astype(like.dtype, copy=False)))

    def settle(
        self,
        family: Family,
        dispersion: float,
        sums_at: Callable[["Intercepts"], GroupSums],
        *,
        keeps_variances: bool = False,
    ) -> "Intercepts":
        """Solve the equations above by Newton's method. Each step takes a pass over the rows."""
        current, last_steps, lengths = self, np.zeros(1), np.ones(1)
        for _ in range(1 if family.is_quadratic else _MOST_STEPS):
            stepped = current.step(family, dispersion, sums_at(current))
            steps = stepped.means - current.means
            # Beside a wild target the curvature is far above the expected one.
            overshot = steps * last_steps < -(last_steps**2) / 2
            lengths, last_steps = np.where(overshot, lengths / 2, lengths), steps
            variances = self.variances if keeps_variances else stepped.variances
            current = Intercepts(self.prior_variance, current.means + lengths * steps, variances)
            if np.mean((lengths * steps) ** 2 / stepped.variances) < _LAST_STEP**2:
                break
        return current

    def step(self, family: Family, dispersion: float, sums: GroupSums) -> "Intercepts":
        """Take one of Newton's steps, from the sums at these intercepts."""
        prior, precisions = self.prior_variance, sums.information / dispersion
        gradient = sums.scores / dispersion - self.means / prior
        means = self.means + family.safe_steps(gradient / (precisions + 1 / prior))
        if self._free_share < 1:
            means -= means.mean(axis=0)
        return Intercepts(prior, means, 1 / (precisions / self._free_share + 1 / prior))

    def excess(
        self, dispersion: float, sums: GroupSums, between_df: float
    ) -> Callable[[float], float]:
        """Give the groups' scatter over what a prior variance expects, which is 1 at the likeliest.

        Each group's estimate is m + score / information. The fit has spent `between_df` on the
        groups' means; unless those are charged, fitting the means would seem to explain them.
        """
        precisions = sums.information / (dispersion * self._free_share)
        squares = (self.means * precisions + sums.scores / dispersion) ** 2
        spare = self._free_share * spare_share(between_df, precisions.size)

        def excess(prior_variance: float) -> float:
            shrinking = 1 / (1 + prior_variance * precisions)
            return float(np.sum(squares * shrinking**2) / np.sum(spare * precisions * shrinking))

        return excess


def sum_by_group(derivatives: Derivatives, weights: Array, groups: Membership) -> GroupSums:
    backend = home_of(weights)
    parts = (groups.sums(weights * part) for part in (derivatives.scores, derivatives.information))
    return GroupSums(*download(backend, *parts))
