"""The mode and the curvature of the new rows' loss, under the old rows' posterior as the prior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from anova_gpu.backends import Backend
from anova_gpu.bayes.core import Core
from anova_gpu.bayes.grouped_core import GroupedCore, GroupedRows
from anova_gpu.bayes.random_intercepts import Intercepts
from anova_gpu.bayes.row_blocks import GroupedPasses, Predictors, RowBlocks, keep_together
from anova_gpu.boundary.progress import Progress
from anova_gpu.boundary.warning import warn
from anova_gpu.features.groups import Membership
from anova_gpu.fit.monotone import project
from anova_gpu.fit.slope_bounds import SlopeBound
from anova_gpu.fit.update.beliefs import Belief, core_indices, gram_diagonal
from anova_gpu.fit.update.new_labels import label_spreads
from anova_gpu.fit.update.new_rows import Batch, Reader
from anova_gpu.fit.update.stand_ins import StandIns
from anova_gpu.model.centring import Series
from anova_gpu.model.evaluation import evaluate_once
from anova_gpu.model.predictor import Predictor
from anova_gpu.solvers.lbfgs import lbfgs
from anova_gpu.solvers.problem import ConvergenceWarning
from anova_gpu.transform.nodes import Nodes

# A solve ends when it has left this share of the gain that its first step promised.
_LEAST_GAIN, _MOST_ITERATIONS = 1e-3, 200
_ACCURACY = 1e-5  # of the products; they make only the change, which is small itself

Pull = Callable[[Sequence[np.ndarray]], np.ndarray]


@dataclass(frozen=True)
class Update:
    reader: Reader
    rows: RowBlocks
    sample: Batch  # its weights stand for all new rows
    nodes: Nodes
    groups: np.ndarray | None  # of the sample's rows
    progress: Progress

    @property
    def _backend(self) -> Backend:
        return self.nodes.backend

    @cached_property
    def _unit(self) -> float:
        """Of the predictors at the mode, on the link's scale."""
        training = self.reader.training
        return training.link_scale()[1] * training.family.marginal(training.group_variance)[0]

    def predictors(self, signs: Mapping[int, int]) -> tuple[Predictor, ...]:
        """Give the predictors of all rows. `signs` are those of the monotone variables."""
        old = self.reader.model.predictors
        priors = [Belief.of(predictor, self._unit) for predictor in old]
        values = self.reader.at_mode(self.sample)
        posteriors = self._with_curvature(priors, values)
        changes = self._mode(priors, posteriors, self._old_rows(priors, values))
        if not self.reader.training.family.is_quadratic:
            posteriors = self._with_curvature(priors, values + self._at_sample(priors, changes))
        coefficients = np.array([predictor.function.coefficients for predictor in old])
        for own, prior, change in zip(coefficients, priors, changes, strict=True):
            own[prior.columns] += self._unit * change
        if len(old) > 1:  # only differences between the classes count
            coefficients -= coefficients.mean(axis=0)
        if signs:
            self._make_monotone(coefficients[0], posteriors[0], signs)
        return tuple(map(self._adopt, old, coefficients, posteriors))

    def _old_rows(self, priors: Sequence[Belief], values: np.ndarray) -> Pull:
        """Give the product with the precision of all predictors' unknowns, end to end."""
        model, training, sample = self.reader.model, self.reader.training, self.sample
        assert model.size is not None
        shares = sample.weights / sample.weights.sum()
        information = training.loss.derivatives(sample.y, values, np).information
        # A row that the model is sure of has no curvature, but would resist a large change.
        information = np.maximum(information, (information @ shares)[:, None])
        weights = information * shares * model.size.n_effective / training.dispersion
        stand_ins = [
            StandIns(predictor, prior, self.nodes, own, _ACCURACY)
            for predictor, prior, own in zip(model.predictors, priors, weights, strict=True)
        ]
        coupling = training.loss.coupling(values, shares)

        def pull(parts: Sequence[np.ndarray]) -> np.ndarray:
            each = zip(priors, stand_ins, parts, strict=True)
            return coupling * np.concatenate([own.pull(z) + more.pull(z) for own, more, z in each])

        return pull

    def _mode(
        self, priors: Sequence[Belief], guesses: Sequence[Belief], pull: Pull
    ) -> list[np.ndarray]:
        """Find the changes in the coefficients. Guesses at the posteriors precondition it."""
        training, grouping = self.reader.training, self.reader.grouping
        terms = self.reader.model.predictors[0].function.terms
        orders = [np.argsort(prior.columns) for prior in priors]
        recipes = keep_together(
            [self.rows.recipe(terms, np.sort(prior.columns), _ACCURACY) for prior in priors]
        )
        scale = np.concatenate([prior.scale for prior in priors])
        edges = np.cumsum([len(prior.scale) for prior in priors[:-1]], dtype=int)
        passes = grouping and GroupedPasses(
            self.rows, Intercepts.unknown(training.group_variance, len(priors), grouping.n_groups)
        )

        def model_at(z: np.ndarray, *, is_start: bool = False) -> Predictors:
            changes = list(map(np.take, np.split(z * scale, edges), orders))
            model = Predictors(training.loss, recipes, changes)
            if passes is None:
                return model
            return passes.complete(model, training.dispersion, keeps_variances=not is_start)

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
            self.progress.advance()
            model = model_at(z)
            loss, sums = self.rows.loss_sums(model)
            scores = np.concatenate(list(map(np.take, sums, map(np.argsort, orders))))
            pulls = pull(np.split(z, edges))
            value = loss / training.dispersion + float(z @ pulls) / 2
            value += 0 if model.intercepts is None else model.intercepts.penalty
            return value, pulls - scale * scores / training.dispersion

        def precondition(gradient: np.ndarray) -> np.ndarray:
            return np.concatenate(list(map(Belief.solve, guesses, np.split(gradient, edges))))

        self.progress.stage("adding the rows", unit="iteration")
        start = np.zeros(len(scale))
        model_at(start, is_start=True)  # the variances of any intercepts stay as they are here
        first = evaluate(start)[1]
        least_gain = _LEAST_GAIN * float(first @ precondition(first)) + 1e-300
        z, report = lbfgs(evaluate, start, precondition, least_gain, _MOST_ITERATIONS)
        if not report.converged:
            warn(f"the update ended early ({report}); call fit with all rows", ConvergenceWarning)
        return np.split(z * scale, edges)

    def _with_curvature(self, priors: Sequence[Belief], values: np.ndarray) -> list[Belief]:
        training, sample = self.reader.training, self.sample
        information = training.loss.derivatives(sample.y, values, np).information
        weights = information * sample.weights * sample.is_known / training.dispersion + 1e-300
        return [
            prior.with_rows(self._gram(predictor, own), gram_diagonal(predictor, self.nodes, own))
            for prior, predictor, own in zip(
                priors, self.reader.model.predictors, weights, strict=True
            )
        ]

    def _gram(self, predictor: Predictor, weights: np.ndarray) -> np.ndarray:
        placed, indices = self._backend.asarray(weights), core_indices(predictor)
        if self.groups is None:
            return self._backend.to_host(Core(self.nodes, placed, placed, indices).gram)
        distinct, codes = np.unique(self.groups, return_inverse=True)
        membership, variance = Membership(codes, len(distinct)), self.reader.training.group_variance
        rows = GroupedRows(self.nodes, placed, membership, variance)
        return self._backend.to_host(GroupedCore(rows, placed, indices).gram)

    def _at_sample(self, priors: Sequence[Belief], changes: Sequence[np.ndarray]) -> np.ndarray:
        terms = self.reader.model.predictors[0].function.terms
        batch = np.zeros((len(priors), terms.size))
        for own, prior, change in zip(batch, priors, changes, strict=True):
            own[prior.columns] = change
        return self._backend.to_host(evaluate_once(terms, batch, self.nodes))

    def _make_monotone(
        self, vector: np.ndarray, posterior: Belief, signs: Mapping[int, int]
    ) -> None:
        (predictor,), core = self.reader.model.predictors, slice(posterior.n_core)
        indices, variables = core_indices(predictor), predictor.encoder.variables
        bounds = [
            SlopeBound(v, sign, indices, variables) for v, sign in signs.items() if (v,) in indices
        ]
        root, columns = posterior.factor / posterior.scale[core, None], posterior.columns[core]
        vector[columns] = self._unit * project(vector[columns] / self._unit, root, bounds)

    def _adopt(self, old: Predictor, coefficients: np.ndarray, posterior: Belief) -> Predictor:
        terms, uncertainty = old.function.terms, old.uncertainty
        outside, spreads = slice(posterior.n_core, None), np.zeros(terms.size)
        spreads[posterior.columns[outside]] = (
            self._unit * posterior.scale[outside] / np.sqrt(posterior.precisions)
        )
        fringe = spreads / uncertainty.scale[0] if spreads.any() else np.zeros(0)
        triangle = posterior.factor[np.tri(posterior.n_core, dtype=bool)]
        uncertainty = replace(
            uncertainty,
            lower_triangle=triangle.astype(np.float32),
            fringe=fringe.astype(np.float32),
            label_spreads=dict(label_spreads(old.encoder, terms, spreads)),
        )
        return replace(old, function=Series(terms, coefficients), uncertainty=uncertainty)
