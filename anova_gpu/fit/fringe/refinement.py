"""All predictors of a model beyond their cores, on one set of rows: their growth and solves."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from anova_gpu.bayes.mode import Stop, posterior_mode
from anova_gpu.bayes.objective import Objective
from anova_gpu.bayes.projection import with_subsets
from anova_gpu.bayes.row_blocks import GroupedPasses, Predictors, Recipe, RowBlocks, keep_together
from anova_gpu.boundary.warning import warn
from anova_gpu.families.family import Family
from anova_gpu.features.encoder import columns_of
from anova_gpu.fit.fringe.all_rows import sum_residuals
from anova_gpu.fit.fringe.growth import Grower, Growth, States
from anova_gpu.fit.fringe.learning import Learner
from anova_gpu.fit.job import FitJob
from anova_gpu.search.core_model import CoreModel
from anova_gpu.series.terms import Term
from anova_gpu.solvers.problem import ConvergenceWarning, SolverReport

_ITERATIONS, _FINAL_ITERATIONS, _REFINEMENTS = 5, 200, 3
_COSTLY_FINAL_ITERATIONS = 2  # the solve before it has lacked only the held-out rows
# A solve ends when a pass would gain less than this share of the noise variance per row, or than
# this share of the model's own sampling error; but half a noise variance is always little.
_NOISE_SHARE, _SAMPLING_SHARE, _LEAST_GAIN = 5e-4, 0.1, 0.5


@dataclass(frozen=True)
class Refinement:
    """A model on one set of rows. Its methods take the predictors' states, and give new ones."""

    job: FitJob
    model: CoreModel
    rows: RowBlocks
    sizes: Sequence[float]  # the rows' effective number, for each predictor
    stage: int  # tells its solves from a fit's other ones in a checkpoint
    family: Family  # whose loss these rows have
    copies: float  # as a `Sample` has it, for these rows
    groups: GroupedPasses | None

    @cached_property
    def _growers(self) -> list[Grower]:
        pairs = zip(self.model.regressions, self.sizes, strict=True)
        return [Grower(self.job, regression, self.rows, size) for regression, size in pairs]

    def start(self) -> States:
        return tuple(grower.start() for grower in self._growers)

    def extend(self, states: States) -> States:
        return self._within_max_terms(states, list(map(Grower.extend, self._growers, states)))

    def learn(self, states: States) -> States:
        """Learn from one pass over the rows, which serves all predictors."""
        if all(state.is_last for state in states):
            return states
        self.job.progress.stage(f"learning from all rows, round {states[0].n_rounds + 1}")
        learners = {
            k: Learner(self._growers[k], state)
            for k, state in enumerate(states)
            if not state.is_last
        }
        summands = {k: learner.summands() for k, learner in learners.items()}
        predictors = self.predictors(states)
        if self.groups:
            predictors = self.groups.complete(predictors, self._dispersion(states))
        sums = sum_residuals(self.rows, predictors, self._mean_information, self.copies, summands)
        grown = [
            learners[k].learn(sums[k]) if k in learners else state for k, state in enumerate(states)
        ]
        return self._within_max_terms(states, grown)

    def predictors(self, states: States) -> Predictors:
        coefficients = [state.vectors.coefficients for state in states]
        return Predictors(self.family, self._design(states), coefficients)

    def _within_max_terms(self, before: States, after: Sequence[Growth]) -> States:
        """Give any free places among `max_terms` to the new terms, the largest first."""
        most, variables = self.job.constraints.max_terms, self.model.design.encoder.variables
        if most is None:
            return tuple(after)
        listed = with_subsets(columns_of(u, variables) for state in before for u in state.spectra)
        sizes = Counter[Term]()
        for state in after:
            for term, spectrum in state.spectra.items():
                sizes[columns_of(term, variables)] += round(
                    np.sum(spectrum.variances * spectrum.rows)
                )
        for columns, _ in sizes.most_common():
            if len(wider := listed | with_subsets([columns])) <= most:
                listed = wider
        return tuple(state.only(lambda u: columns_of(u, variables) in listed) for state in after)

    def solve(self, states: States, *, is_final: bool = True) -> States:
        """Find the mode of the objective; roughly, unless this solve `is_final`."""
        pairs = zip(self._growers, states, strict=True)
        is_costly = any(
            state.n_rounds and grower.is_costly(state.spectra) for grower, state in pairs
        )
        iterations = _COSTLY_FINAL_ITERATIONS if is_costly else _FINAL_ITERATIONS
        effective_df = sum(state.effective_df for state in states)
        enough = min(_NOISE_SHARE * sum(self.sizes), _SAMPLING_SHARE * effective_df)
        stop = Stop(max(enough, _LEAST_GAIN), iterations if is_final else _ITERATIONS)
        # Steps of CG in float32 are repeated from the true residual, until that leaves nothing.
        is_refined = self.family.is_quadratic and not self.groups and self.rows.refines
        for repeat in range(_REFINEMENTS if is_refined and is_final and not is_costly else 1):
            states, report = self._solve(states, stop, repeat)
            if not (report.iterations and report.converged):
                break
        if is_final and not (is_costly or report.converged):
            message = f"the final solve ended early ({report}); lower max_coefficients"
            warn(message, ConvergenceWarning)
        return states

    def objective(self, states: States) -> Objective:
        return Objective(
            self.family,
            self.rows,
            partial(self._design, states),
            [state.vectors.prior(state.noise) for state in states],
            dispersion=self._dispersion(states),
            design_for_steps=partial(self._growers[0].recipe, states[0]),
            groups=self.groups,
        )

    def _solve(self, states: States, stop: Stop, repeat: int) -> tuple[States, SolverReport]:
        objective, first = self.objective(states), states[0]
        stage = self.stage, first.n_rounds, repeat
        z, report = posterior_mode(
            objective,
            np.concatenate([state.vectors.coefficients for state in states]) / objective.scale,
            [
                grower.preconditioner(state)
                for grower, state in zip(self._growers, states, strict=True)
            ],
            stop,
            self.job.monitor(first.vectors.terms, first.vectors.columns, *stage),
            first.scores,
        )
        solutions = objective.by_predictor(z * objective.scale)
        return tuple(map(Growth.with_solution, states, solutions)), report

    def _design(self, states: States) -> list[Recipe]:
        return keep_together(list(map(Grower.recipe, self._growers, states)))

    def _dispersion(self, states: States) -> float:
        return states[0].noise * self._mean_information[0]

    @property
    def _mean_information(self) -> list[float]:
        return [regression.problem.mean_information for regression in self.model.regressions]


def effective_sizes(job: FitJob, model: CoreModel) -> list[float]:
    """Count, for each predictor, how many of the core's usual rows all rows are worth."""
    sample, _, nodes = model.design
    family = model.family
    if job.scan.is_whole:
        return [float(model.survey.sample.weights.sum())] * family.n_predictors
    size = sample.total_size
    if not family.has_classes:
        return [size]
    # The sample has more than its share of the rare classes, whose rows tell the most.
    sample_family, weights = family.adapt_to_sample(sample.y, sample.weights)
    values = nodes.backend.to_host(model.values_at(nodes))
    everywhere = family.at_targets(sample.targets, values, np).information @ weights
    here = sample_family.at_targets(sample.targets, values, np).information @ sample.weights
    return np.maximum(size * (everywhere + 1e-300) / (here + 1e-300), sample.weights.sum()).tolist()
