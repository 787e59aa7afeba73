"""From the core to the whole model: a fringe of fainter coefficients, and the solve on all rows.

Only the core's Gram matrix is ever formed. The fringe takes its variances from the learned
decay, so it reaches further the more rows there are, and it enters through products alone.
Vectors here hold the core's coefficients, then the fringe's.
"""

import math
import warnings

import numpy as np

from anova_gpu.backends import Array, move
from anova_gpu.selection.allocation import Space, most_useful
from anova_gpu.selection.core import columns_in, enclosing_terms
from anova_gpu.selection.evidence import Fit
from anova_gpu.series.terms import Term
from anova_gpu.solvers.cgls import cgls
from anova_gpu.solvers.monitor import Monitor
from anova_gpu.solvers.problem import ConvergenceWarning, Problem, Rows
from anova_gpu.solvers.shifted import cholesky_solve
from anova_gpu.transform.operator import Operator

# The signal-to-noise ratio that earns a place; higher where every coefficient costs many rows.
_LEAST_RATIO, _LEAST_RATIO_OF_MANY_ROWS = 0.02, 0.3
_PROBES = 3
_MAX_ITERATIONS = 200
# Where the rows outnumber the sample by far, every pass is dear and cannot overfit; after a few,
# the rest of the gain lies in corners that hold almost no rows.
_FAR_MORE_ROWS, _DEAR_ITERATIONS = 32, 5
# The solve ends when what is left to gain is below this share of the noise variance per row, and
# below this share of the model's own sampling error.
_NOISE_SHARE, _SAMPLING_SHARE = 1e-3, 0.5


class Completion:
    """Works on the sample's device; only the solver's vectors may lie elsewhere."""

    def __init__(self, fit: Fit, space: Space, n_rows: float, budget: int, seed: int) -> None:
        """`n_rows` is the worth of all rows; `budget` is for core and fringe together."""
        self._fit, self._core, self._n_rows = fit, fit.core, n_rows
        self._backend = backend = fit.core.backend
        self._n_core, self._factor = len(fit.core.gram), fit.posterior.factor.astype(float)
        fringe, scale, shares, efficiency = _choose_fringe(
            fit, space, n_rows, budget - self._n_core
        )
        terms = enclosing_terms(fit.core.indices, fringe)
        columns = np.concatenate(
            [columns_in(terms, fit.core.indices), columns_in(terms, fringe)[1:]]
        )
        self.operator = Operator(fit.core.nodes, terms, columns=columns)
        self._core_scale = backend.asarray(fit.posterior.scale)
        self._fringe_scale = backend.asarray(np.concatenate([np.zeros(self._n_core), scale]))
        support = self._support(np.random.default_rng(seed)) if fringe else 1.0
        self._fringe_scale *= math.sqrt(support)
        ratios = support * scale**2 * shares * efficiency * n_rows
        shares = backend.asarray(np.concatenate([np.zeros(self._n_core), shares]))
        self._diagonal = 1 + self._fringe_scale**2 * shares * n_rows
        self.fringe_freedom = float(np.sum(ratios / (1 + ratios)))
        self._freedom = sum(fit.freedom.values()) + self.fringe_freedom

    def solve(self, rows: Rows, monitor: Monitor) -> np.ndarray:
        """The coefficients of all of the operator's terms, starting from the sample's."""
        backend, posterior, core = self._backend, self._fit.posterior, slice(self._n_core)
        scale, start = self._fringe_scale.copy(), np.zeros((1, rows.size))
        scale[core], start[:, core] = self._core_scale, posterior.z
        enough = max(0.5, min(_NOISE_SHARE * self._n_rows, _SAMPLING_SHARE * self._freedom))
        is_dear = rows.n_rows > _FAR_MORE_ROWS * len(self._core.y) > _FAR_MORE_ROWS * rows.size
        solution = cgls(
            Problem(rows, move(scale, rows.backend)),
            np.ones(1),
            1.0,
            _DEAR_ITERATIONS if is_dear else _MAX_ITERATIONS,
            monitor,
            lambda gradient: move(self._eliminate(move(gradient, backend)), rows.backend),
            start=rows.backend.asarray(start),
            start_energy=enough * math.exp(posterior.log_noise),
            restarts=0,
        )
        z = rows.backend.to_host(solution.coefficients[0, 0])
        coefficients = np.zeros(self.operator.terms.size)
        coefficients[self.operator.columns] = z * backend.to_host(scale)
        if not (is_dear or solution.reports[0].converged):
            message = f"the final solve ended early ({solution.reports[0]}); lower max_coefficients"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return coefficients

    def _eliminate(self, gradient: Array) -> Array:
        """Block elimination of the sample's system, with a diagonal as the Schur complement."""
        core = slice(self._n_core)
        core_part = self._solve_core(gradient[:, core])
        result = (gradient - self._to_fringe(self._from_core(core_part))) / self._diagonal
        share = self._core.n_rows / self._n_rows
        result[:, core] = share * core_part - self._core_fit(self._from_fringe(result))
        return result

    def _support(self, rng: np.random.Generator) -> float:
        """The share of the fringe's extrapolated variance that the residuals bear out.

        The core's highest frequencies make up for what lies beyond them, so their decay is too
        slow to extrapolate as it is. The residual's energy in the fringe is placed between that of
        targets drawn from the prior without the fringe, and with it.
        """
        backend, core = self._backend, self._core

        def draw(size: int) -> Array:
            return backend.asarray(rng.standard_normal((_PROBES, size)))

        without = self._from_core(draw(self._n_core)) + draw(len(core.y)) / core.weights**0.5
        with_fringe = without + self._from_fringe(draw(len(self._fringe_scale)))
        targets = backend.xp.concatenate([core.y[None], without, with_fringe])
        residuals = targets - self._from_core(self._core_fit(targets))
        noises = backend.to_host((core.weights * residuals * targets).sum(axis=1)) / core.n_rows
        energies = backend.to_host((self._to_fringe(residuals) ** 2).sum(axis=1))
        energies /= np.maximum(noises, 1e-30)
        seen, (low, high) = energies[0], energies[1:].reshape(2, _PROBES).mean(axis=1)
        # Where the two are hard to tell apart, the fringe is harmless and keeps its variance.
        doubt = min(0.3 * low, 3 * math.sqrt(low)) + 1e-30
        return float(np.clip((2 * (seen - low) + doubt) / (max(high - low, 0) + doubt), 1e-2, 1))

    def _solve_core(self, gradient: Array) -> Array:
        return cholesky_solve(self._factor, gradient, self._backend)

    def _core_fit(self, values: Array) -> Array:
        sums = self._core.engine.pull_back(None, values, self._core.weights)
        return self._solve_core(self._core_scale * sums)

    def _from_core(self, z: Array) -> Array:
        return self._core.engine.forward(self._core_scale * z)

    def _from_fringe(self, z: Array) -> Array:
        return self.operator.forward(self._fringe_scale * z)

    def _to_fringe(self, values: Array) -> Array:
        return self._fringe_scale * self.operator.pull_back(None, values, self._core.weights)


def _choose_fringe(
    fit: Fit, space: Space, n_rows: float, budget: int
) -> tuple[dict[Term, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Its indices by term; and, end to end, each coefficient's scale, share and efficiency."""
    least = math.log(_LEAST_RATIO_OF_MANY_ROWS if n_rows > 4 * fit.core.n_rows else _LEAST_RATIO)
    log_noise, offers, gains = fit.posterior.log_noise, {}, {}
    for term, prior in fit.priors.items():
        offer = space.offer(term, prior, far=True)
        both = enclosing_terms({term: offer.indices}, {term: prior.indices})
        wanted, held = (columns_in(both, {term: own})[1:] for own in (offer.indices, prior.indices))
        offers[term] = offer.take(~np.isin(wanted, held))
        gain = offers[term].log_ratios(math.log(n_rows) - log_noise, prior.efficiency)
        if gain.max(initial=-np.inf) >= least:
            gains[term] = gain
    chosen = {
        u: offers[u].take(mask) for u, mask in most_useful(gains, max(0, budget), least).items()
    }
    parts = [
        (np.exp((logs - log_noise) / 2), shares, np.full(len(logs), fit.priors[term].efficiency))
        for term, (_, logs, shares) in chosen.items()
    ]
    scale, shares, efficiency = np.concatenate([np.zeros((3, 0)), *parts], axis=1)
    return {term: offer.indices for term, offer in chosen.items()}, scale, shares, efficiency
