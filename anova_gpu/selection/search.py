"""The moves of the search. Each one is kept only if it makes the model more probable.

This is the paper's incremental expansion and thresholding, with the evidence as the judge.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import VALUE, Encoder
from anova_gpu.features.sample import Sample
from anova_gpu.selection.allocation import Space, allocate
from anova_gpu.selection.candidates import Residuals, Scorer
from anova_gpu.selection.core import Core
from anova_gpu.selection.evidence import Fit, learn, posterior_at
from anova_gpu.selection.jumps import find_jumps
from anova_gpu.selection.limits import Limits
from anova_gpu.selection.odds import Odds
from anova_gpu.selection.prior import Priors, new_term, pooled_term
from anova_gpu.selection.proposals import Proposer
from anova_gpu.selection.pruning import needless_terms
from anova_gpu.selection.reweighting import NoiseTrend, huber_factors, noise_trend
from anova_gpu.selection.spots import find_spots
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

_LEAST_FREEDOM = 0.3  # a term with fewer degrees of freedom is dropped
_NEW_SHARE = 0.35  # of the budget, for new interactions in one round
_INCUMBENCY = 3.0  # in log signal-to-noise ratio, for what the core holds, on a second try
_FIXED_LEVEL = -4.0  # with which a term starts that the user asks for
_POOL_PRICE = 2.0  # in log evidence: a pool gives importance to every column
_POOL_SIZES = (3, 2_000)  # fewer terms need no pool, and more would not fit in the core
_POOL_SIGNAL = 0.3  # the share of the residual with which a pool starts
_JUMP_VALUES = 12  # a column with fewer values has a frequency for each, and needs no steps
_CHEAP_SIZE, _CHEAP_STEPS, _DEAR_STEPS = 700, 6, 3  # of Fisher scoring, by the size of the core
# Cores beyond this size are worked in float32, twice as fast, if the rows over the noise variance
# are below this ratio; rounding then moves the log evidence by less than 1.
_SINGLE_PRECISION_SIZE, _SINGLE_PRECISION_RATIO = 600, 3e6


class Ground(NamedTuple):
    """Rows, and where the column maps put them."""

    sample: Sample
    encoder: Encoder
    nodes: Nodes


class Working(NamedTuple):
    """The least-squares problem that stands in for another loss, near the `anchor`."""

    anchor: Array
    residuals: Array
    weights: Array  # with the sum of the sample's own
    usual_curvature: float  # of the loss; it has been divided out of the weights
    log_noise: float  # it is known, and not learned

    def moved(self, move: Callable[[Array], Array]) -> "Working":
        arrays = {name: move(getattr(self, name)) for name in ("anchor", "residuals", "weights")}
        return self._replace(**arrays)


class Snapshot(NamedTuple):
    """A search as host data, from which it goes on to the same last bit."""

    working: Working | None
    trend: NoiseTrend | None
    attempts: Mapping[Term, int]
    tempered_weights: np.ndarray | None
    priors: Priors
    gram: np.ndarray
    is_rough: bool
    scale: np.ndarray
    z: np.ndarray
    log_noise: float
    objective: float
    freedom: dict[Term, float]


class Search:
    """Holds the best fit of one predictor so far. Use with the backend active."""

    _weights: Array  # the problem's, times any factors for odd or noisy rows
    _scorer: Scorer | None

    def __init__(
        self, ground: Ground, limits: Limits, working: Working | None, saved: Snapshot | None = None
    ) -> None:
        """Without a `working` problem, it is that of the sample's own targets."""
        self._limits, self._backend, self._propose = limits, ground.nodes.backend, Proposer(limits)
        self._trend = saved.trend if saved else None
        self._required = limits.required(ground.encoder.variables)
        if saved and saved.working:
            working = saved.working.moved(self._backend.asarray)
        self._take(ground, working)
        self.fit = self._restored(saved) if saved else self._learn({}, 0.0)

    def snapshot(self) -> Snapshot:
        fit, to_host = self.fit, self._backend.to_host
        return Snapshot(
            self._working and self._working.moved(to_host), self._trend,
            dict(self._propose.attempts), to_host(self._weights) if self.is_tempered else None,
            fit.priors, to_host(fit.core.gram), fit.core.precision == np.float32,
            fit.posterior.scale, fit.posterior.z, fit.posterior.log_noise, fit.objective,
            fit.freedom,
        )  # fmt: skip

    def use(self, ground: Ground, budget: int, working: Working | None) -> None:
        """Go on with these rows, and the coefficients that they can determine best."""
        factors = self._trend and self._trend.at(
            self._backend.to_host(self.values_at(ground.nodes))
        )
        self._take(ground, working)
        if factors is not None:
            self._reweigh(factors)
        self._relearn(self._allocated(self.fit.priors, budget))

    def aim(self, working: Working | None) -> None:
        self._take(Ground(self.sample, self.encoder, self.nodes), working)
        self._relearn(self.fit.priors)

    def adopt(self, z: np.ndarray) -> None:
        """Coefficients that are better than the working problem's own."""
        self.fit = replace(self.fit, posterior=self.fit.posterior._replace(z=z))

    def distance_from_anchor(self, values: Array) -> float:
        """Squared, in noise variances."""
        assert self._working
        squares = (self._weights * (values - self._working.anchor) ** 2).sum()
        return float(squares) / math.exp(self._working.log_noise)

    def grow(self, budget: int, order: int, screens: bool, least_promise: float = 0) -> float:
        """Drop idle terms, add promising ones up to this order, and share out the budget anew.

        Returns the gain. With `screens`, all terms of any order get a quick look. Nothing is done
        unless some newcomer promises `least_promise`.
        """
        fit = self.fit
        priors, newcomers = self._survivors(fit, None), Priors()
        if variables := self.encoder.variables:
            scorer = self._scorer or Scorer(self.nodes, self._plain_weights, variables)
            self._scorer = None if self._working else scorer  # its weights will not last
            scorer.aim(*self._residuals())
            room = budget * (1 if order == 1 else _NEW_SHARE)
            newcomers, promise = self._propose(fit, priors, scorer, variables, room, order, screens)
            if promise < least_promise:
                return 0
        missing = [term for term in self._required if term not in priors | newcomers]
        required = {term: new_term(term, _FIXED_LEVEL) for term in missing}
        gain = self._try(self._allocated(priors | newcomers | required, budget), bool(missing))
        if self.fit is fit and len(fit.core.gram) >= budget > _CHEAP_SIZE and newcomers:
            # In a full core, what is merely promised has pushed out more than it brought.
            gain = self._try(self._allocated(priors | newcomers, budget, _INCUMBENCY))
        return gain

    def prune(self, least_gain: float | None) -> None:
        if len(priors := self._survivors(self.fit, least_gain)) < len(self.fit.priors):
            self._try(priors, allowance=(least_gain or 0) * (len(self.fit.priors) - len(priors)))

    def review_pool(self, budget: int) -> None:
        """Try the model without its pool; or, if it has none, with all other variables in one."""
        self.prune(None)
        fit, variables = self.fit, self.encoder.variables
        priors = {term: prior for term, prior in fit.priors.items() if not prior.is_pooled}
        if len(priors) < len(fit.priors):
            self._try(priors)
            return
        mains = ((v,) for v in range(len(variables)))
        others = [u for u in mains if u not in priors and self._limits.allow(u, variables)]
        most = min(_POOL_SIZES[1], (self._limits.max_coefficients or math.inf) / 2)
        if _POOL_SIZES[0] <= len(others) <= most:
            level = fit.posterior.log_noise + math.log(_POOL_SIGNAL / len(others))
            self._try(self._allocated(priors | dict.fromkeys(others, pooled_term(level)), budget))

    def fit_on(self, other: Ground) -> Fit:
        """The same model under other column maps."""
        variables, priors = other.encoder.variables, {}
        for term, prior in self.fit.priors.items():
            exists = (prior.indices < [variables[v].frequencies for v in term]).all(1)
            shares = np.broadcast_to(prior.shares, len(prior.indices))[exists]
            if exists.any():
                priors[term] = replace(prior, indices=prior.indices[exists], shares=shares)
        return self._learn(priors, self.fit.posterior.log_noise, other)

    def move_to(self, other: Ground, fit: Fit) -> None:
        self.fit = fit
        self._place(other)

    def jumps(self) -> dict[int, tuple[float, ...]]:
        """Where the main effects jump, by column."""
        fit, found = self.fit, {}
        noise = math.exp(self._working.log_noise) if self._working else None
        residuals, weights = map(self._backend.to_host, (fit.residuals(), self._weights))
        for term, coefficients in fit.by_term(fit.coefficients).items():
            variable, prior = self.encoder.variables[term[0]], fit.priors[term]
            column = self.sample.table.columns[variable.column]
            is_number = variable.part == VALUE and column.kind != CATEGORY
            if (
                len(term) > 1
                or prior.is_pooled
                or not is_number
                or variable.frequencies < _JUMP_VALUES
            ):
                continue
            rows = ~np.isnan(column.values)
            angles = self._backend.to_host(self.nodes.angles[term[0]])[rows]
            series = np.bincount(prior.indices[:, 0] + 1, math.sqrt(2) * coefficients)
            effect = residuals[rows] + np.polynomial.chebyshev.chebval(np.cos(angles), series)
            if steps := find_jumps(column.values[rows], angles, effect, weights[rows], noise):
                found[variable.column] = steps
        return found

    def spots(self) -> dict[int, tuple[float, ...]]:
        """The values that have effects of their own, by column."""
        own, spread = self._residuals()
        residuals, weights, noises = map(
            self._backend.to_host, (own.values, own.weights, own.noises(spread) * spread)
        )
        found = {}
        for index, variable in enumerate(self.encoder.variables):
            column = self.sample.table.columns[variable.column]
            is_free = variable.column not in dict(self._limits.monotone)
            if variable.part == VALUE and column.kind != CATEGORY and is_free:
                rows = ~np.isnan(column.values)
                spots = find_spots(
                    column.values[rows], residuals[rows], weights[rows], noises[rows]
                )
                if spots and self._limits.allow((index,), self.encoder.variables):
                    found[variable.column] = spots
        return found

    def temper_outliers(self) -> None:
        residuals = self._backend.to_host(self.fit.residuals())
        if (factors := huber_factors(residuals, self.sample.weights)) is not None:
            self._reweigh(factors)
            self._relearn(self.fit.priors)

    def weigh_by_noise(self) -> None:
        residuals, weights = map(self._backend.to_host, (self.fit.residuals(), self._weights))
        fitted = self.sample.y - residuals
        if trend := noise_trend(fitted, residuals, weights):
            self._trend = trend
            self._reweigh(trend.at(fitted))
            self._relearn(self.fit.priors)

    def values_at(self, nodes: Nodes) -> Array:
        coefficients = self._backend.asarray(self.fit.coefficients[None])
        return self.fit.core.engine_at(nodes).forward(coefficients)[0]

    @property
    def is_noisy(self) -> bool:
        """Enough so that float32 loses nothing."""
        return self._is_noisy(self.fit.posterior.log_noise)

    @property
    def usual_curvature(self) -> float:
        return self._working.usual_curvature if self._working else 1.0

    def give_up(self, working: Working | None) -> None:
        """Keep only the constant."""
        self._take(Ground(self.sample, self.encoder, self.nodes), working)
        self.fit = self._learn({}, 0.0)

    def _reweigh(self, factors: np.ndarray) -> None:
        weights = self._backend.to_host(self._weights)
        scaled = weights * factors / np.average(factors, weights=weights)
        self._weights, self.is_tempered = self._backend.asarray(scaled), True

    def _try(self, priors: Priors, is_forced: bool = False, allowance: float = 0) -> float:
        trial = self._learn(priors, self.fit.posterior.log_noise)
        gain = self._merit(trial) - self._merit(self.fit)
        if (
            gain < 0
            and len(trial.core.gram) < _CHEAP_SIZE
            and any(u not in self.fit.priors and not p.is_pooled for u, p in priors.items())
        ):
            # The good newcomers get a chance without the bad ones.
            trial = self._learn(self._survivors(trial, 0), trial.posterior.log_noise)
            gain = self._merit(trial) - self._merit(self.fit)
        if gain + allowance > 0 or is_forced:
            self.fit = trial
        return max(gain, 0)

    def _merit(self, fit: Fit) -> float:
        has_pool = any(prior.is_pooled for prior in fit.priors.values())
        return (
            fit.objective - Odds(fit.priors, self.encoder.variables).total - _POOL_PRICE * has_pool
        )

    def _survivors(self, fit: Fit, least_gain: float | None) -> Priors:
        """The terms that are not idle, and pay for their columns and any `least_gain`."""
        odds = Odds(fit.priors, self.encoder.variables)
        free = [
            u for u, prior in fit.priors.items() if not (prior.is_pooled or u in self._required)
        ]
        prices = {term: odds.to_stay(term) + (least_gain or 0) for term in free}
        if least_gain is None:  # with few rows, many faint terms help together
            prices = {term: price for term, price in prices.items() if price > 0}
        dropped = {
            *needless_terms(fit, prices),
            *(u for u in free if fit.freedom[u] < _LEAST_FREEDOM),
        }
        pool = next((prior for prior in fit.priors.values() if prior.is_pooled), None)
        priors = {term: prior for term, prior in fit.priors.items() if term not in dropped}
        for term, prior in fit.priors.items():
            if pool and term in dropped and len(term) == 1:
                priors[term] = replace(prior, parameters=pool.parameters, is_pooled=True)
        return priors

    def _allocated(self, priors: Priors, budget: int, incumbency: float = 0) -> Priors:
        pooled = {term for term, prior in priors.items() if prior.is_pooled}
        budget = min(budget + len(pooled), self._limits.max_coefficients or budget + len(pooled))
        log_noise = (self._working or self.fit.posterior).log_noise
        log_rows = math.log(self.sample.weights.sum()) - log_noise
        return allocate(
            priors, self.space, log_rows, budget - 1, {*self._required, *pooled}, incumbency
        )

    def _restored(self, saved: Snapshot) -> Fit:
        self._propose.attempts.update(saved.attempts)
        if saved.tempered_weights is not None:
            self._weights, self.is_tempered = self._backend.asarray(saved.tempered_weights), True
        indices = {term: prior.indices for term, prior in saved.priors.items()}
        precision, gram = (
            np.float32 if saved.is_rough else np.float64,
            self._backend.asarray(saved.gram),
        )
        core = Core(self.nodes, self._y, self._weights, indices, None, precision, gram)
        if (posterior := posterior_at(core, saved.scale, saved.log_noise)) is None:
            return self._learn(saved.priors, saved.log_noise)
        return Fit(
            core, saved.priors, posterior._replace(z=saved.z), saved.objective, saved.freedom
        )

    def _residuals(self) -> tuple[Residuals, float]:
        """And their variance, at the weight 1."""
        weights, values = self._plain_weights, self.fit.residuals()
        if self._working:
            precisions = weights / self._backend.asarray(self.sample.repeats)
            return Residuals(values, weights, precisions), math.exp(self._working.log_noise)
        values = values * (self._weights / weights) ** 0.5
        return Residuals(values, weights), float((weights * values**2).sum() / weights.sum()) or 1.0

    def _take(self, ground: Ground, working: Working | None) -> None:
        self._working, self.is_tempered = working, False
        if working:
            self._y, self._weights = working.anchor + working.residuals, working.weights
        else:
            self._y = self._backend.asarray(ground.sample.y)
            self._weights = self._backend.asarray(ground.sample.weights)
        self._plain_weights = self._weights
        self._place(ground)

    def _place(self, ground: Ground) -> None:
        self.sample, self.encoder, self.nodes = ground
        weights = self._backend.to_host(self._plain_weights)
        self.space = Space(self.encoder.variables, self.nodes, weights)
        self._scorer = None

    def _is_noisy(self, log_noise: float) -> bool:
        return bool(self.sample.weights.sum() < _SINGLE_PRECISION_RATIO * math.exp(log_noise))

    def _relearn(self, priors: Priors) -> None:
        self.fit = self._learn(priors, self.fit.posterior.log_noise)

    def _learn(self, priors: Priors, log_noise: float, other: Ground | None = None) -> Fit:
        indices = {term: prior.indices for term, prior in priors.items()}
        nodes = (other or self).nodes
        log_noise = self._working.log_noise if self._working else log_noise
        previous = self.fit.core if hasattr(self, "fit") else None
        is_large = sum(map(len, indices.values())) > _SINGLE_PRECISION_SIZE
        is_rough = is_large and self._is_noisy(log_noise)
        core = Core(
            nodes, self._y, self._weights, indices, previous, np.float32 if is_rough else np.float64
        )
        steps = _CHEAP_STEPS if len(core.gram) < _CHEAP_SIZE else _DEAR_STEPS
        variables = (other or self).encoder.variables
        return learn(core, priors, log_noise, variables, steps, learns_noise=not self._working)
