"""What every solve of the estimators minimises, whatever its family and its rows:

    sum_i w_i loss(y_i, offset_i + (F c)_i) / dispersion  +  sum_k c_k^2 / (2 lambda_k)

The unknowns are z = c / scale, with scale^2 = lambda / noise. `noise` is the variance in the
predictor's own least-squares problem, so that problem's matrix in z is I + scale F' W F scale.

Any groups' intercepts are no unknowns: each evaluation puts them at their best.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anova_gpu.bayes.row_blocks import GroupedPasses, Predictors, Recipe, RowBlocks
from anova_gpu.families.family import Family
from anova_gpu.solvers.problem import Problem


class ScaledPrior(NamedTuple):
    """The prior of one predictor: its coefficients have the variances noise * scale^2."""

    scale: np.ndarray
    noise: float


@dataclass(frozen=True)
class Objective:
    """The function above. Its vectors lie on the host, with the predictors end to end."""

    family: Family
    rows: RowBlocks
    design: Callable[[], Sequence[Recipe]]  # each predictor's F; it is planned only if needed
    priors: Sequence[ScaledPrior]
    dispersion: float
    # For least squares: a rougher F, which is enough for steps about as large as the one given.
    design_for_steps: Callable[[np.ndarray], Recipe] | None = None
    groups: GroupedPasses | None = None

    @property
    def is_least_squares(self) -> bool:
        return self.family.is_quadratic and self.groups is None

    @cached_property
    def scale(self) -> np.ndarray:
        return np.concatenate([prior.scale for prior in self.priors])

    @cached_property
    def noises(self) -> np.ndarray:
        return np.concatenate([np.full(len(prior.scale), prior.noise) for prior in self.priors])

    def by_predictor(self, vector: np.ndarray) -> list[np.ndarray]:
        return np.split(
            vector, np.cumsum([len(prior.scale) for prior in self.priors[:-1]], dtype=int)
        )

    def predictors(self, z: np.ndarray, *, keeps_variances: bool = False) -> Predictors:
        """Give the model at z, with the best intercepts for any groups."""
        model = Predictors(self.family, self._recipes, self.by_predictor(z * self.scale))
        if self.groups is None:
            return model
        return self.groups.complete(model, self.dispersion, keeps_variances=keeps_variances)

    def value_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Evaluate the objective and its gradient in z, by one pass over the rows."""
        model = self.predictors(z, keeps_variances=True)
        loss, scores = self.rows.loss_sums(model)
        value = loss / self.dispersion + float(np.sum(z * z / self.noises)) / 2
        value += 0 if model.intercepts is None else model.intercepts.penalty
        return value, z / self.noises - self.scale * np.concatenate(scores) / self.dispersion

    def residual_sums(self, z: np.ndarray) -> np.ndarray:
        """Sum F' W (y - F c) by one pass over the rows; for least squares only."""
        rows = self.rows.as_rows(self._recipes[0])
        negated = rows.backend.asarray(-(z * self.scale)[None])
        return rows.backend.to_host(rows.pull_back(negated, with_targets=True))[0]

    def normal_equations(self, first_step: np.ndarray) -> Problem:
        """Give the Hessian in z, times the noise, as products over the rows; for least squares."""
        rough = self.design_for_steps
        rows = self.rows.as_rows(rough(first_step * self.scale) if rough else self._recipes[0])
        return Problem(rows, rows.backend.asarray(self.scale))

    @cached_property
    def _recipes(self) -> Sequence[Recipe]:
        return self.design()
