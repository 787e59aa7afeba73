"""Learns the prior and the noise by maximising the marginal likelihood, with Fisher scoring."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from anova_gpu.backends import Array
from anova_gpu.selection.core import Core
from anova_gpu.selection.prior import MAX_LOG_VARIANCE, Priors, Variables, design, hyperprior
from anova_gpu.series.terms import Term
from anova_gpu.solvers.shifted import add_to_diagonal, cholesky_solve

_MAX_STEP = 3.0  # in any log variance


class Posterior(NamedTuple):
    """Of z, where c = scale z and scale^2 is the prior variance over the noise variance."""

    scale: np.ndarray
    factor: Array  # Cholesky's, of I + scale G scale
    z: np.ndarray
    log_noise: float  # of its variance
    misfit: float  # the minimum of |y - F c|^2 + |z|^2
    evidence: float


@dataclass(frozen=True)
class Fit:
    core: Core
    priors: Priors
    posterior: Posterior
    objective: float  # the evidence, plus the log prior of the parameters
    freedom: dict[Term, float]  # degrees of freedom

    @property
    def coefficients(self) -> np.ndarray:
        return self.posterior.scale * self.posterior.z

    def residuals(self) -> Array:
        core = self.core
        return core.y - core.engine.forward(core.backend.asarray(self.coefficients[None]))[0]

    def by_term(self, values: np.ndarray) -> dict[Term, np.ndarray]:
        return dict(zip(self.priors, np.split(values, _starts(self.priors))[1:], strict=True))


def posterior_at(core: Core, scale: np.ndarray, log_noise: float) -> Posterior | None:
    backend = core.backend
    placed = backend.asarray(scale)
    matrix = core.gram * placed
    matrix *= placed[:, None]
    if (factor := backend.cholesky(add_to_diagonal(matrix, 1.0, backend))) is None:
        return None
    right_side = core.right_side * placed
    z = cholesky_solve(factor, right_side, backend)
    misfit = max(float((core.weights * core.y**2).sum() - (z * right_side).sum()), 0.0)
    evidence = -(core.n_rows * log_noise + misfit / math.exp(log_noise)) / 2
    evidence -= float(backend.xp.log(factor.diagonal()).sum())
    return Posterior(scale, factor, backend.to_host(z)[0], log_noise, misfit, evidence)


def learn(
    core: Core, priors: Priors, log_noise: float, variables: Variables, max_steps: int
) -> Fit:
    scoring = _Scoring(core, priors, variables)
    parameters = np.concatenate([*(prior.parameters for prior in priors.values()), [log_noise]])
    while (current := scoring.evaluate(parameters)) is None:
        parameters[-1] += 2  # more noise makes any system definite

    for _ in range(max_steps):
        before = current
        step, determined = scoring.step(before)
        for length in (1, 0.3):
            trial = scoring.evaluate(before.parameters + length * step)
            if trial is not None and trial.objective > before.objective:
                current = trial
                break
        if current.objective - before.objective < max(0.3, 2e-4 * len(core.y)):
            break

    # The information per unit of prior variance that each coefficient has had from the data.
    information = determined / np.maximum(1 - determined, 1e-9) / before.posterior.scale**2
    learned, freedom, first = {}, {}, 0
    for (term, prior), start in zip(priors.items(), scoring.starts, strict=True):
        own = np.arange(start, start + len(prior.indices))
        faint = own[np.argsort(before.posterior.scale[own], kind="stable")[: max(1, len(own) // 2)]]
        learned[term] = replace(
            prior,
            parameters=current.parameters[first : first + len(prior.parameters)],
            efficiency=float(np.clip(information[faint].mean() / core.n_rows, 1e-3, 1)),
        )
        freedom[term], first = float(determined[own].sum()), first + len(prior.parameters)
    return Fit(core, learned, current.posterior, current.objective, freedom)


def _starts(priors: Priors) -> np.ndarray:
    return np.cumsum([1, *(len(prior.indices) for prior in priors.values())])[:-1]


class _Point(NamedTuple):
    parameters: np.ndarray  # of all terms, then the log noise variance
    posterior: Posterior
    objective: float


class _Scoring:
    def __init__(self, core: Core, priors: Priors, variables: Variables) -> None:
        self._core, self.starts = core, _starts(priors)
        blocks = [design(term, prior.indices, variables) for term, prior in priors.items()]
        # The constant's variance stays 1; its column of zeros is cut off again.
        self._design = sparse.block_diag([np.zeros((1, 1)), *blocks], "csr")[:, 1:]
        self._transposed = core.backend.sparse(self._design.T.tocsr()) if priors else None
        self._owners = np.repeat(np.arange(len(priors)), [len(term) + 3 for term in priors])
        self._mean, self._precision = hyperprior(priors, variables)
        # Below this, rounding in the Gram matrix would pass for signal.
        self._least_noise = math.log(max(1e-9, 1e-12 * core.n_rows))

    def evaluate(self, parameters: np.ndarray) -> _Point | None:
        own, log_noise = parameters[:-1], max(float(parameters[-1]), self._least_noise)
        scale = np.exp((np.minimum(self._design @ own, MAX_LOG_VARIANCE) - log_noise) / 2)
        if (posterior := posterior_at(self._core, scale, log_noise)) is None:
            return None
        offset = own - self._mean
        penalty = np.einsum("i,ij,j", offset, self._precision, offset) / 2
        return _Point(np.append(own, log_noise), posterior, posterior.evidence - penalty)

    def step(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """The step in the parameters, and how far each coefficient is determined by the data.

        With B = I - (I + scale G scale)^-1, the evidence has, in the log variances, the gradient
        (z^2 / noise - diag B) / 2 and the Fisher information B * B / 2.
        """
        backend, posterior, n_rows = self._core.backend, point.posterior, self._core.n_rows
        squares = add_to_diagonal(backend.cholesky_inverse(posterior.factor), -1.0, backend)
        determined = np.clip(-backend.to_host(squares.diagonal()), 0, 1)
        squares *= squares
        overlaps = backend.to_host(squares.sum(axis=1))
        noise = math.exp(posterior.log_noise)
        signal = posterior.z**2 / noise
        residual, leftover = posterior.misfit / noise - signal.sum(), n_rows - determined.sum()

        size = len(self._mean)
        fisher = np.empty((size + 1, size + 1))
        if self._transposed is not None:
            fisher[:-1, :-1] = (
                backend.to_host(self._transposed @ (self._transposed @ squares).T) / 2
            )
        fisher[-1, :-1] = fisher[:-1, -1] = self._design.T @ (determined - overlaps) / 2
        fisher[-1, -1] = (leftover - determined.sum() + overlaps.sum()) / 2
        gradient = np.append(self._design.T @ (signal - determined), residual - leftover) / 2
        gradient[:-1] -= np.einsum("ij,j", self._precision, point.parameters[:-1] - self._mean)

        # For a variance that is off by the factor r, plain scoring steps r - 1; log r is right.
        ratios = self._per_term(np.add, signal) / np.maximum(
            self._per_term(np.add, determined), 1e-12
        )
        noise_ratio = np.clip(residual / max(leftover, 1e-3), 1e-2, 1e2)
        ratios = np.append(np.clip(ratios, 0.05, 1e3)[self._owners], noise_ratio)
        stiffness = np.sqrt(special.exprel(np.log(ratios)))
        fisher *= stiffness * stiffness[:, None]
        fisher[:-1, :-1] += self._precision
        fisher[np.diag_indices(size + 1)] += np.append(np.full(size, 0.05), 1)
        step = linalg.lu_solve(linalg.lu_factor(fisher, overwrite_a=True), gradient)
        largest = self._per_term(np.maximum, np.abs(self._design @ step[:-1]))
        step[:-1] /= np.maximum(largest / _MAX_STEP, 1)[self._owners]
        return step, determined

    def _per_term(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        return combine.reduceat(values, self.starts) if len(self.starts) else values[:0]
