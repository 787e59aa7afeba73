"""One predictor beyond its core: its state, its fringe, and the operators that solve for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.selection.density import Density
from anova_gpu.selection.evidence import Fit
from anova_gpu.selection.moves import Regression
from anova_gpu.selection.spectrum import (
    Spectra,
    core_spectra,
    empty_spectrum,
    extrapolated,
    within_budget,
)
from anova_gpu.series.terms import Term
from anova_gpu.training.all_rows import AllRows, Recipe
from anova_gpu.training.job import Job
from anova_gpu.training.solving import Solver, Vectors
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator

_LEAST_FRINGE_GAIN = 0.02  # the share of the sampling error that a fringe must promise to remove
_FAR_MORE_ROWS, _COSTLY_SIZE = 36, 50_000  # times the core's rows, or coefficients
_GRID_ERROR, _ACCURACIES = 0.3, (1e-10, 1e-2)  # as a share of the model's sampling error
_CANCELLING = 10  # by so much a step's squared coefficients may exceed its squared values


@dataclass(frozen=True)
class Growth:
    """All that the next step depends on."""

    spectra: Spectra
    constant: float
    noise: float
    finds_terms: bool
    n_rounds: int = 0
    is_last: bool = False
    is_solved: bool = True
    scores: np.ndarray | None = None  # the residual's sums against the model, if they are known

    @property
    def effective_df(self) -> float:
        return 1 + sum(spectrum.effective_df for spectrum in self.spectra.values())

    @property
    def has_fringe(self) -> bool:
        return any(own.is_fringe().any() for own in self.spectra.values())

    @cached_property
    def vectors(self) -> Vectors:
        return Vectors(self.spectra, self.constant)

    def solved(self, coefficients: np.ndarray) -> "Growth":
        spectra, constant = self.vectors.with_coefficients(coefficients), float(coefficients[0])
        return replace(self, spectra=spectra, constant=constant, is_solved=True, scores=None)

    def as_last(self) -> "Growth":
        return replace(self, is_last=True)


States = tuple[Growth, ...]  # by predictor


def values_at(states: Sequence[Growth], nodes: Nodes) -> Array:
    values = []
    for vectors in (state.vectors for state in states):
        operator = Operator(nodes, vectors.terms, columns=vectors.columns)
        values.append(operator.forward(nodes.backend.asarray(vectors.coefficients[None])))
    return nodes.backend.xp.concatenate(values)


@dataclass(frozen=True)
class Grower:
    job: Job
    regression: Regression
    rows: AllRows
    n_effective: float  # the sum of the rows' weights

    @property
    def fit(self) -> Fit:
        return self.regression.fit

    @cached_property
    def density(self) -> Density:
        return Density(self.fit.core.nodes, self.regression.variables)

    def may_grow(self, term: Term) -> bool:
        """Terms with a monotone variable stay in the core."""
        return self._monotone.isdisjoint(term)

    @cached_property
    def _monotone(self) -> set[int]:
        return set(self.job.limits.signs(self.regression.variables))

    def start(self) -> Growth:
        fit, finds_terms = self.fit, self.job.limits.fixed is None
        spectra, noise = core_spectra(fit, self.n_effective), math.exp(fit.posterior.log_noise)
        return Growth(spectra, float(fit.coefficients[0]), noise, finds_terms)

    def widened(self) -> Growth:
        """With a fringe that follows the decay of the core. Groups of rows would mislead it."""
        state, problem = self.start(), self.regression.problem
        if problem.design.sample.groups is not None or not self.job.rules.fringe:
            return state
        spectra = {
            term: extrapolated(term, own, problem.space, self.n_effective, state.noise)
            for term, own in state.spectra.items()
            if self.may_grow(term)
        }
        return replace(
            state, spectra=self.affordable(state.spectra | spectra, self.job.rules.fringe_size)
        )

    def sharing(self, state: Growth, states: States) -> Growth:
        """With a share of the mean variances of all classes."""
        spectra, space = dict(state.spectra), self.regression.problem.space
        for term in dict.fromkeys(term for own in states for term in own.spectra):
            owners = [own.spectra[term] for own in states if term in own.spectra]
            shape = np.max([own.variances.shape for own in owners], axis=0).tolist()
            mean = sum(own.resized(shape).variances for own in owners) / len(states)
            mean = mean * self.job.rules.shared_terms
            own = (spectra.get(term) or empty_spectrum(owners[0].prior, self.n_effective)).resized(
                shape
            )
            rows = self.n_effective * space.shares(term, shape)
            is_new = (own.variances == 0) | own.is_fringe()
            is_new &= mean * rows * own.prior.efficiency > 0.02 * state.noise
            variances = np.where(is_new, np.maximum(mean, own.variances), own.variances)
            if variances.any():
                spectra[term] = replace(own, variances=variances, rows=rows)
        return replace(state, spectra=self.affordable(spectra, self.job.rules.fringe_size))

    def support(self, widened: Growth) -> float:
        """The share of the fringe's variances that the residuals bear out; 0 if too little."""
        if not self._promises_enough(widened, 1):
            return 0.0
        if not self.job.rules.support:
            return 1.0
        support = self.solver(widened).support(np.random.default_rng(self.job.seed))
        return support if self._promises_enough(widened, support) else 0.0

    def extended(self, widened: Growth, support: float) -> Growth:
        if not self._promises_enough(widened, support):
            return self.start()
        spectra = {}
        for term, own in widened.spectra.items():
            ratios = support * own.fringe_ratios(widened.noise)
            variances = np.where(own.is_fringe(), support, 1) * own.variances
            effective_df = own.effective_df + float(np.sum(ratios / (1 + ratios)))
            spectra[term] = replace(own, variances=variances, effective_df=effective_df)
        return replace(widened, spectra=spectra, is_solved=False)

    def _promises_enough(self, widened: Growth, support: float) -> bool:
        parts = (own.fringe_ratios(widened.noise) for own in widened.spectra.values())
        ratios = support * np.concatenate([[], *parts])
        return bool(np.sum(ratios**2 / (1 + ratios)) > _LEAST_FRINGE_GAIN * widened.effective_df)

    def is_costly(self, spectra: Spectra) -> bool:
        """Then, after a few passes, the rest of the gain lies in corners with almost no rows."""
        core = self.fit.core
        size = sum(np.count_nonzero(own.variances) for own in spectra.values())
        has_far_more_rows = self.rows.n_rows > _FAR_MORE_ROWS * len(core.y)
        return len(core.y) > len(core.gram) and bool(has_far_more_rows or size > _COSTLY_SIZE)

    def affordable(self, spectra: Spectra, budget: int) -> Spectra:
        budget = self.job.limits.max_coefficients or budget
        return within_budget(spectra, budget - len(self.fit.core.gram))

    def recipe(self, state: Growth, for_steps: bool = False) -> Recipe:
        vectors, accuracy = state.vectors, self._accuracy(state, for_steps)
        return self.rows.recipe(vectors.terms, vectors.columns, accuracy, is_rough=for_steps)

    def solver(self, state: Growth) -> Solver:
        crowding = {
            term: self.density.crowding(term, own.variances.shape) if own.is_fringe().any() else 1.0
            for term, own in state.spectra.items()
        }
        accuracy = self._accuracy(state, for_steps=True)
        return Solver(self.fit, state.vectors, state.noise, self.n_effective, accuracy, crowding)

    def _accuracy(self, state: Growth, for_steps: bool) -> dict[Term, float]:
        """Each term may add an equal part to the error, so faint ones get coarse grids.

        The steps of a solve are far smaller than the model, and need less relative accuracy.
        """
        allowed = _GRID_ERROR**2 * state.noise * state.effective_df / self.n_effective
        accuracy = {}
        for term, own in state.spectra.items():
            size = max(own.variances.sum(), np.sum(own.coefficients**2))
            if for_steps:
                unsettled = _CANCELLING * state.noise * own.effective_df / self.fit.core.n_rows
                size = min(size, own.variances[own.is_fringe()].sum() + unsettled)
            halvings = math.floor(math.log2(allowed / len(state.spectra) / max(size, allowed)) / 2)
            accuracy[term] = min(max(2.0**halvings, _ACCURACIES[0]), _ACCURACIES[1])
        return accuracy
