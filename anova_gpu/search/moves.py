"""The moves of the search for one predictor. Each is kept only if the model gets more probable.

This is the incremental expansion and thresholding of Potts and Schmischke, with the evidence as
the judge.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from anova_gpu.backends import Array, move
from anova_gpu.bayes.core import Core
from anova_gpu.bayes.design import Design
from anova_gpu.bayes.evidence import Fit
from anova_gpu.bayes.prior import Priors, Variables, new_term, pooled_term
from anova_gpu.search.allocation import allocate
from anova_gpu.search.constraints import Constraints
from anova_gpu.search.odds import Odds
from anova_gpu.search.proposals import Proposer
from anova_gpu.search.pruning import find_needless_terms
from anova_gpu.search.search_plan import SearchPlan
from anova_gpu.search.working_problem import LeastSquares
from anova_gpu.transform.nodes import Nodes

_LEAST_DF = 0.3  # a term with fewer effective degrees of freedom is dropped
_NEW_SHARE = 0.35  # of the budget, for new interactions in one round
_CLEAR_GROWTH = 1.15  # of a core, that is worth a refit; the budget grows by more each round
_REQUIRED_LEVEL = -4.0  # with which a term starts that the user asks for
_POOL_PRICE = 2.0  # in log evidence: a pool gives importance to every column
_POOL_SIZES = (3, 2_000)  # fewer terms need no pool, and more would not fit in the core
_POOL_SIGNAL = 0.3  # the share of the residual with which a pool starts


@dataclass(frozen=True)
class Regression:
    """One predictor's terms, fitted to its problem. Use with the backend active."""

    problem: LeastSquares
    fit: Fit
    constraints: Constraints
    plan: SearchPlan

    @property
    def variables(self) -> Variables:
        return self.problem.design.encoder.variables

    @property
    def log_posterior(self) -> float:
        """The log evidence of these terms and priors, less the odds against their columns."""
        has_pool = any(prior.is_pooled for prior in self.fit.priors.values())
        odds = Odds(self.fit.priors, self.variables).total * self.plan.column_odds
        return self.fit.objective - odds - _POOL_PRICE * has_pool

    def values_at(self, nodes: Nodes) -> Array:
        coefficients = nodes.backend.asarray(self.fit.coefficients[None])
        return self.fit.core.engine_at(nodes).forward(coefficients)[0]

    def between_df(self) -> float:
        """Count the degrees of freedom that the fit spends on the means of any groups."""
        grouped, posterior = self.problem.grouped, self.fit.posterior
        return (
            grouped.between_df(self.fit.core, posterior.scale, posterior.factor) if grouped else 1
        )

    def on(self, design: Design) -> "Regression":
        """Copy the fit to the device of this design."""
        problem, fit, backend = self.problem.on(design), self.fit, design.nodes.backend
        core = problem.core(fit.priors, fit.core.precision, gram=move(fit.core.gram, backend))
        factor = backend.xp.asfortranarray(move(fit.posterior.factor, backend))
        fit = replace(fit, core=core, posterior=fit.posterior._replace(factor=factor))
        return replace(self, problem=problem, fit=fit)

    def refit(self, priors: Priors) -> "Regression":
        return replace(self, fit=self._fit_to(self.problem, priors, self.fit.core))

    def _fit_to(self, problem: LeastSquares, priors: Priors, known: Core | None) -> Fit:
        """Start from this fit's noise. If its core has needed float64, so will the next."""
        core = self.fit.core
        may_round = (
            core.precision == np.float32 or len(core.gram) <= self.plan.single_precision_core
        )
        return problem.fit(priors, self.fit.posterior.log_noise, known, may_round=may_round)

    def move_to(
        self, problem: LeastSquares, budget: int | None = None, known: Core | None = None
    ) -> "Regression":
        """Fit the same terms on other rows, maps or weights; with a `budget`, share it out anew.

        A `known` core has the problem's nodes and weights, so its Gram matrix can serve.
        """
        moved = replace(self, problem=problem)
        variables = problem.design.encoder.variables
        priors = {}
        for term, prior in self.fit.priors.items():
            if len((cut := prior.cut_to([variables[v].frequencies for v in term])).indices):
                priors[term] = cut
        priors = moved._allocate(priors, budget) if budget else priors
        return replace(moved, fit=self._fit_to(problem, priors, known))

    def grow(
        self, budget: int, order: int, *, screens: bool = False, least_promise: float = 0
    ) -> "Regression":
        """Drop idle terms, add promising ones up to this order, and share out the budget anew.

        With `screens`, all terms of any order get a quick look. Nothing is done unless some
        newcomer promises `least_promise` in log evidence.
        """
        priors, newcomers = self._survivors(None), Priors()
        if self.variables:
            proposer = Proposer(self.problem, self.fit, priors, self.constraints, self.plan)
            room = budget * (1 if order == 1 else _NEW_SHARE)
            newcomers, promise = proposer.propose(room, order, screens=screens)
            if promise < least_promise:
                return self
        missing = [
            u for u in self.constraints.required(self.variables) if u not in priors | newcomers
        ]
        if missing:
            required = {term: new_term(term, _REQUIRED_LEVEL) for term in missing}
            return self.refit(self._allocate(priors | newcomers | required, budget))
        trial = self.refit(self._allocate(priors | newcomers, budget))
        if newcomers and trial.log_posterior < self.log_posterior:
            # The good newcomers without the bad ones, which have pushed out more than they brought.
            trial = trial.refit(trial._allocate(trial._survivors(0), budget))
        if trial.log_posterior > self.log_posterior:
            return trial
        return self._try_more_room(priors, budget) if newcomers else self

    def restrict(self, constraints: Constraints) -> "Regression":
        """Keep only the terms that these constraints allow; they are too few to need a pool."""
        priors = {
            term: replace(prior, is_pooled=False)
            for term, prior in self.fit.priors.items()
            if constraints.allow(term, self.variables)
        }
        return replace(self, constraints=constraints).refit(priors)

    def prune(self, least_gain: float | None) -> "Regression":
        """Drop the terms that do not pay for their columns and any `least_gain`, if that helps."""
        priors = self._survivors(least_gain)
        n_dropped = len(self.fit.priors) - len(priors)
        return self._try_priors(priors, (least_gain or 0) * n_dropped) if n_dropped else self

    def review_pool(self, budget: int) -> "Regression":
        """Try the model without its pool; or, if it has none, with all other variables in one."""
        start, variables = self.prune(None), self.variables
        priors = {term: prior for term, prior in start.fit.priors.items() if not prior.is_pooled}
        if len(priors) < len(start.fit.priors):
            return start._try_priors(priors)
        mains = ((v,) for v in range(len(variables)))
        others = [u for u in mains if u not in priors and self.constraints.allow(u, variables)]
        most = min(_POOL_SIZES[1], (self.constraints.max_coefficients or math.inf) / 2)
        if not (self.plan.pool and _POOL_SIZES[0] <= len(others) <= most):
            return start
        level = start.fit.posterior.log_noise + math.log(_POOL_SIGNAL / len(others))
        pool = dict.fromkeys(others, pooled_term(level))
        return start._try_priors(start._allocate(priors | pool, budget))

    def most_useful_priors(self, budget: int) -> Priors:
        return self._allocate(self.fit.priors, budget)

    def _try_more_room(self, priors: Priors, budget: int) -> "Regression":
        """Try the same terms with a larger budget, where all newcomers have failed."""
        roomier = self._allocate(priors, budget)
        size = sum(len(prior.indices) for prior in roomier.values())
        is_cramped = size > _CLEAR_GROWTH * len(self.fit.core.gram)
        return self._try_priors(roomier) if is_cramped else self

    def _try_priors(self, priors: Priors, allowance: float = 0) -> "Regression":
        trial = self.refit(priors)
        return trial if trial.log_posterior + allowance > self.log_posterior else self

    def _survivors(self, least_gain: float | None) -> Priors:
        """Keep the terms that are not idle, and that pay for their columns and any `least_gain`."""
        fit, required = self.fit, self.constraints.required(self.variables)
        odds = Odds(fit.priors, self.variables)
        free = [u for u, prior in fit.priors.items() if not (prior.is_pooled or u in required)]
        prices = {u: odds.to_stay(u) * self.plan.column_odds + (least_gain or 0) for u in free}
        if least_gain is None:  # with few rows, many faint terms help together
            prices = {term: price for term, price in prices.items() if price > 0}
        dropped = {u for u in free if fit.effective_df[u] < _LEAST_DF}
        dropped.update(find_needless_terms(fit, prices))
        priors = {term: prior for term, prior in fit.priors.items() if term not in dropped}
        pool = next((prior for prior in fit.priors.values() if prior.is_pooled), None)
        for term, prior in fit.priors.items():
            if pool and term in dropped and len(term) == 1:
                priors[term] = replace(prior, parameters=pool.parameters, is_pooled=True)
        return priors

    def _allocate(self, priors: Priors, budget: int) -> Priors:
        pooled = {term for term, prior in priors.items() if prior.is_pooled}
        budget = min(
            budget + len(pooled), self.constraints.max_coefficients or budget + len(pooled)
        )
        problem, protected = self.problem, {*self.constraints.required(self.variables), *pooled}
        log_noise = self.fit.posterior.log_noise if problem.log_noise is None else problem.log_noise
        log_rows = math.log(problem.design.sample.weights.sum()) - log_noise
        return allocate(priors, problem.space, log_rows, budget - 1, protected)
