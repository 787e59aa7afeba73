"""A model in the search: a regression for each predictor of the loss, on the same rows and maps.

A regression knows only weighted least squares. Any other loss becomes that by iteratively
reweighted least squares (IRLS) at the predictors' joint mode, so the evidence is Laplace's
approximation (Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, chapter 3).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend
from anova_gpu.bayes.core import MANY_NODES
from anova_gpu.bayes.design import Design
from anova_gpu.bayes.mode import Stop, posterior_mode
from anova_gpu.bayes.objective import Objective, ScaledPrior
from anova_gpu.bayes.random_intercepts import Intercepts, Scatter
from anova_gpu.bayes.row_blocks import GroupedPasses, RowBlocks, exact_recipe, keep_together
from anova_gpu.families.additive import Tempered
from anova_gpu.families.family import Family
from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.features.warps import Style
from anova_gpu.search.constraints import Constraints
from anova_gpu.search.moves import Regression
from anova_gpu.search.search_plan import SearchPlan
from anova_gpu.search.variances import VarianceEstimator, Variances
from anova_gpu.search.working_problem import LeastSquares
from anova_gpu.solvers.shifted import cholesky_solve
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.side_by_side import SideBySide

# A step towards the mode must promise this share of the sampling error: on the way, and at the end.
_ROUGH_MODE, _FINE_MODE, _MODE_STEPS = 0.01, 1e-3, 60
# IRLS goes on until the predictors move by less than this share of their sampling error, and the
# variances by less than this factor; but at most so often, as each step takes a Gram matrix.
_SETTLED_SHARE, _SETTLED_FACTOR = 0.2, 1.3
_MOST_STEPS = 4
_MOST_TURNS = 12  # of the mode and the groups' variance, which take no Gram matrix


class SearchContext(NamedTuple):
    """What stays the same throughout a search."""

    constraints: Constraints
    plan: SearchPlan
    device: Backend  # the job's; a small model stays on the host


@dataclass(frozen=True)
class CoreModel:
    """The cores of all predictors. Its methods give new models, and need the device active."""

    context: SearchContext
    survey: Survey  # of the whole sample, of which the design may have only a part
    style: Style
    design: Design
    family: Family  # that of all rows
    dispersion: float = 1.0
    intercepts: Intercepts | None = None  # of the design's groups
    tempering: Tempered | None = None  # the loss by which outliers count for less
    row_factors: np.ndarray | None = None  # that it gives to the weights of the whole sample
    regressions: tuple[Regression, ...] = ()

    @property
    def backend(self) -> Backend:
        return self.design.nodes.backend

    @property
    def effective_df(self) -> float:
        return sum(1 + sum(regression.fit.effective_df.values()) for regression in self.regressions)

    @property
    def log_posterior(self) -> float:
        return sum(regression.log_posterior for regression in self.regressions)

    def values_at(self, nodes: Nodes) -> Array:
        """Evaluate the predictors, as (predictors, nodes)."""
        fits = [regression.fit for regression in self.regressions]
        operators = SideBySide([fit.core.operator_at(nodes) for fit in fits])
        return operators.forward([fit.coefficients for fit in fits])

    @property
    def group_variance(self) -> float:
        return self.intercepts.prior_variance if self.intercepts else 0.0

    @property
    def scatter(self) -> Scatter:
        return Scatter(self.group_variance, self.dispersion)

    def marginal(self) -> tuple[float, np.ndarray]:
        """Give the factor and shifts that turn the predictors into those for a new group."""
        return self.family.marginal(self.group_variance)

    def marginal_values_at(self, nodes: Nodes) -> Array:
        if self.intercepts is None:
            return self.values_at(nodes)
        factor, shifts = self.marginal()
        return factor * self.values_at(nodes) + nodes.backend.asarray(shifts)

    def design_on(self, sample: Sample) -> Design:
        if sample.has_rows_of(self.design.sample):
            return self.design
        return Design.of(sample, self.design.encoder, self.backend)

    def weights_of(self, sample: Sample) -> np.ndarray:
        """Give the weights of a part of the sample, with outliers counting for less."""
        if self.row_factors is None:
            return sample.weights
        factors = self.row_factors[sample.numbers]
        return sample.weights * factors / np.average(factors, weights=sample.weights)

    def each(self, move: Callable[[Regression], Regression]) -> "CoreModel":
        """Apply one move to every predictor's regression."""
        return replace(self, regressions=tuple(map(move, self.regressions)))

    def place(self) -> "CoreModel":
        """Move the model to the device that suits its size."""
        size = max(len(regression.fit.core.gram) for regression in self.regressions)
        _, plan, device = self.context
        home = plan.home_of_search(device, size, len(self.design.encoder.variables))
        if home is self.backend:
            return self
        design = self.design._replace(nodes=self.design.nodes.on(home))
        return replace(self, design=design).each(lambda regression: regression.on(design))

    def as_constant(self) -> "CoreModel":
        constraints, plan, _ = self.context
        start = self.backend.xp.zeros((self.family.n_predictors, len(self.design.nodes)))
        model = replace(self, regressions=(), intercepts=None)._estimate_variances(start)
        problems = model._working_problems(start)
        regressions = (
            Regression(problem, problem.fit({}, 0.0), constraints, plan) for problem in problems
        )
        return replace(model, regressions=tuple(regressions))

    def move_to_rows(self, sample: Sample, budget: int | None = None) -> "CoreModel":
        """Learn the priors of the same terms on these rows; `budget` is for each core."""
        model, design = self._find_mode(_ROUGH_MODE), self.design_on(sample)
        values = model.values_at(design.nodes)
        model = model._estimate_variances(values, design)
        return model._refit_to(model._working_problems(values), budget)

    def with_targets(self, survey: Survey, sample: Sample, n_examined: int) -> "CoreModel":
        """Fit the same terms to another Gaussian target; `sample` has the design's rows.

        Unless the rows had been reweighted, the Gram matrix stays.
        """
        design = self.design._replace(sample=sample)
        model = replace(self, survey=survey, design=design, tempering=None, row_factors=None)
        if self.row_factors is not None:
            (problem,) = model._working_problems(self.backend.xp.zeros((1, len(sample.y))))
            return model._refit_to([problem.with_targets(design, n_examined)])
        problem = self.regressions[0].problem.with_targets(design, n_examined)
        return model.each(lambda regression: regression.move_to(problem, None, regression.fit.core))

    def with_style(self, style: Style) -> "CoreModel":
        """Fit the same terms and least-squares problems under other column maps."""
        design = Design.of(self.design.sample, self.survey.encoder(style), self.backend)
        problems = (replace(regression.problem, design=design) for regression in self.regressions)
        return replace(self, style=style, design=design)._refit_to(problems)

    def settle(self) -> "CoreModel":
        """Repeat IRLS until the working responses, the priors and the variances agree."""
        model, work = self, 0
        if self.family.is_quadratic and self.design.sample.groups is None:
            return model
        for _ in range(_MOST_STEPS):
            model = model._find_mode(_ROUGH_MODE)
            values = model.values_at(model.design.nodes)
            updated = model._estimate_variances(values)
            problems = updated._working_problems(values)
            if model._is_near(updated, problems):
                break
            model = updated._refit_to(problems)
            work += (
                values.shape[1]
                * max(len(regression.fit.core.gram) for regression in model.regressions) ** 2
            )
            if work > self.context.plan.settling_work:
                break
        return model

    def find_mode(self) -> "CoreModel":
        """Find the coefficients that are best for the loss itself, under the present priors.

        They take turns with the variance of any groups, since under the logit both grow together.
        """
        model = self._find_mode(_FINE_MODE)
        for _ in range(0 if self.intercepts is None or self.family.is_quadratic else _MOST_TURNS):
            estimator = model._estimator(model.values_at(model.design.nodes), model.design)
            before, after = model._variances, estimator.learn_groups(model._variances)
            # The dispersion stays, since the cores were made for it.
            model = replace(model, intercepts=after.intercepts)._find_mode(_FINE_MODE)
            if model._variances.is_near(before):
                break
        return model

    def _find_mode(self, tolerance: float) -> "CoreModel":
        if self.family.is_quadratic:
            return self
        objective = self.objective()
        posteriors = [regression.fit.posterior for regression in self.regressions]
        start = np.concatenate([posterior.z for posterior in posteriors])
        factors = (posterior.factor.astype(float) for posterior in posteriors)
        solves = [partial(cholesky_solve, factor, backend=self.backend) for factor in factors]
        stop = Stop(tolerance * self.effective_df, _MODE_STEPS)
        modes = objective.by_predictor(posterior_mode(objective, start, solves, stop)[0])
        pairs = zip(self.regressions, modes, strict=True)
        return replace(self, regressions=tuple(replace(r, fit=r.fit.with_z(z)) for r, z in pairs))

    @property
    def sample_family(self) -> Family:
        return self.family.adapt_to_sample(self.design.sample.y, self.design.sample.weights)[0]

    def objective(self) -> Objective:
        """Build the objective of the cores' coefficients, on the design's rows."""
        sample, _, nodes = self.design
        fits = [regression.fit for regression in self.regressions]
        work = len(nodes) * sum(len(fit.core.gram) for fit in fits)
        repays = len(nodes) >= MANY_NODES and work > self.context.plan.single_precision_work
        is_rough = repays and all(
            regression.problem.allows_float32(regression.fit.posterior.log_noise)
            for regression in self.regressions
        )
        nodes = nodes.astype(np.float32 if is_rough else float)
        targets, weights = map(self.backend.asarray, (sample.targets, sample.weights))
        rows = RowBlocks.of_sample(nodes, targets, weights, sample.membership)
        return Objective(
            self.sample_family,
            rows,
            lambda: keep_together([exact_recipe(fit.core) for fit in fits]),
            [ScaledPrior(fit.posterior.scale, fit.posterior.noise) for fit in fits],
            self.dispersion,
            groups=self.intercepts and GroupedPasses(rows, self.intercepts),
        )

    @property
    def _variances(self) -> Variances:
        return Variances(self.family, self.dispersion, self.intercepts)

    def _estimate_variances(self, values: Array, design: Design | None = None) -> "CoreModel":
        """Estimate the variances that these predictors leave, on these rows or the `design`'s."""
        design = design or self.design
        sample, family = design.sample, self.family
        is_plain = family.is_quadratic or not family.has_dispersion or sample.dispersion
        if is_plain and sample.membership is None:
            return replace(self, design=design, dispersion=sample.dispersion or 1.0)
        start = self._variances
        if self.intercepts and not sample.has_rows_of(self.design.sample):
            start = start.for_other_groups(sample)
        learned = self._estimator(values, design).learn(start)
        return replace(self, design=design, **learned._asdict())

    def _estimator(self, values: Array, design: Design) -> VarianceEstimator:
        between_df = sum(regression.between_df() for regression in self.regressions)
        return VarianceEstimator(
            replace(design.sample, weights=self.weights_of(design.sample)),
            self.backend.to_host(values),
            self.effective_df,
            between_df or len(values),
            learns_family=self.context.plan.overdispersion,
        )

    def _working_problems(self, values: Array) -> list[LeastSquares]:
        """Form a step of IRLS: the response f + score / information, with the latter as weight."""
        sample = self.design.sample
        backend = self.backend
        family = self.sample_family
        weights = backend.asarray(self.weights_of(sample))
        targets, given = backend.asarray(sample.targets), values
        if self.intercepts is None or sample.membership is None:
            _, scores, information = family.at_targets(targets, values, backend.xp)
        else:
            groups = sample.membership
            _, scores, information = self.intercepts.derivatives(
                family, targets, values, groups, backend.xp
            )
            given = values + Intercepts.at_rows(self.intercepts.means, values, groups)
        residuals, information = family.working_response(scores, information, backend.xp)
        means = backend.to_host((weights * information).sum(axis=1)) / sample.weights.sum()
        # With groups the evidence would hold their variance to a multiple of the noise's.
        learns_noise = family.is_quadratic and not (sample.dispersion or self.intercepts)
        is_counted = family.is_quadratic and not sample.dispersion
        counts = backend.asarray(sample.weights if is_counted else sample.repeats)
        problems = []
        for k, mean in enumerate(means.tolist()):
            working_weights = weights * information[k] / mean
            problem = LeastSquares(
                self.design,
                self.context.plan,
                self.context.device,
                y=targets[0] if family.is_quadratic else given[k] + residuals[k],
                weights=working_weights,
                n_rows=float(sample.weights.sum()),
                precisions=working_weights / counts,
                log_noise=None if learns_noise else math.log(self.dispersion / mean),
                anchor=values[k],
                mean_information=mean,
                group_ratio=self.scatter.ratio * mean,
            )
            problems.append(problem)
        return problems

    def _refit_to(self, problems: Iterable[LeastSquares], budget: int | None = None) -> "CoreModel":
        pairs = zip(self.regressions, problems, strict=True)
        return replace(
            self, regressions=tuple(regression.move_to(new, budget) for regression, new in pairs)
        )

    def _is_near(self, updated: "CoreModel", problems: list[LeastSquares]) -> bool:
        ratios, move = [updated.dispersion / self.dispersion], 0.0
        for old, new in zip(
            (regression.problem for regression in self.regressions), problems, strict=True
        ):
            ratios.append(
                (new.group_ratio + _SETTLED_SHARE**2) / (old.group_ratio + _SETTLED_SHARE**2)
            )
            if not self.family.is_quadratic and old.log_noise is not None:
                squares = (old.weights * (new.anchor - old.anchor) ** 2).sum()
                move += float(squares) / math.exp(old.log_noise)
        is_steady = np.abs(np.log(ratios)).max() < math.log(_SETTLED_FACTOR)
        return (
            is_steady
            and updated.family == self.family
            and move < _SETTLED_SHARE * self.effective_df
        )


def constant_model(
    context: SearchContext, survey: Survey, style: Style, sample: Sample, family: Family
) -> CoreModel:
    encoder = survey.encoder(style)
    home = context.plan.home_of_search(context.device, 1, len(encoder.variables))
    design = Design.of(sample, encoder, home)
    return CoreModel(context, survey, style, design, family).as_constant()
