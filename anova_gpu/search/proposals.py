"""Which terms a round tries: those whose promised evidence exceeds their price."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from anova_gpu.bayes.evidence import Fit
from anova_gpu.bayes.prior import Priors, TermPrior, Variables, new_term
from anova_gpu.search.candidates.candidate_scores import Candidate, make_request
from anova_gpu.search.candidates.screening import screen
from anova_gpu.search.constraints import Constraints
from anova_gpu.search.odds import Odds
from anova_gpu.search.search_plan import SearchPlan
from anova_gpu.search.working_problem import LeastSquares
from anova_gpu.series.terms import Term

_TYPICAL_WIDTH = (4, 3, 2, 1.7, 1.5, 1.4)  # frequencies per axis that a new term will take
_TYPICAL_LEVELS = 8  # and levels, of a label
_ROWS_PER_NEWCOMER = 8  # scores are made one by one, so a flood of them may all mean one thing
_PARENTS = 40  # per order
_LEADING = 48  # the strongest variables, among which all pairs are scored; others are screened
_POINT_ORDER = 3  # of the round that first offers point values; sooner, they pass for interactions
_FEW_PAIRS = 60  # so few are all tried: scores understate the pairs of correlated columns
_WEAK_GAIN, _WEAK_LEVEL = 1.0, -6.0  # a term that promises less starts no higher than this


@dataclass(frozen=True)
class Proposer:
    """One round's candidates, for one predictor."""

    problem: LeastSquares
    fit: Fit
    priors: Priors  # of the fit's terms that stay
    constraints: Constraints
    plan: SearchPlan

    @property
    def _variables(self) -> Variables:
        return self.problem.design.encoder.variables

    def propose(self, room: float, order: int, *, screens: bool) -> tuple[Priors, float]:
        """Choose terms up to this order, for about `room` coefficients.

        Gives their priors, and their best gain over its price.
        """
        priors, most = self.priors, self.fit.core.n_rows / _ROWS_PER_NEWCOMER
        candidates = self._score_candidates(order, screens=screens and self.plan.screening)
        for term, gain in _promotions(self.fit) if self.plan.promotions else ():
            if pooled := candidates.get(term):
                candidates[term] = pooled._replace(gain=max(pooled.gain, 0) + gain)
        candidates = {u: c for u, c in candidates.items() if u not in priors or priors[u].is_pooled}
        prices = Odds(priors, self._variables).to_enter(candidates)
        surplus = {term: candidate.gain - prices[term] for term, candidate in candidates.items()}
        pairs = [u for u in candidates if len(u) == 2 and u[:1] in priors and u[1:] in priors]
        if order == 2 and len(pairs) <= min(_FEW_PAIRS, most) and self.plan.few_pairs:
            surplus |= {pair: max(surplus[pair], 1.0) for pair in pairs}

        newcomers: Priors = {}
        worthy = (term for term in candidates if surplus[term] > 0)
        for term in sorted(worthy, key=lambda term: -round(surplus[term], 3)):
            if room <= 0 or len(newcomers) > most:
                break
            if self.constraints.allow(term, self._variables):
                newcomers[term] = self._first_prior(term, candidates[term])
                room -= _typical_size(term, self._variables)
        return newcomers, max((surplus[term] for term in newcomers), default=0.0)

    def _first_prior(self, term: Term, candidate: Candidate) -> TermPrior:
        gain, level, slope = candidate
        level = level if gain > _WEAK_GAIN else min(level, _WEAK_LEVEL)
        if (pooled := self.priors.get(term)) is None:
            return new_term(term, level, slope)
        prior = new_term(term, max(level, pooled.parameters[0]), slope)
        return replace(prior, indices=pooled.indices)

    def _score_candidates(self, order: int, *, screens: bool) -> dict[Term, Candidate]:
        variables = self._variables
        ranked = self._rank_terms()
        residuals = self.fit.residuals()
        scorer = self.problem.scorer.against(
            self.problem.examined(residuals), self.problem.noise_of(residuals)
        )
        smooth = [v for v, variable in enumerate(variables) if not variable.has_point_values]
        by_strength = dict.fromkeys([*itertools.chain(*ranked), *smooth])
        leading = sorted([v for v in by_strength if not variables[v].has_point_values][:_LEADING])
        active = sorted({v for term in ranked if not self.priors[term].is_pooled for v in term})

        mains = range(len(variables)) if order >= _POINT_ORDER else smooth
        requests = [make_request([()], mains, variables)]
        sizes = range(2, self.constraints.highest_order(variables) + 1)
        screened = [size for size in sizes if screens and size <= self.constraints.max_order]
        waves, backend = self.problem.scorer.by_variable(), self.fit.core.backend
        finds = screen(waves, *scorer.factors, screened, backend)
        for size in sizes:
            parents = [term for term in ranked if len(term) == size - 1][:_PARENTS]
            if size == 2:
                parents = [(variable,) for variable in leading]
            elif size == 3 and math.comb(len(active), 2) <= _FEW_PAIRS:
                parents = list(itertools.combinations(active, 2))
            if parents and size <= order:
                requests.append(make_request(parents, leading, variables))
            requests += [make_request([u[:-1]], u[-1:], variables) for u in finds.get(size, ())]
        return scorer(requests)

    def _rank_terms(self) -> list[Term]:
        """Rank the terms by how clearly the data show them, and by how large they are."""
        fit = self.fit
        priors = self.priors
        noise = self.fit.posterior.noise
        z, c = fit.by_term(fit.posterior.z), fit.by_term(fit.coefficients)
        strength = {
            term: np.sum(z[term] ** 2) / noise
            + math.log1p(fit.core.n_rows * np.sum(c[term] ** 2 * prior.shares) / noise)
            for term, prior in priors.items()
        }
        return sorted(strength, key=lambda u: (priors[u].is_pooled, -round(strength[u], 3)))


def _promotions(fit: Fit) -> Iterator[tuple[Term, float]]:
    """Yield what each pooled term would gain from a level of its own."""
    z, noise = fit.by_term(fit.posterior.z), fit.posterior.noise
    for term, prior in fit.priors.items():
        if prior.is_pooled:
            signal, df = np.sum(z[term] ** 2) / noise, max(fit.effective_df[term], 1e-9)
            count = max(1.0, df)
            determined = min(df / count, 1 - 1e-9)
            square = signal / df / (1 - determined)  # of the score without the term
            if square * (1 - determined) > 1:
                now = square * determined + math.log1p(-determined)
                yield term, count * (square - 1 - math.log(square) - now) / 2


def _typical_size(term: Term, variables: Variables) -> float:
    width = _TYPICAL_WIDTH[len(term) - 1]
    axes = (variables[v] for v in term)
    return math.prod(min(v.frequencies, width if v.is_ordered else _TYPICAL_LEVELS) for v in axes)
