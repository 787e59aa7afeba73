"""Grows the model: add the best candidates, share out the budget, learn the prior, drop the idle.

This is the paper's incremental expansion and thresholding, with the evidence as the judge.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from anova_gpu.backends import Backend
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.features.warps import Style
from anova_gpu.selection.candidates import Candidate, Scorer
from anova_gpu.selection.core import Core
from anova_gpu.selection.evidence import Fit, learn
from anova_gpu.selection.limits import MAX_ORDER, Limits
from anova_gpu.selection.prior import Priors, allocate, new_term
from anova_gpu.selection.pruning import needless_terms
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

# Wide margins suit smooth functions and few rows; narrow ones keep rough functions cheap.
FIRST_STYLE = Style(linearity=0.5, margin=0.1)
OTHER_STYLES = (Style(1.0, 0.25), Style(0.5, 0.25), Style(0.2, 0.04))
# Inside wide margins high frequencies are nearly dependent, so a fringe for many rows would take
# the solver many passes.
STYLES_FOR_MANY_ROWS = (Style(1.0, 0.1), Style(0.2, 0.04))

_LEAST_FREEDOM = 0.3  # a term with fewer degrees of freedom is dropped
_NEW_SHARE = 0.35  # of the budget, for new terms in one round
_TYPICAL_WIDTH = (4, 3, 2, 1.7, 1.5, 1.4)  # frequencies per axis that a new term will take
_PARENTS = 40  # per order
_WIDE = 64  # of more variables, only the strongest lead a pair or join a higher term
_FEW_PAIRS = 60  # so few are all tried: scores understate the pairs of correlated columns
_CHEAP_SIZE = 700
_HUBER_LIMITS = (2, 3, 4.5)


class Search:
    """Holds the sample, the column maps and the best fit so far. Use with the backend active."""

    def __init__(self, sample: Sample, survey: Survey, limits: Limits, backend: Backend) -> None:
        self._survey = survey
        self._limits, self._backend = limits, backend
        self._attempts: Counter[Term] = Counter()
        self.encoder = self._survey.encoder(FIRST_STYLE)
        self._required = limits.required(self.encoder.variables)
        self.use(sample)
        self.fit = self._learn({}, 0.0, self.nodes, self.encoder, None)

    def use(self, sample: Sample) -> None:
        """Go on with these rows."""
        self.sample, self.is_tempered = sample, False
        self._y, self._weights = map(self._backend.asarray, (sample.y, sample.weights))
        self._place(self._nodes(self.encoder))

    def grow(self, budget: int, round_number: int) -> None:
        fit, variables = self.fit, self.encoder.variables
        priors = {
            term: prior
            for term, prior in fit.priors.items()
            if fit.freedom[term] > _LEAST_FREEDOM or term in self._required
        }
        if self.fit.core.nodes is self.nodes:  # else the residuals are those of other rows
            priors |= self._newcomers(priors, budget, round_number)
        precision = math.log(self.sample.weights.sum()) - fit.posterior.log_noise
        priors = allocate(priors, variables, precision, budget - 1, self._required)
        self.fit = self._learn(priors, fit.posterior.log_noise, self.nodes, self.encoder, fit.core)

    def prune(self, least_gain: float) -> None:
        fit = self.fit
        if needless := set(needless_terms(fit, least_gain, self._required)):
            priors = {term: prior for term, prior in fit.priors.items() if term not in needless}
            self.fit = self._learn(
                priors, fit.posterior.log_noise, self.nodes, self.encoder, fit.core
            )

    def choose_style(self, styles: Sequence[Style]) -> None:
        start = self.fit
        for style in styles:
            encoder = self._survey.encoder(style)
            nodes, priors = self._nodes(encoder), {}
            for term, prior in start.priors.items():
                most = [encoder.variables[v].frequencies for v in term]
                priors[term] = replace(
                    prior, indices=prior.indices[(prior.indices < most).all(axis=1)]
                )
            trial = self._learn(priors, start.posterior.log_noise, nodes, encoder, None)
            if trial.objective > self.fit.objective + 1e-3:
                self.fit, self.encoder = trial, encoder
        if self.fit is not start:
            self._place(self.fit.core.nodes)

    def temper_outliers(self) -> None:
        """Huber's weights, so that a few odd rows do not buy terms of their own.

        They would bias the fit of a skewed target, so the limit is the tightest one, if any, that
        keeps the mean within two standard errors.
        """
        residuals, weights = self._backend.to_host(self.fit.residuals()), self.sample.weights
        spread = math.sqrt(np.average(residuals**2, weights=weights))
        for limit in _HUBER_LIMITS if spread > 0 else ():
            factors = 1 / np.maximum(1, np.abs(residuals) / (limit * spread))
            shift = np.average(residuals, weights=weights * factors)
            if abs(shift) <= 2 * spread / math.sqrt(weights.sum()):
                tempered = weights * factors / np.average(factors, weights=weights)
                self._weights, self.is_tempered = self._backend.asarray(tempered), True
                return

    def _place(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self._scorer: Scorer | None = None

    def _nodes(self, encoder: Encoder) -> Nodes:
        return encoder.nodes(encoder.codes(self.sample.table), self._backend)

    def _learn(
        self,
        priors: Priors,
        log_noise: float,
        nodes: Nodes,
        encoder: Encoder,
        previous: Core | None,
    ) -> Fit:
        indices = {term: prior.indices for term, prior in priors.items()}
        core = Core(nodes, self._y, self._weights, indices, previous)
        return learn(
            core, priors, log_noise, encoder.variables, 6 if len(core.gram) < _CHEAP_SIZE else 3
        )

    def _newcomers(self, priors: Priors, budget: int, round_number: int) -> Priors:
        variables = self.encoder.variables
        scores = self._scores(priors, round_number) if variables else ()
        candidates = {term: candidate for term, candidate in scores if term not in priors}
        rivals = Counter(map(len, candidates))
        # The less a model explains, the likelier it is that a high score is luck.
        unexplained = min(math.exp(self.fit.posterior.log_noise), 1)
        doubt = 0.5 + unexplained
        tries_all_pairs = round_number == 1 and rivals[2] <= _FEW_PAIRS and unexplained < 0.8

        def surplus(term: Term) -> float:
            """The gain beyond what the best of so many useless candidates would show."""
            gain, order = candidates[term].gain, len(term)
            if order == 1:
                return gain - (0.5 if round_number else 0)
            if order == 2 and tries_all_pairs:
                return gain + 1e3
            absent = sum(part not in priors for part in itertools.combinations(term, order - 1))
            chance = math.log(rivals[order]) * (1 + absent / 2) * doubt
            return gain - chance - 1.5 * (absent > 0) - 2 * self._attempts[term]

        newcomers = {
            u: new_term(u, -4.0, 3.0, variables) for u in self._required if u not in priors
        }
        room = budget * (_NEW_SHARE if round_number else 1)
        for term in sorted(candidates, key=lambda term: -round(surplus(term), 3)):
            if surplus(term) <= 0 or room <= 0:
                break
            if not self._limits.allow(term, variables):
                continue
            gain, level, slope = candidates[term]
            newcomers[term] = new_term(
                term, level if gain > 1 else min(level, -6), slope, variables
            )
            self._attempts[term] += 1
            widths = (_TYPICAL_WIDTH[len(term) - 1] if variables[v].is_ordered else 8 for v in term)
            room -= math.prod(
                min(variables[v].frequencies, w) for v, w in zip(term, widths, strict=True)
            )
        return newcomers

    def _scores(self, priors: Priors, round_number: int) -> Iterator[tuple[Term, Candidate]]:
        variables, fit, backend = self.encoder.variables, self.fit, self._backend
        if self._scorer is None:
            self._scorer = Scorer(self.nodes, backend.asarray(self.sample.weights), variables)
        residuals = fit.residuals() * (self._weights / backend.asarray(self.sample.weights)) ** 0.5

        noise = math.exp(fit.posterior.log_noise)
        z = fit.by_term(fit.posterior.z)
        c = fit.by_term(fit.coefficients)
        strength = {
            term: np.sum(z[term] ** 2) / noise
            + math.log1p(fit.core.n_rows * np.sum(c[term] ** 2) / noise)
            for term in priors
        }
        ranked = sorted(strength, key=lambda term: -round(strength[term], 3))
        everyone = range(len(variables))
        leading = list(dict.fromkeys([*itertools.chain(*ranked), *everyone]))[:_WIDE]
        # A date's parts may interact within the order that the user allows for columns.
        has_parts = len({variable.column for variable in variables}) < len(variables)
        highest = min(MAX_ORDER, self._limits.max_order + has_parts, round_number + 1)
        for order in range(1, highest + 1):
            parents = [term for term in ranked if len(term) == order - 1][:_PARENTS]
            if order <= 2 or (order == 3 and math.comb(len(variables), 2) <= _FEW_PAIRS):
                parents = list(itertools.combinations(sorted(leading), order - 1))
            if parents:
                yield from self._scorer(
                    parents, everyone if order <= 2 else leading, residuals
                ).items()
