"""The variances that some predictors leave: the dispersion, any overdispersion, and the groups'."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from anova_gpu.bayes.random_intercepts import GroupSums, Intercepts, sum_by_group
from anova_gpu.families.dispersion import estimate_dispersion
from anova_gpu.families.family import Family
from anova_gpu.features.groups import Membership
from anova_gpu.features.sample import Sample

_MOST_TURNS, _SETTLED_FACTOR = 30, 1.02
_FIRST_GROUP_VARIANCE = 0.1  # on the link's scale, or of a target whose own is 1
_NO_GROUP_VARIANCE = 1e-4  # likewise; changes far below it do not matter
# Likewise. Groups that differ by more, as where each has one class, have no normal intercepts.
_GROUP_VARIANCES = (1e-12, 12.0)
_MOST_RATIO = 1e4  # of that variance to the noise's, for a target that is constant within groups


class Variances(NamedTuple):
    family: Family
    dispersion: float
    intercepts: Intercepts | None

    def for_other_groups(self, sample: Sample) -> "Variances":
        """Keep the groups' variance, or guess one, and forget their intercepts."""
        assert sample.membership is not None
        guess = _FIRST_GROUP_VARIANCE / self.family.unit**2
        prior = self.intercepts.prior_variance if self.intercepts else guess
        shape = self.family.n_predictors, sample.membership.n_groups
        return self._replace(intercepts=Intercepts.unknown(prior, *shape))

    def is_near(self, other: "Variances") -> bool:
        changes = np.abs(self._logarithms() - other._logarithms())
        return self.family == other.family and bool(changes.max() < math.log(_SETTLED_FACTOR))

    def _logarithms(self) -> np.ndarray:
        of_groups = self.intercepts.prior_variance * self.family.unit**2 if self.intercepts else 0
        return np.log([of_groups + _NO_GROUP_VARIANCE, self.dispersion])


@dataclass(frozen=True)
class VarianceEstimator:
    """A sample with the values of a fit to it, on the host."""

    sample: Sample
    values: np.ndarray
    effective_df: float
    between_df: float  # the part that is spent on the groups' means
    learns_family: bool

    def learn(self, start: Variances) -> Variances:
        """Learn the noise and the groups' variance in turns: each is what the other leaves."""
        if self.sample.membership is None:
            return self._learn_noise(start)
        current = start if start.intercepts else start.for_other_groups(self.sample)
        for _ in range(_MOST_TURNS):
            last, current = current, self._learn_noise(self.learn_groups(current))
            if current.is_near(last):
                break
        return self._settle(current)

    def learn_groups(self, start: Variances) -> Variances:
        family, dispersion, intercepts = self._settle(start)
        assert intercepts is not None
        sums = self._sums(family, intercepts)
        excess = intercepts.excess(dispersion, sums, self.between_df)
        least, most = np.array(_GROUP_VARIANCES) / family.unit**2
        if not family.has_dispersion:  # the rows count for less, until the most explains the groups
            dispersion = max(dispersion * excess(most), 1.0)
        if excess(most) >= 1 or (dispersion > 1 and not family.has_dispersion):
            variance = most
        elif excess(least) <= 1:
            variance = least
        else:
            ends = math.log(least), math.log(most)
            variance = math.exp(optimize.brentq(lambda log: excess(math.exp(log)) - 1, *ends))
        intercepts = intercepts._replace(prior_variance=float(variance))
        return Variances(family, dispersion, intercepts.step(family, dispersion, sums))

    def _learn_noise(self, start: Variances) -> Variances:
        (family, _, intercepts), sample = start, self.sample
        if sample.dispersion or not family.has_dispersion:
            return start._replace(dispersion=sample.dispersion or start.dispersion)
        values = self.values if intercepts is None else self.values + self._draw(intercepts)
        if self.learns_family:
            family = family.with_learned_variance(sample, values)
        derivatives = family.derivatives(sample.y, values, np)
        dispersion = estimate_dispersion(derivatives, sample, self.effective_df)
        if intercepts:
            information = np.average(derivatives.information[0], weights=sample.weights)
            dispersion = max(dispersion, intercepts.prior_variance * information / _MOST_RATIO)
        return Variances(family, float(dispersion), intercepts)

    def _draw(self, intercepts: Intercepts) -> np.ndarray:
        """Give the rows intercepts that scatter as their posteriors do.

        At the posteriors' means, which follow the noise, that would seem too small.
        """
        groups = self._groups
        signs = np.resize([-1, 1], len(groups.codes))
        spreads = groups.spread(np.sqrt(intercepts.variances))
        return groups.spread(intercepts.means) + signs * spreads

    def _settle(self, start: Variances) -> Variances:
        family, dispersion, intercepts = start
        assert intercepts is not None
        sums_at = partial(self._sums, family)
        return start._replace(intercepts=intercepts.settle(family, dispersion, sums_at))

    def _sums(self, family: Family, intercepts: Intercepts) -> GroupSums:
        sample, groups = self.sample, self._groups
        family = family.adapt_to_sample(sample.y, sample.weights)[0]
        derivatives = intercepts.derivatives(family, sample.targets, self.values, groups, np)
        return sum_by_group(derivatives, sample.weights, groups)

    @property
    def _groups(self) -> Membership:
        assert self.sample.membership is not None
        return self.sample.membership
