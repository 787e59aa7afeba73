"""One round of learning from all rows, for one predictor.

A pass takes the residual's sums against more coefficients of each term, and against new terms. The
priors are learned anew from those.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from anova_gpu.bayes.prior import Variables, new_term
from anova_gpu.bayes.row_blocks import PassSums
from anova_gpu.families.dispersion import spare_share
from anova_gpu.features.encoder import LABEL
from anova_gpu.fit.fringe.all_rows import Summand
from anova_gpu.fit.fringe.growth import Grower, Growth
from anova_gpu.fit.fringe.late_terms import choose_newcomers, late_requests
from anova_gpu.fit.fringe.preconditioner import Vectors
from anova_gpu.fit.fringe.probing import Findings, Probe
from anova_gpu.fit.fringe.relearning import relearn
from anova_gpu.fit.fringe.spectrum import Spectra, empty_spectrum, first_spectrum, offer
from anova_gpu.fit.parameters import MAX_BUDGET
from anova_gpu.search.candidates.candidate_scores import (
    Candidate,
    Request,
    judge_candidates,
    sum_scores,
    wave_recipes,
)
from anova_gpu.search.candidates.waves import Waves
from anova_gpu.search.odds import LEAST_GAIN
from anova_gpu.series.terms import Term

_ROUNDS = 4
_LAST_CHANGE = 0.15  # a round that removes less than this share of the sampling error is the last
# A costly round is the last unless it has learned under too large a noise: it promises to remove
# this share of that, and the round before did remove that share.
_COSTLY_CHANGE, _COSTLY_FALL = 0.05, 0.15
_COSTLY_PROMISE = 0.3  # or unless its new terms promise this share of the sampling error
_NOISE_FALL, _LEAST_NOISE = 100, 1e-12  # in one round, and at all; a solve must keep up with it
# Waves are centred on only some rows. So much of what old terms have yet to fit, over the number of
# those rows, shows in new terms.
_LEAK = 10
_DORMANT_LEVEL = -6.0  # of a label that the sample has shown no effect for


@dataclass(frozen=True)
class Learner:
    """One round for one predictor: it says what a pass must sum, and learns from the sums."""

    grower: Grower
    state: Growth

    def summands(self) -> list[Summand]:
        """List what the pass must sum."""
        size = self.grower.n_effective
        new_terms = partial(sum_scores, self._requests, self._waves, size, self._residual_variance)
        return [*self._probe.summands(self.grower.rows), *[new_terms] * bool(self._requests)]

    def learn(self, sums: PassSums) -> Growth:
        """Give the next state, which is yet to be solved."""
        state, found = self.state, self._probe.findings(sums)
        misfit = found.squares / (self.grower.n_effective * self._spare_share)
        # Under uneven weights or heavy tails, the sample may have missed most of that variance.
        noise = max(self._noise(misfit), found.score_variance)
        spectra, change = self._relearn_terms(found, noise)
        added, promise = self._new_terms(found, spectra, change, noise)
        spectra |= added
        is_last = state.n_rounds + 1 == _ROUNDS or not self._goes_on(
            spectra, noise, change, promise
        )
        spectra = self.grower.cut_to_budget(spectra, MAX_BUDGET)
        grown = Growth(
            spectra,
            state.constant,
            noise,
            finds_terms=bool(added),
            n_rounds=state.n_rounds + 1,
            is_last=is_last,
            is_solved=False,
            misfit=misfit,
        )
        n_before, n_after = (
            np.count_nonzero(growth.vectors.coefficients) for growth in (state, grown)
        )
        if added or n_after != n_before:
            return grown
        # The residuals are the same, so the solve can start from this pass's sums.
        boxes = {
            u: replace(spectrum, coefficients=found.by_term[u].scores)
            for u, spectrum in spectra.items()
        }
        return replace(grown, scores=Vectors(boxes, found.constant).coefficients)

    @property
    def _variables(self) -> Variables:
        return self.grower.regression.variables

    @property
    def _spare_share(self) -> float:
        return spare_share(self.state.effective_df, self.grower.n_effective)

    @property
    def _residual_variance(self) -> float:
        return self.state.noise * self._spare_share

    @cached_property
    def _spectra(self) -> Spectra:
        """The model's terms, and the labels whose effect is spread too thinly for waves to show."""
        labels = ((v,) for v, variable in enumerate(self._variables) if variable.part == LABEL)
        return self.state.spectra | {
            term: empty_spectrum(new_term(term, _DORMANT_LEVEL), self.grower.rows_of(term))
            for term in labels
            if term not in self.state.spectra
            and self.grower.job.constraints.allow(term, self._variables)
        }

    @cached_property
    def _probe(self) -> Probe:
        offers = {term: spectrum.variances > 0 for term, spectrum in self._spectra.items()}
        for term in filter(self.grower.may_grow, self._spectra):
            spectrum, size = self._spectra[term], self.grower.rows_of(term)
            offers[term] = offer(term, spectrum, self._variables, size, self.state.noise)
        return Probe(offers, self._variables)

    @cached_property
    def _requests(self) -> list[Request]:
        state, grower = self.state, self.grower
        if not state.finds_terms or state.n_rounds + 1 == _ROUNDS:
            return []
        ranked = sorted(state.spectra, key=lambda u: -round(state.spectra[u].effective_df, 1))
        return list(
            late_requests(ranked, self._variables, grower.job.constraints, grower.rows.n_rows)
        )

    @cached_property
    def _waves(self) -> list[Waves]:
        core = self.grower.fit.core
        nodes = core.nodes.take(np.arange(min(self.grower.job.plan.wave_rows, len(core.y))))
        return wave_recipes(nodes, core.weights[: len(nodes)], self._variables)

    def _noise(self, misfit: float) -> float:
        """Follow the misfit: wholly if it is the noise, and else as it falls between rounds."""
        state, problem = self.state, self.grower.regression.problem
        if problem.log_noise is None:
            estimate = misfit
        elif state.misfit and self.grower.job.target.family.has_dispersion:
            estimate = state.noise * misfit / state.misfit
        else:
            return state.noise
        return max(estimate, state.noise / _NOISE_FALL, _LEAST_NOISE)

    def _relearn_terms(self, found: Findings, noise: float) -> tuple[Spectra, float]:
        """Learn each term's prior anew, and sum the squared error that this removes, in noises."""
        spectra, change = {}, 0.0
        for term, spectrum in self._spectra.items():
            if not self.grower.may_grow(term):
                spectra[term] = spectrum
                continue
            sums, density = found.by_term[term], self.grower.density
            sums = sums._replace(rows=sums.rows * self.grower.efficiency(term))
            result = relearn(
                term, spectrum, sums, self._variables, density, noise, self._spare_share
            )
            is_worthwhile = result.gain > LEAST_GAIN and result.spectrum.variances.any()
            if len(spectrum.prior.indices) or is_worthwhile:
                spectra[term] = result.spectrum
                change += result.change
        return spectra, change

    def _new_terms(
        self, found: Findings, spectra: Spectra, change: float, noise: float
    ) -> tuple[Spectra, float]:
        """Choose new terms, and sum the squared error that they promise to remove."""
        grower = self.grower
        variables = self._variables
        size = self.grower.n_effective
        candidates: dict[Term, Candidate] = {}
        for wanted, sums in zip(self._requests, found.others, strict=True):
            candidates |= judge_candidates(
                wanted,
                sums,
                size,
                self._residual_variance,
                self._waves,
                variables,
                grower.regression.problem.efficiency,
            )
        fresh = {
            u: c for u, c in candidates.items() if u not in self._spectra and grower.may_grow(u)
        }
        unfitted = change
        if self.state.n_rounds == 0:  # the core's own sampling error
            unfitted += self.state.effective_df * size / grower.fit.core.n_rows
        leak = _LEAK / grower.job.plan.wave_rows * unfitted
        priors = {term: spectrum.prior for term, spectrum in spectra.items()}
        added = choose_newcomers(fresh, priors, variables, grower.job.constraints, leak)
        space = grower.regression.problem.space
        firsts = {
            term: first_spectrum(term, prior, space, grower.rows_of(term), noise)
            for term, prior in added.items()
        }
        return firsts, 2 * sum(fresh[term].gain for term in added)

    def _goes_on(self, spectra: Spectra, noise: float, change: float, promise: float) -> bool:
        state = self.state
        if not self.grower.is_costly(spectra):
            return promise > 0 or change > _LAST_CHANGE * state.effective_df
        is_falling = state.n_rounds == 0 or noise < (1 - _COSTLY_FALL) * state.noise
        is_changing = is_falling and change > _COSTLY_CHANGE * self.grower.n_effective
        return is_changing or promise > _COSTLY_PROMISE * state.effective_df
