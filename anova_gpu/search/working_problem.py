"""The weighted least-squares problem of one predictor, which is all that the evidence knows."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from anova_gpu.backends import Array, Backend, move_together
from anova_gpu.bayes.core import Core
from anova_gpu.bayes.design import Design
from anova_gpu.bayes.evidence import Fit, RoundingError, learn_priors
from anova_gpu.bayes.grouped_core import Efficiency, GroupedCore, GroupedRows
from anova_gpu.bayes.prior import Priors
from anova_gpu.search.allocation import Space
from anova_gpu.search.candidates.candidate_scores import Residuals, Scorer
from anova_gpu.search.search_plan import SearchPlan

_CHEAP_STEPS, _COSTLY_STEPS = 6, 2  # of Fisher scoring
# With fewer rows than this for each noise variance, float32 moves the log evidence by less than 1.
_SINGLE_PRECISION_RATIO = 3e6


@dataclass(frozen=True)
class LeastSquares:
    """Minimise sum w (y - f)^2 / noise. For another loss, y is the working response of IRLS."""

    design: Design
    plan: SearchPlan
    device: Backend  # for large sums
    y: Array
    weights: Array
    n_rows: float  # their sum, the effective sample size
    precisions: Array  # of single observations, over the usual one
    anchor: Array  # the predictor at which the working response was formed
    log_noise: float | None = None  # of its variance; None if it is to be learned
    mean_information: float = 1.0  # of the loss; it has been divided out of the weights
    # The variance of the groups' intercepts over that of the noise: for all, or for each.
    group_ratio: np.ndarray | float = 0.0
    n_examined: int | None = None  # the first rows, in whose residuals new terms are sought

    @cached_property
    def space(self) -> Space:
        _, encoder, nodes = self.design
        return Space(encoder.variables, nodes, self.weights)

    @cached_property
    def grouped(self) -> GroupedRows | None:
        sample, _, nodes = self.design
        if sample.membership is None:
            return None
        return GroupedRows(nodes, self.weights, sample.membership, self.group_ratio)

    @cached_property
    def efficiency(self) -> Efficiency | None:
        return self.grouped.efficiency(self.design.encoder.variables) if self.grouped else None

    @cached_property
    def scorer(self) -> Scorer:
        _, encoder, nodes = self.design
        weights, n_rows = self.weights[: self.n_examined], self.n_rows
        if len(weights) < len(nodes):
            nodes, n_rows = nodes.take(np.arange(len(weights))), float(weights.sum())
        return Scorer(nodes, weights, n_rows, encoder.variables, self.efficiency)

    def on(self, design: Design) -> "LeastSquares":
        """Copy the problem to the device of this design, which has the same rows and maps."""
        names = ("y", "weights", "precisions", "anchor")
        arrays = move_together([getattr(self, name) for name in names], design.nodes.backend)
        moved: dict[str, Any] = dict(zip(names, arrays, strict=True))
        return replace(self, design=design, **moved)

    def with_targets(self, design: Design, n_examined: int) -> "LeastSquares":
        """Take the targets of a Gaussian design with the same nodes, and keep what those gave."""
        y = design.nodes.backend.asarray(design.sample.y)
        problem = replace(self, design=design, y=y, n_examined=n_examined)
        if n_examined == self.n_examined:
            vars(problem).update(space=self.space, scorer=self.scorer)
        return problem

    def examined(self, residuals: Array) -> Residuals:
        rows = slice(self.n_examined)
        return Residuals(residuals[rows], self.weights[rows], self.precisions[rows])

    def noise_of(self, residuals: Array) -> float:
        """Estimate the noise's variance at the weight 1."""
        if self.log_noise is not None:
            return math.exp(self.log_noise)
        return float((self.weights * residuals**2).sum()) / self.n_rows or 1.0

    def allows_float32(self, log_noise: float) -> bool:
        n_rows = self.design.sample.weights.sum()
        return bool(n_rows < _SINGLE_PRECISION_RATIO * math.exp(log_noise))

    def core(
        self,
        priors: Priors,
        precision: type,
        previous: Core | None = None,
        gram: Array | None = None,
    ) -> Core:
        indices = {term: prior.indices for term, prior in priors.items()}
        nodes = self.design.nodes
        work = len(nodes) * (1 + sum(map(len, indices.values()))) ** 2
        device = self.device if work > self.plan.host_work else None
        others = previous, precision, gram, device, self.n_rows
        if self.grouped:
            return GroupedCore(self.grouped, self.y, indices, *others)
        return Core(nodes, self.y, self.weights, indices, *others)

    def fit(
        self,
        priors: Priors,
        log_noise: float,
        previous: Core | None = None,
        *,
        may_round: bool = True,
    ) -> Fit:
        """Fit these terms, and learn their priors and the noise from these starting values.

        If it `may_round`, a large core is first tried in float32.
        """
        learns_noise, variables = self.log_noise is None, self.design.encoder.variables
        log_noise = log_noise if self.log_noise is None else self.log_noise
        size = 1 + sum(len(prior.indices) for prior in priors.values())
        steps = _CHEAP_STEPS if size < self.plan.cheap_core else _COSTLY_STEPS

        def fit_in(precision: type) -> Fit:
            core = self.core(priors, precision, previous)
            return learn_priors(
                core, priors, log_noise, variables, steps, learns_noise=learns_noise
            )

        if may_round and size > self.plan.single_precision_core and self.allows_float32(log_noise):
            with suppress(RoundingError):
                return fit_in(np.float32)
        return fit_in(np.float64)
