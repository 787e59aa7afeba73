"""Which terms a round tries: those whose promised evidence exceeds their price."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from anova_gpu.selection.candidates import Candidate, Scorer
from anova_gpu.selection.evidence import Fit
from anova_gpu.selection.limits import MAX_ORDER, Limits
from anova_gpu.selection.odds import Odds
from anova_gpu.selection.prior import Priors, Variables, new_term
from anova_gpu.selection.screening import screen
from anova_gpu.series.terms import Term

_TYPICAL_WIDTH = (4, 3, 2, 1.7, 1.5, 1.4)  # frequencies per axis that a new term will take
_TYPICAL_LEVELS = 8  # and levels, of a label
_ROWS_PER_NEWCOMER = 8  # scores are made one by one, so a flood of them may all mean one thing
_PARENTS = 40  # per order
_LEADING = 48  # the strongest variables, among which all pairs are scored; others are screened
_SPOT_ORDER = 3  # of the round that first offers spots
_FEW_PAIRS = 60  # so few are all tried: scores understate the pairs of correlated columns
_RETRY_PRICE = 2.0  # for each time that a term has been tried and dropped
_WEAK_GAIN, _WEAK_LEVEL = 1.0, -6.0  # a term that promises less starts no higher than this


class Proposer:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.attempts: Counter[Term] = Counter()

    def __call__(
        self,
        fit: Fit,
        priors: Priors,
        scorer: Scorer,
        variables: Variables,
        room: float,
        order: int,
        screens: bool,
    ) -> tuple[Priors, float]:
        """Newcomers up to this order, for about `room` coefficients; and their best surplus."""
        candidates = dict(self._scores(fit, priors, scorer, variables, order, screens))
        for term, gain in ((u, own) for u, own in _promotions(fit) if u in candidates):
            candidates[term] = candidates[term]._replace(gain=max(candidates[term].gain, 0) + gain)
        candidates = {u: c for u, c in candidates.items() if u not in priors or priors[u].is_pooled}
        prices = Odds(priors, variables).to_enter(candidates)
        surplus = {
            term: candidate.gain - prices[term] - _RETRY_PRICE * self.attempts[term]
            for term, candidate in candidates.items()
        }
        pairs = [
            u for u in candidates if len(u) == 2 and all(u[i : i + 1] in priors for i in (0, 1))
        ]
        if order == 2 and len(pairs) <= min(_FEW_PAIRS, fit.core.n_rows / _ROWS_PER_NEWCOMER):
            surplus |= {pair: max(surplus[pair], 1.0) for pair in pairs}
        newcomers: Priors = {}
        worthy = (term for term in candidates if surplus[term] > 0)
        for term in sorted(worthy, key=lambda term: -round(surplus[term], 3)):
            if room <= 0 or len(newcomers) > fit.core.n_rows / _ROWS_PER_NEWCOMER:
                break
            if self._limits.allow(term, variables):
                gain, level, slope = candidates[term]
                prior = new_term(
                    term, level if gain > _WEAK_GAIN else min(level, _WEAK_LEVEL), slope
                )
                if term in priors:
                    prior.parameters[0] = max(prior.parameters[0], priors[term].parameters[0])
                    prior = replace(prior, indices=priors[term].indices)
                newcomers[term] = prior
                self.attempts[term] += 1
                room -= _typical_size(term, variables)
        return newcomers, max((surplus[term] for term in newcomers), default=0.0)

    def _scores(
        self,
        fit: Fit,
        priors: Priors,
        scorer: Scorer,
        variables: Variables,
        order: int,
        screens: bool,
    ) -> Iterator[tuple[Term, Candidate]]:
        ranked, everyone = _by_strength(fit, priors), range(len(variables))
        order_of_strength = dict.fromkeys([*itertools.chain(*ranked), *everyone])
        leading = sorted([v for v in order_of_strength if not variables[v].has_spots][:_LEADING])
        active = sorted({v for term in ranked if not priors[term].is_pooled for v in term})
        # The parts of one column may interact within the order that the user allows for columns.
        has_parts = len({variable.column for variable in variables}) < len(variables)
        highest = min(MAX_ORDER, self._limits.max_order + has_parts, len(variables))
        # Spots come last, or they would pass for interactions among rows that share values.
        are_due = order >= _SPOT_ORDER
        yield from scorer(
            [()], [v for v in everyone if are_due or not variables[v].has_spots]
        ).items()
        for own in range(2, highest + 1):
            parents = [term for term in ranked if len(term) == own - 1][:_PARENTS]
            if own == 2:
                parents = [(variable,) for variable in leading]
            elif own == 3 and math.comb(len(active), 2) <= _FEW_PAIRS:
                parents = list(itertools.combinations(active, 2))
            if parents and own <= order:
                yield from scorer(parents, leading).items()
            if screens and own <= self._limits.max_order:
                for term in screen(
                    list(scorer.waves.values()), *scorer.factors, own, fit.core.backend
                ):
                    yield from scorer([term[:-1]], term[-1:]).items()


def _by_strength(fit: Fit, priors: Priors) -> list[Term]:
    """By how clearly the data show a term, and by how large it is."""
    noise = math.exp(fit.posterior.log_noise)
    z, c = fit.by_term(fit.posterior.z), fit.by_term(fit.coefficients)
    strength = {
        term: np.sum(z[term] ** 2) / noise
        + math.log1p(fit.core.n_rows * np.sum(c[term] ** 2 * prior.shares) / noise)
        for term, prior in priors.items()
        if term in z
    }
    return sorted(strength, key=lambda term: (priors[term].is_pooled, -round(strength[term], 3)))


def _promotions(fit: Fit) -> Iterator[tuple[Term, float]]:
    """What a pooled term would gain from a level of its own, were its coefficients alike."""
    z, noise = fit.by_term(fit.posterior.z), math.exp(fit.posterior.log_noise)
    for term, prior in fit.priors.items():
        if prior.is_pooled:
            signal, freedom = np.sum(z[term] ** 2) / noise, max(fit.freedom[term], 1e-9)
            count = max(1.0, freedom)
            determined = min(freedom / count, 1 - 1e-9)
            square = signal / freedom / (1 - determined)  # of the score without the term
            if square * (1 - determined) > 1:
                now = square * determined + math.log1p(-determined)
                yield term, count * (square - 1 - math.log(square) - now) / 2


def _typical_size(term: Term, variables: Variables) -> float:
    width = _TYPICAL_WIDTH[len(term) - 1]
    axes = (variables[v] for v in term)
    return math.prod(min(v.frequencies, width if v.is_ordered else _TYPICAL_LEVELS) for v in axes)
