"""One predictor beyond its core: its state, its fringe, and the operators that solve for it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.bayes.evidence import Fit
from anova_gpu.bayes.prior import Priors, new_term
from anova_gpu.bayes.row_blocks import Recipe, RowBlocks
from anova_gpu.features.encoder import LABEL
from anova_gpu.fit.fringe.density import Density
from anova_gpu.fit.fringe.preconditioner import FringePreconditioner, Vectors
from anova_gpu.fit.fringe.spectrum import (
    LEAST_GUESSED_RATIO,
    Spectra,
    core_spectra,
    extrapolate,
    first_spectrum,
    fit_into_budget,
)
from anova_gpu.fit.job import FitJob
from anova_gpu.search.moves import Regression
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.side_by_side import SideBySide

_LEAST_FRINGE_GAIN = 0.02  # the share of the sampling error that a guess must promise to remove
_PAIRED_VARIABLES, _PAIR_SLOPE = 24, 2.0
_PAIR_RATIO = 6  # of signal to noise, in the first coefficient of a faint pair
_GRID_ERROR, _ACCURACIES = 0.3, (1e-10, 1e-2)  # as a share of the model's sampling error
_CANCELLING = 10  # by so much a step's squared coefficients may exceed its squared values


@dataclass(frozen=True)
class Growth:
    """One predictor with its fringe: all that the next step depends on."""

    spectra: Spectra
    constant: float
    noise: float
    finds_terms: bool
    n_rounds: int = 0
    is_last: bool = False
    is_solved: bool = True
    scores: np.ndarray | None = None  # the residual's sums against the model, if they are known
    misfit: float | None = None  # the mean squared working residual, in the last round's pass

    @property
    def effective_df(self) -> float:
        return 1 + sum(spectrum.effective_df for spectrum in self.spectra.values())

    @cached_property
    def vectors(self) -> Vectors:
        return Vectors(self.spectra, self.constant)

    def with_solution(self, coefficients: np.ndarray) -> "Growth":
        spectra, constant = self.vectors.with_coefficients(coefficients), float(coefficients[0])
        return replace(self, spectra=spectra, constant=constant, is_solved=True, scores=None)

    def only(self, is_kept: Callable[[Term], bool]) -> "Growth":
        spectra = {term: spectrum for term, spectrum in self.spectra.items() if is_kept(term)}
        if len(spectra) == len(self.spectra):
            return self
        return replace(self, spectra=spectra, scores=None)

    def as_last(self) -> "Growth":
        return replace(self, is_last=True)


States = tuple[Growth, ...]  # by predictor


def values_at(states: Sequence[Growth], nodes: Nodes) -> Array:
    vectors = [state.vectors for state in states]
    operators = [Operator(nodes, own.terms, columns=own.columns) for own in vectors]
    return SideBySide(operators).forward([own.coefficients for own in vectors])


@dataclass(frozen=True)
class Grower:
    """What one predictor's growth needs besides its state: its core, its rows and their number."""

    job: FitJob
    regression: Regression
    rows: RowBlocks
    n_effective: float  # the sum of the rows' weights

    @property
    def fit(self) -> Fit:
        return self.regression.fit

    @cached_property
    def density(self) -> Density:
        return Density(self.fit.core.nodes, self.regression.variables)

    def efficiency(self, term: Term) -> float:
        """Give the share of the rows that tell of a term, which only groups make less than 1."""
        efficiency = self.regression.problem.efficiency
        return efficiency(term) if efficiency else 1.0

    def rows_of(self, term: Term) -> float:
        return self.n_effective * self.efficiency(term)

    def may_grow(self, term: Term) -> bool:
        """Whether the term may have a fringe; those with a monotone variable stay in the core."""
        return self._monotone.isdisjoint(term)

    @cached_property
    def _monotone(self) -> set[int]:
        return set(self.job.constraints.signs(self.regression.variables))

    def start(self) -> Growth:
        fit, finds_terms = self.fit, self.job.constraints.fixed is None
        spectra, noise = core_spectra(fit, self.rows_of, self.n_effective), fit.posterior.noise
        return Growth(spectra, float(fit.coefficients[0]), noise, finds_terms)

    def extend(self, bare: Growth) -> Growth:
        """Guess a fringe that follows the decay of the core. That takes no pass over the rows."""
        spectra, space = dict(bare.spectra), self.regression.problem.space
        for term in filter(self.may_grow, spectra):
            spectra[term] = extrapolate(term, spectra[term], space, self.rows_of(term), bare.noise)
        for term, prior in self._faint_pairs(bare).items():
            spectra[term] = first_spectrum(
                term, prior, space, self.rows_of(term), bare.noise, LEAST_GUESSED_RATIO
            )
        spectra = self.cut_to_budget(spectra, self.job.plan.fringe_size)
        by_term = (spectrum.fringe_ratios(bare.noise) for spectrum in spectra.values())
        ratios = np.concatenate([[], *by_term])
        if np.sum(ratios**2 / (1 + ratios)) <= _LEAST_FRINGE_GAIN * bare.effective_df:
            return bare.as_last()
        return replace(bare, spectra=spectra, is_last=True, is_solved=False)

    def _faint_pairs(self, bare: Growth) -> Priors:
        """Give a classifier the priors of all pairs of its leading variables.

        Classes that are nearly separable leave the evidence few rows to find terms by, so their
        signal may lie in many pairs of which none shows alone.
        """
        variables, constraints = self.regression.variables, self.job.constraints
        if not (self.job.target.family.has_classes and bare.finds_terms):
            return {}
        ranked = sorted(bare.spectra, key=lambda u: -round(bare.spectra[u].effective_df, 3))
        everyone = dict.fromkeys([*itertools.chain(*ranked), *range(len(variables))])
        leading = sorted([v for v in everyone if variables[v].part != LABEL][:_PAIRED_VARIABLES])
        level = math.log(_PAIR_RATIO * bare.noise / self.n_effective)
        return {
            term: new_term(term, level, _PAIR_SLOPE)
            for order in (1, 2)
            for term in itertools.combinations(leading, order)
            if term not in bare.spectra
            and self.may_grow(term)
            and constraints.allow(term, variables)
        }

    def is_costly(self, spectra: Spectra) -> bool:
        """Whether passes must be rationed. What further ones gain lies in corners with few rows."""
        core, plan = self.fit.core, self.job.plan
        size = sum(np.count_nonzero(spectrum.variances) for spectrum in spectra.values())
        has_far_more_rows = self.rows.n_rows > plan.costly_rows * len(core.y)
        return len(core.y) > len(core.gram) and bool(has_far_more_rows or size > plan.costly_size)

    def cut_to_budget(self, spectra: Spectra, budget: int) -> Spectra:
        budget = self.job.constraints.max_coefficients or budget
        return fit_into_budget(spectra, budget - len(self.fit.core.gram))

    def recipe(self, state: Growth, first_step: np.ndarray | None = None) -> Recipe:
        """Plan the model's products; with a `first_step`, rougher ones for the steps of a solve."""
        vectors, sizes = state.vectors, _squared_sizes(state)
        if first_step is not None:  # it may be large, as when new rows lie where the model was wild
            steps = vectors.with_coefficients(first_step)
            sizes = {
                term: max(size, np.sum(steps[term].coefficients ** 2))
                for term, size in self._expected_steps(state).items()
            }
        accuracy, is_rough = self._accuracy(state, sizes), first_step is not None
        return self.rows.recipe(vectors.terms, vectors.columns, accuracy, is_rough=is_rough)

    def preconditioner(self, state: Growth) -> FringePreconditioner:
        crowding = {
            term: self.density.crowding(term, spectrum.variances.shape)
            if spectrum.is_fringe.any()
            else 1.0
            for term, spectrum in state.spectra.items()
        }
        return FringePreconditioner(
            self.fit,
            state.vectors,
            noise=state.noise,
            n_rows=self.n_effective,
            accuracy=self._accuracy(state, self._expected_steps(state)),
            crowding=crowding,
            eliminates=state.n_rounds > 0,
        )

    def _accuracy(self, state: Growth, sizes: dict[Term, float]) -> dict[Term, float]:
        """Let each term add an equal part to the error, so that faint ones get coarse grids."""
        allowed = _GRID_ERROR**2 * state.noise * state.effective_df / self.n_effective
        accuracy = {}
        for term, size in sizes.items():
            halvings = math.floor(math.log2(allowed / len(sizes) / max(size, allowed)) / 2)
            accuracy[term] = min(max(2.0**halvings, _ACCURACIES[0]), _ACCURACIES[1])
        return accuracy

    def _expected_steps(self, state: Growth) -> dict[Term, float]:
        """Estimate the squared sizes of a solve's steps, which are far below the model's."""
        steps = {}
        for term, size in _squared_sizes(state).items():
            spectrum = state.spectra[term]
            unsettled = _CANCELLING * state.noise * spectrum.effective_df / self.fit.core.n_rows
            steps[term] = min(size, spectrum.variances[spectrum.is_fringe].sum() + unsettled)
        return steps


def _squared_sizes(state: Growth) -> dict[Term, float]:
    return {
        term: max(spectrum.variances.sum(), np.sum(spectrum.coefficients**2))
        for term, spectrum in state.spectra.items()
    }
