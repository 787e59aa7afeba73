"""Learns the prior and the noise by maximising the marginal likelihood, with Fisher scoring."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from anova_gpu.backends import Array, download
from anova_gpu.bayes.core import Core
from anova_gpu.bayes.posterior import Posterior, posterior_with_sums
from anova_gpu.bayes.prior import (
    MAX_LOG_VARIANCE,
    POOL,
    Priors,
    Variables,
    design_entries,
    hyperprior,
)
from anova_gpu.series.frequency_lists import runs
from anova_gpu.series.terms import Term
from anova_gpu.solvers.shifted import add_to_diagonal

_MAX_STEP = 3.0  # in any log variance of the prior
_MAX_NOISE_STEP = 10.0  # in the log noise variance; a nearly exact fit proposes thousands
_STEP_LENGTHS = (1, 0.3)
_STEP_DAMPING, _NOISE_DAMPING = 0.05, 1.0  # keep the information definite where the data are silent
# A step that gains less log evidence is the last: at all, or for each row and coefficient.
_SETTLED, _SETTLED_PER_ENTRY = 0.3, 2e-6
_RATIO_RANGE, _NOISE_RATIO_RANGE = (0.05, 1e3), (1e-2, 1e2)  # by which a variance may seem off
_LEAST_EFFICIENCY = 1e-3
# Below these noise variances, rounding in the Gram matrix would pass for signal.
_LEAST_NOISE, _LEAST_NOISE_PER_ROW = 1e-11, 1e-13
# Beyond this error of a solve in float32, the evidence starts to grow by fitting the rounding.
_MOST_ROUNDING = 0.02


class RoundingError(ArithmeticError):
    """The priors have become too wide for a core in float32."""


@dataclass(frozen=True)
class Fit:
    """A core with the priors that the evidence has chosen, and the posterior under them."""

    core: Core
    priors: Priors
    posterior: Posterior
    objective: float  # the evidence, plus the log prior of the parameters
    effective_df: dict[Term, float]

    @property
    def coefficients(self) -> np.ndarray:
        return self.posterior.scale * self.posterior.z

    @cached_property
    def covariance(self) -> Array:
        """The posterior covariance of z, in units of the noise variance."""
        return self.core.backend.cholesky_inverse(self.posterior.factor)

    def residuals(self) -> Array:
        """Give the residuals, without the intercepts of any groups."""
        core = self.core
        values = core.engine.forward(core.backend.asarray(self.coefficients[None]))
        return core.without_intercepts(core.y - values)[0]

    def with_z(self, z: np.ndarray) -> "Fit":
        return replace(self, posterior=self.posterior._replace(z=z))

    def by_term(self, values: np.ndarray) -> dict[Term, np.ndarray]:
        """Split a vector over the core by term, without the constant."""
        return {term: values[place] for term, place in self._places.items()}

    @cached_property
    def _places(self) -> dict[Term, slice]:
        starts = zip(self.priors.items(), _starts(self.priors).tolist(), strict=True)
        return {term: slice(start, start + len(prior.indices)) for (term, prior), start in starts}


def learn_priors(
    core: Core,
    priors: Priors,
    log_noise: float,
    variables: Variables,
    max_steps: int,
    *,
    learns_noise: bool = True,
) -> Fit:
    """Raise the evidence by Fisher scoring, from these priors and this log noise variance."""
    scoring = _Scoring(core, priors, variables, learns_noise=learns_noise)
    parameters = np.append(scoring.start, log_noise)
    while (current := scoring.evaluate(parameters, expects_step=True)) is None:
        parameters[-1] += _MAX_STEP  # more noise makes any system definite
    price = _SETTLED_PER_ENTRY * len(core.y) * len(core.gram)
    least_gain = max(_SETTLED, price)
    for steps_left in reversed(range(max_steps)):
        before = current
        step, promise, determined = scoring.step(before)
        if promise < price / 2:  # not worth a factorisation
            break
        # A card can queue the next step's sums behind the trial, and so spare the host a wait.
        goes_on = core.backend.runs_ahead and steps_left > 0 and promise > least_gain
        for length in _STEP_LENGTHS:
            trial = scoring.evaluate(before.parameters + length * step, expects_step=goes_on)
            if trial is not None and trial.objective > before.objective:
                current = trial
                break
        if current.objective - before.objective < least_gain:
            break
    # The information per unit of prior variance that each coefficient has had from the data.
    information = determined / np.maximum(1 - determined, 1e-9) / before.posterior.scale**2
    starts, learned = _starts(priors), {}
    efficiencies = _efficiencies(priors, before.posterior.scale, information / core.n_rows)
    for (term, prior), place, efficiency in zip(
        priors.items(), scoring.places, efficiencies, strict=True
    ):
        learned[term] = replace(prior, parameters=current.parameters[place], efficiency=efficiency)
    sums = np.add.reduceat(determined, starts).tolist()
    effective_df = dict(zip(priors, sums, strict=True))
    return Fit(core, learned, current.posterior, current.objective, effective_df)


def _efficiencies(priors: Priors, scale: np.ndarray, information: np.ndarray) -> list[float]:
    """Average the information of a row over the fainter half of each term's coefficients."""
    counts = np.array([len(prior.indices) for prior in priors.values()], int)
    (owners, ranks), shares = runs(counts), np.empty(len(scale) - 1)
    for prior, start in zip(priors.values(), _starts(priors).tolist(), strict=True):
        shares[start - 1 : start - 1 + len(prior.indices)] = prior.shares
    order, halves = np.lexsort([scale[1:] ** 2 * shares, owners]), np.maximum(counts // 2, 1)
    faint = (information[1:] / shares)[order] * (ranks < halves[owners])
    return np.clip(np.bincount(owners, faint) / halves, _LEAST_EFFICIENCY, 1).tolist()


def _starts(priors: Priors) -> np.ndarray:
    return np.cumsum([1, *(len(prior.indices) for prior in priors.values())])[:-1]


class _Point(NamedTuple):
    parameters: np.ndarray  # of all terms, then the log noise variance
    posterior: Posterior
    objective: float
    sums: list[np.ndarray]  # that a step from here needs, if they have been fetched


class _Scoring:
    """The evidence of one core as a function of the priors' parameters and the noise."""

    def __init__(
        self, core: Core, priors: Priors, variables: Variables, *, learns_noise: bool
    ) -> None:
        self._core, self._learns_noise = core, learns_noise
        owners = [POOL if prior.is_pooled else term for term, prior in priors.items()]
        owned = dict(zip(owners, (prior.parameters for prior in priors.values()), strict=True))
        sizes = [len(parameters) for parameters in owned.values()]
        numbers, firsts = {owner: i for i, owner in enumerate(owned)}, np.cumsum([0, *sizes])
        self.start = np.concatenate([np.zeros(0), *owned.values()])
        self.places = [np.arange(firsts[numbers[u]], firsts[numbers[u] + 1]) for u in owners]
        counts = [len(prior.indices) for prior in priors.values()]
        self._of_parameter = np.repeat(np.arange(len(owned)), sizes)
        self._of_coefficient = np.repeat([numbers[u] for u in owners], counts).astype(int)
        lengths = np.array(sizes, int)[self._of_coefficient]
        owned_by, offsets = runs(lengths)
        columns = firsts[self._of_coefficient[owned_by]] + offsets
        ends = np.cumsum(
            [0, 0, *lengths.tolist()]
        )  # the constant's row is empty: its variance stays 1
        self._design = sparse.csr_matrix(
            (design_entries(priors, variables), columns, ends), (len(core.gram), len(self.start))
        )
        self._by_parameter = self._design.T.tocsr()
        self._transposed = self._by_parameter.astype(core.precision) if priors else None
        if self._transposed is not None and core.backend.runs_ahead:
            # Dense, it takes one upload and one call for a product, where CSR takes several.
            self._transposed = core.backend.asarray(self._transposed.toarray())
        self._mean, self._precision = hyperprior(list(owned), variables)
        self._least_noise = math.log(max(_LEAST_NOISE, _LEAST_NOISE_PER_ROW * core.n_rows))

    def evaluate(self, parameters: np.ndarray, *, expects_step: bool) -> _Point | None:
        of_terms, log_noise = parameters[:-1], max(float(parameters[-1]), self._least_noise)
        scale = np.exp((np.minimum(self._design @ of_terms, MAX_LOG_VARIANCE) - log_noise) / 2)
        sums_of = self._sums_of if expects_step else lambda _: ()
        posterior, sums = posterior_with_sums(self._core, scale, log_noise, sums_of)
        is_inexact = posterior is None or posterior.rounding > _MOST_ROUNDING
        if is_inexact and self._core.precision == np.float32:
            raise RoundingError
        if posterior is None:
            return None
        offset = of_terms - self._mean
        penalty = np.einsum("i,ij,j", offset, self._precision, offset) / 2
        return _Point(np.append(of_terms, log_noise), posterior, posterior.evidence - penalty, sums)

    def _sums_of(self, factor: Array) -> tuple[Array, ...]:
        """Give the diagonal of -B, and the sums of B * B by rows and by pairs of parameters."""
        squares = add_to_diagonal(self._core.backend.cholesky_inverse(factor), -1.0)
        diagonal = squares.diagonal().copy()
        squares *= squares
        if self._transposed is None:
            return diagonal, squares.sum(axis=1), squares[:0, :0]
        return diagonal, squares.sum(axis=1), self._transposed @ (self._transposed @ squares).T

    def step(self, point: _Point) -> tuple[np.ndarray, float, np.ndarray]:
        """Find a step, the gain that it promises, and how far the data determine each coefficient.

        With B = I - (I + scale G scale)^-1, the evidence has, in the log variances, the gradient
        (z^2 / noise - diag B) / 2 and the Fisher information B * B / 2.
        """
        backend = self._core.backend
        posterior = point.posterior
        n_rows = self._core.n_rows
        diagonal, overlaps, shared = point.sums or download(
            backend, *self._sums_of(posterior.factor)
        )
        determined = np.clip(-diagonal, 0, 1)
        noise = posterior.noise
        signal = posterior.z**2 / noise
        residual, leftover = posterior.misfit / noise - signal.sum(), n_rows - determined.sum()

        size = len(self._mean)
        fisher = np.empty((size + 1, size + 1))
        fisher[:-1, :-1] = shared / 2
        fisher[-1, :-1] = fisher[:-1, -1] = self._by_parameter @ (determined - overlaps) / 2
        fisher[-1, -1] = (leftover - determined.sum() + overlaps.sum()) / 2
        gradient = np.append(self._by_parameter @ (signal - determined), residual - leftover) / 2
        gradient[:-1] -= np.einsum("ij,j", self._precision, point.parameters[:-1] - self._mean)

        # For a variance that is off by the factor r, plain scoring steps r - 1; log r is right.
        ratios = self._per_owner(np.add, signal) / (self._per_owner(np.add, determined) + 1e-12)
        noise_ratio = np.clip(residual / max(leftover, 1e-3), *_NOISE_RATIO_RANGE)
        stiffness = (
            special.exprel(np.log(np.append(ratios.clip(*_RATIO_RANGE), noise_ratio))) ** 0.5
        )
        fisher *= stiffness * stiffness[:, None]
        fisher[:-1, :-1] += self._precision
        fisher[np.diag_indices(size + 1)] += np.append(np.full(size, _STEP_DAMPING), _NOISE_DAMPING)
        if not self._learns_noise:
            fisher[-1, :-1] = fisher[:-1, -1] = gradient[-1] = 0
            fisher[-1, -1] = 1
        _, step, failure = linalg.lapack.dposv(fisher, gradient, lower=True)
        if failure:  # rounding has left the information indefinite
            step = linalg.lu_solve(linalg.lu_factor(fisher), gradient)
        largest = self._per_owner(np.maximum, np.abs(self._design @ step[:-1]))
        step[:-1] /= np.maximum(largest / _MAX_STEP, 1)
        step[-1] = np.clip(step[-1], -_MAX_NOISE_STEP, _MAX_NOISE_STEP)
        return step, float(gradient @ step) / 2, determined

    def _per_owner(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Combine, for each parameter, the values of the coefficients that it governs."""
        totals = np.zeros(len(self.start))
        combine.at(totals, self._of_coefficient, values[1:])
        return totals[self._of_parameter]
