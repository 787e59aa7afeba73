"""How one predictor grows beyond its core.

A pass takes the residual's sums against more coefficients of each term, and against new terms;
the priors are learned anew from those. A core that has seen all rows only has its decays extended.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from anova_gpu.features.encoder import LABEL
from anova_gpu.selection.candidates import Candidate, block_sums, judge, wave_recipes
from anova_gpu.selection.density import Density
from anova_gpu.selection.late_terms import LEAST_GAIN, late_requests, newcomers
from anova_gpu.selection.prior import new_term
from anova_gpu.selection.relearning import relearn
from anova_gpu.selection.search import Search
from anova_gpu.selection.spectrum import (
    Spectra,
    Spectrum,
    core_spectra,
    empty_spectrum,
    extrapolated,
    first_spectrum,
    offer,
    within_budget,
)
from anova_gpu.selection.waves import Waves
from anova_gpu.series.terms import Term
from anova_gpu.training.all_rows import AllRows, Predictors, Recipe
from anova_gpu.training.job import Job
from anova_gpu.training.probing import probe
from anova_gpu.training.settings import MAX_BUDGET
from anova_gpu.training.solving import Solver, Vectors

_FRINGE_BUDGET = 12_000  # for decays that are only extended, and so the fainter the less certain
_LEAST_FRINGE_GAIN = 0.02  # the share of the sampling error that they must promise to remove
_ROUNDS = 4
_LAST_CHANGE = 0.15  # a round that removes less than this share of the sampling error is the last
_FAR_MORE_ROWS, _DEAR_SIZE = 32, 50_000  # times the sample's rows, or coefficients: rounds are dear
# Such a round is the last unless it has learned under too large a noise: it promises to remove this
# share of that, and the round before did remove that share.
_DEAR_CHANGE, _DEAR_FALL = 0.05, 0.15
_DEAR_PROMISE = 0.3  # or unless its new terms promise this share of the sampling error
_GRID_ERROR, _ACCURACIES = 0.3, (1e-10, 1e-2)  # as a share of the model's sampling error
_CANCELLING = 10  # by so much a step's squared coefficients may exceed its squared values
_LEAST_SPARE_SHARE = 0.1  # of the rows, beyond the degrees of freedom
_NOISE_FALL, _LEAST_NOISE = 100, 1e-12  # in one round, and at all; a solve must keep up with it
_WAVE_ROWS = 20_000
# Waves are centred on so many rows, so a share of what old terms have yet to fit shows in new ones.
_LEAK = 10 / _WAVE_ROWS
_DORMANT_LEVEL = -6.0  # of a label that the sample has shown no effect for


@dataclass
class Growth:
    """All that the next step depends on."""

    spectra: Spectra
    constant: float
    noise: float
    finds_terms: bool
    n_rounds: int = 0
    is_last: bool = False
    is_solved: bool = True
    pulls: np.ndarray | None = None  # the residual's sums against the model, if they are known

    @property
    def freedom(self) -> float:
        return 1 + sum(spectrum.freedom for spectrum in self.spectra.values())

    @cached_property
    def vectors(self) -> Vectors:
        return Vectors(self.spectra, self.constant)

    def solved(self, coefficients: np.ndarray) -> "Growth":
        spectra, constant = self.vectors.with_coefficients(coefficients), float(coefficients[0])
        return replace(self, spectra=spectra, constant=constant, is_solved=True, pulls=None)


class Grower:
    def __init__(self, job: Job, search: Search, rows: AllRows, worth: float) -> None:
        """`worth` is the sum of all rows' weights."""
        self._job, self._fit, self._rows, self.worth = job, search.fit, rows, worth
        self._variables, self._space = search.encoder.variables, search.space
        self._density = Density(search.nodes, self._variables)
        self._monotone = set(job.limits.signs(self._variables))  # their terms stay in the core

    def start(self, has_seen_all: bool) -> Growth:
        fit, finds_terms = self._fit, self._job.limits.fixed is None
        spectra, noise = core_spectra(fit, self.worth), math.exp(fit.posterior.log_noise)
        state = Growth(spectra, float(fit.coefficients[0]), noise, finds_terms)
        return self._extended(state) if has_seen_all else state

    def _extended(self, state: Growth) -> Growth:
        bare = replace(state, is_last=True)
        spectra = {
            u: extrapolated(u, own, self._space, self.worth, state.noise)
            for u, own in state.spectra.items()
            if self._monotone.isdisjoint(u)
        }
        state = replace(bare, spectra=self._affordable(state.spectra | spectra, _FRINGE_BUDGET))
        masks = {term: own.is_fringe() for term, own in state.spectra.items()}
        ratios = {
            u: (own.variances * own.rows)[masks[u]] * own.prior.efficiency / state.noise
            for u, own in state.spectra.items()
        }

        def is_worthwhile(support: float) -> bool:
            every = support * np.concatenate([[], *ratios.values()])
            return bool(np.sum(every**2 / (1 + every)) > _LEAST_FRINGE_GAIN * state.freedom)

        if not is_worthwhile(1):
            return bare
        support = self.solver(state).support(np.random.default_rng(self._job.seed))
        if not is_worthwhile(support):
            return bare
        for term, own in state.spectra.items():
            variances = np.where(masks[term], support, 1) * own.variances
            freedom = own.freedom + float(np.sum(1 - 1 / (1 + support * ratios[term])))
            spectra[term] = replace(own, variances=variances, freedom=freedom)
        return replace(state, spectra={u: spectra[u] for u in state.spectra}, is_solved=False)

    def learned(self, state: Growth, model: Predictors, number: int) -> Growth:
        """`state` is that of the predictor with this number in the model."""
        variables, worth, n_rounds = self._variables, self.worth, state.n_rounds + 1
        spectra, vectors = state.spectra | self._dormant_labels(state), state.vectors
        spare_share = max(1 - state.freedom / worth, _LEAST_SPARE_SHARE)
        ranked = sorted(state.spectra, key=lambda u: -round(state.spectra[u].freedom, 1))
        requests, spread = [], state.noise * spare_share
        if state.finds_terms and n_rounds < _ROUNDS:
            requests = list(late_requests(ranked, variables, self._job.limits, self._rows.n_rows))
        found = probe(
            self._rows,
            model,
            number,
            {u: self._offer(u, own, state.noise) for u, own in spectra.items()},
            variables,
            [partial(block_sums, requests, self._waves, worth, spread)] if requests else [],
        )
        noise = max(found.squares / (worth * spare_share), state.noise / _NOISE_FALL, _LEAST_NOISE)
        noise = noise if model.loss.is_quadratic else state.noise

        change, learned = 0.0, {}
        for term, own in spectra.items():
            if not self._monotone.isdisjoint(term):
                learned[term] = own
                continue
            lesson = relearn(
                term, own, found.by_term[term], variables, self._density, noise, spare_share
            )
            if len(own.prior.indices) or (
                lesson.gain > LEAST_GAIN and lesson.spectrum.variances.any()
            ):
                learned[term], change = lesson.spectrum, change + lesson.change
        candidates: dict[Term, Candidate] = {}
        for wanted, sums in zip(requests, found.others, strict=True):
            candidates |= judge(wanted, sums, worth, spread, self._waves, variables)
        fresh = {
            term: own
            for term, own in candidates.items()
            if term not in spectra and self._monotone.isdisjoint(term)
        }
        priors = {term: own.prior for term, own in learned.items()}
        unfitted = change + (state.freedom * worth / self._fit.core.n_rows if n_rounds == 1 else 0)
        added = newcomers(fresh, priors, variables, self._job.limits, _LEAK * unfitted)
        learned |= {
            u: first_spectrum(u, own, self._space, worth, noise) for u, own in added.items()
        }
        if self.is_dear(learned):
            promise = 2 * sum(fresh[term].gain for term in added)
            is_falling = n_rounds == 1 or noise < (1 - _DEAR_FALL) * state.noise
            is_changing = is_falling and change > _DEAR_CHANGE * worth
            goes_on = is_changing or promise > _DEAR_PROMISE * state.freedom
        else:
            goes_on = bool(added) or change > _LAST_CHANGE * state.freedom
        is_last = n_rounds == _ROUNDS or not goes_on
        learned = self._affordable(learned, MAX_BUDGET)
        grown = Growth(learned, state.constant, noise, bool(added), n_rounds, is_last, False)
        n_held = np.count_nonzero(grown.vectors.coefficients)
        if not added and n_held == np.count_nonzero(vectors.coefficients):  # the same residuals
            boxes = {
                u: replace(own, coefficients=found.by_term[u].pulls) for u, own in learned.items()
            }
            grown.pulls = Vectors(boxes, found.constant).coefficients
        return grown

    def is_dear(self, spectra: Spectra) -> bool:
        """Then, after a few passes, the rest of the gain lies in corners with almost no rows."""
        core = self._fit.core
        size = sum(np.count_nonzero(own.variances) for own in spectra.values())
        has_far_more_rows = self._rows.n_rows > _FAR_MORE_ROWS * len(core.y)
        return len(core.y) > len(core.gram) and bool(has_far_more_rows or size > _DEAR_SIZE)

    def _offer(self, term: Term, spectrum: Spectrum, noise: float) -> np.ndarray:
        if not self._monotone.isdisjoint(term):
            return spectrum.variances > 0
        return offer(term, spectrum, self._variables, self.worth, noise)

    def _dormant_labels(self, state: Growth) -> Spectra:
        """Labels whose effect is spread too thinly for a few waves to show it."""
        mains = ((v,) for v, variable in enumerate(self._variables) if variable.part == LABEL)
        return {
            term: empty_spectrum(new_term(term, _DORMANT_LEVEL), self.worth)
            for term in mains
            if term not in state.spectra and self._job.limits.allow(term, self._variables)
        }

    @cached_property
    def _waves(self) -> list[Waves]:
        core = self._fit.core
        nodes = core.nodes.take(np.arange(min(_WAVE_ROWS, len(core.y))))
        return wave_recipes(nodes, core.weights[: len(nodes)], self._variables)

    def _affordable(self, spectra: Spectra, budget: int) -> Spectra:
        return within_budget(
            spectra, (self._job.limits.max_coefficients or budget) - len(self._fit.core.gram)
        )

    def _accuracy(self, state: Growth, for_steps: bool) -> dict[Term, float]:
        """Each term may add an equal part to the error, so faint ones get coarse grids.

        The steps of a solve are far smaller than the model, and need less relative accuracy.
        """
        allowed, accuracy = _GRID_ERROR**2 * state.noise * state.freedom / self.worth, {}
        for term, own in state.spectra.items():
            size = max(own.variances.sum(), np.sum(own.coefficients**2))
            if for_steps:
                unsettled = _CANCELLING * state.noise * own.freedom / self._fit.core.n_rows
                size = min(size, own.variances[own.is_fringe()].sum() + unsettled)
            halvings = math.floor(math.log2(allowed / len(state.spectra) / max(size, allowed)) / 2)
            accuracy[term] = min(max(2.0**halvings, _ACCURACIES[0]), _ACCURACIES[1])
        return accuracy

    def recipe(self, state: Growth, for_steps: bool = False) -> Recipe:
        vectors = state.vectors
        accuracy = self._accuracy(state, for_steps)
        return self._rows.recipe(vectors.terms, vectors.columns, accuracy, is_rough=for_steps)

    def solver(self, state: Growth) -> Solver:
        crowding = {
            u: 1 / self._density.filled(u, own.variances.shape, np.zeros(1))[0]
            for u, own in state.spectra.items()
        }
        return Solver(
            self._fit,
            state.vectors,
            state.noise,
            self.worth,
            self._accuracy(state, True),
            crowding,
        )
