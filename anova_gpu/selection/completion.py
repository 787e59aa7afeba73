"""From the core to the whole model: a fringe of fainter coefficients, and the solve on all rows.

Only the core's Gram matrix is ever formed. The fringe takes its variances from the learned
decay, so it reaches further the more rows there are, and it enters through products alone.
"""

import math
from dataclasses import dataclass

import numpy as np

from anova_gpu.backends import Array, move
from anova_gpu.selection.core import columns_in, enclosing_terms
from anova_gpu.selection.evidence import Fit
from anova_gpu.selection.prior import Variables, extrapolate, most_useful
from anova_gpu.solvers.cgls import cgls
from anova_gpu.solvers.monitor import Monitor
from anova_gpu.solvers.problem import Problem, Rows, SolverReport
from anova_gpu.solvers.shifted import cholesky_solve
from anova_gpu.terms import Terms
from anova_gpu.transform.operator import Operator

_LEAST_GAIN = math.log(0.02)
_PROBES = 3
_MAX_ITERATIONS = 200
# The solve ends when what is left to gain is below this share of the noise variance per row, or
# for many rows below this share of the model's own sampling error.
_NOISE_SHARE, _SAMPLING_SHARE = 1e-3, 0.25


@dataclass(frozen=True)
class Blueprint:
    """Vectors run over all coefficients of `terms`; those with `scale` 0 stay 0."""

    terms: Terms
    scale: np.ndarray
    core_columns: np.ndarray
    efficiency: np.ndarray


def add_fringe(
    fit: Fit, variables: Variables, n_rows: float, budget: int, box_budget: int
) -> Blueprint:
    """At most `budget` coefficients in all, within bandwidths that hold at most `box_budget`."""
    core, log_noise = fit.core.indices, fit.posterior.log_noise
    pools = extrapolate(fit.priors, variables, far=True)
    everything = enclosing_terms(core, {term: pool for term, (pool, _) in pools.items()})
    taken = columns_in(everything, core)
    for term, (pool, logs) in pools.items():
        is_new = ~np.isin(columns_in(everything, {term: pool})[1:], taken)
        pools[term] = pool[is_new], logs[is_new] - log_noise
    gains = {
        u: logs + math.log(n_rows * fit.priors[u].efficiency) for u, (_, logs) in pools.items()
    }
    gains = {term: gain for term, gain in gains.items() if gain.max(initial=-np.inf) >= _LEAST_GAIN}

    count = max(0, budget - len(taken))
    while True:
        masks = most_useful(gains, count, _LEAST_GAIN)
        fringe = {term: pools[term][0][mask] for term, mask in masks.items()}
        terms = enclosing_terms(core, fringe)
        if terms.size <= box_budget or not fringe:
            break
        count = int(0.8 * sum(map(len, fringe.values())))

    scale, efficiency, core_columns = (
        np.zeros(terms.size),
        np.ones(terms.size),
        columns_in(terms, core),
    )
    scale[core_columns] = fit.posterior.scale
    for term, mask in masks.items():
        columns = columns_in(terms, {term: fringe[term]})[1:]
        scale[columns], efficiency[columns] = (
            np.exp(pools[term][1][mask] / 2),
            fit.priors[term].efficiency,
        )
    return Blueprint(terms, scale, core_columns, efficiency)


class Completion:
    """Works on the sample's device; only the solver's vectors may lie elsewhere."""

    def __init__(self, fit: Fit, blueprint: Blueprint, seed: int) -> None:
        self._fit, self._core, self._blueprint = fit, fit.core, blueprint
        self._backend = backend = fit.core.backend
        self.operator = Operator(fit.core.nodes, blueprint.terms)
        self._columns = backend.asarray(blueprint.core_columns)
        self._core_scale = backend.asarray(fit.posterior.scale)
        fringe_scale = blueprint.scale.copy()
        fringe_scale[blueprint.core_columns] = 0
        self._fringe_scale = backend.asarray(fringe_scale)
        self._has_fringe = bool(fringe_scale.any())
        if self._has_fringe:
            self._fringe_scale *= math.sqrt(self._support(np.random.default_rng(seed)))

    def solve(self, rows: Rows, n_rows: float, monitor: Monitor) -> tuple[np.ndarray, SolverReport]:
        """The coefficients for all rows, which are worth `n_rows`, starting from the sample's."""
        backend, posterior = self._backend, self._fit.posterior
        scale, start = self._fringe_scale.copy(), backend.xp.zeros((1, rows.size))
        scale[self._columns], start[:, self._columns] = (
            self._core_scale,
            backend.asarray(posterior.z),
        )
        diagonal = 1 + self._fringe_scale**2 * backend.asarray(self._blueprint.efficiency * n_rows)
        share = self._core.n_rows / n_rows

        def precondition(gradient: Array) -> Array:
            return move(self._eliminate(move(gradient, backend), diagonal, share), rows.backend)

        freedom = sum(self._fit.freedom.values())
        enough = max(0.5, min(_NOISE_SHARE * n_rows, _SAMPLING_SHARE * freedom))
        solution = cgls(
            Problem(rows, move(scale, rows.backend)), np.ones(1), 1.0, _MAX_ITERATIONS, monitor,
            precondition, start=move(start, rows.backend),
            start_energy=enough * math.exp(posterior.log_noise), restarts=0,
        )  # fmt: skip
        z = rows.backend.to_host(solution.coefficients[0, 0])
        return z * backend.to_host(scale), solution.reports[0]

    def _eliminate(self, gradient: Array, diagonal: Array, share: float) -> Array:
        """Block elimination of the sample's system, with a diagonal as the Schur complement."""
        core_part = self._solve_core(gradient[:, self._columns])
        result = self._backend.xp.zeros(gradient.shape)
        if self._has_fringe:
            result = (gradient - self._to_fringe(self._from_core(core_part))) / diagonal
            result[:, self._columns] = 0
        result[:, self._columns] = share * core_part - self._core_fit(self._from_fringe(result))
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

        without = self._from_core(draw(len(core.gram))) + draw(len(core.y)) / core.weights**0.5
        with_fringe = without + self._from_fringe(draw(len(self._fringe_scale)))
        targets = backend.xp.concatenate([core.y[None], without, with_fringe])
        residuals = targets - self._from_core(self._core_fit(targets))
        noises = backend.to_host((core.weights * residuals * targets).sum(axis=1)) / core.n_rows
        energies = backend.to_host((self._to_fringe(residuals) ** 2).sum(axis=1)) / np.maximum(
            noises, 1e-30
        )
        seen, low, high = (
            energies[0],
            energies[1 : 1 + _PROBES].mean(),
            energies[1 + _PROBES :].mean(),
        )
        # Where the two are hard to tell apart, the fringe is harmless and keeps its variance.
        doubt = min(0.3 * low, 3 * math.sqrt(low)) + 1e-30
        return float(np.clip((2 * (seen - low) + doubt) / (max(high - low, 0) + doubt), 1e-2, 1))

    def _solve_core(self, gradient: Array) -> Array:
        return cholesky_solve(self._fit.posterior.factor, gradient, self._backend)

    def _core_fit(self, values: Array) -> Array:
        sums = self._core.engine.pull_back(None, values, self._core.weights)
        return self._solve_core(self._core_scale * sums)

    def _from_core(self, z: Array) -> Array:
        return self._core.engine.forward(self._core_scale * z)

    def _from_fringe(self, z: Array) -> Array:
        return self.operator.forward(self._fringe_scale * z)

    def _to_fringe(self, values: Array) -> Array:
        return self._fringe_scale * self.operator.pull_back(None, values, self._core.weights)
