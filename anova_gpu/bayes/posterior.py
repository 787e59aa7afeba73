"""The Gaussian posterior of a core's coefficients, by the factorisation of its Gram matrix G.

For a loss that is not quadratic, the core holds the least-squares problem of Newton's method at the
mode, and this is Laplace's approximation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, download
from anova_gpu.bayes.core import Core
from anova_gpu.boundary.deadline import check_time
from anova_gpu.transform.nodes import Nodes


class Posterior(NamedTuple):
    """The posterior of z, where c = scale z and scale^2 is the prior's variance over the noise."""

    scale: np.ndarray
    factor: Array  # Cholesky's, of I + scale G scale; its inverse is z's covariance over the noise
    z: np.ndarray
    log_noise: float  # of its variance
    misfit: float  # the minimum of |y - F c|^2 + |z|^2
    evidence: float  # -(rows log noise + misfit / noise) / 2 - log det factor
    rounding: float  # the relative error of a solve by the factor

    @property
    def noise(self) -> float:
        return math.exp(self.log_noise)

    def leverages(self, core: Core, nodes: Nodes, weights: np.ndarray, n_rows: int) -> np.ndarray:
        """Compute w x' C x for the first rows, where C is the covariance of c over the noise.

        x is a row of F, and w its weight.
        """
        backend, count = core.backend, min(n_rows, len(nodes))
        engine = core.engine_at(nodes.take(np.arange(count)).astype(core.wave_precision))
        block: Array = engine.block(0, count).astype(core.precision, copy=False)
        block *= backend.asarray(self.scale[:, None], core.precision)
        variances = (backend.solve_triangular(self.factor, block) ** 2).sum(axis=0)
        return backend.to_host(variances) * weights[:count]


def posterior_at(core: Core, scale: np.ndarray, log_noise: float) -> Posterior | None:
    """Factor the core under this prior; None if rounding has left the matrix indefinite."""
    return posterior_with_sums(core, scale, log_noise, lambda _: ())[0]


def posterior_with_sums(
    core: Core, scale: np.ndarray, log_noise: float, sums_of: Callable[[Array], Sequence[Array]]
) -> tuple[Posterior | None, list[np.ndarray]]:
    """Give `posterior_at`, and fetch some sums of its factor in the same wait for the device."""
    check_time()
    backend, (right_side, squares) = core.backend, core.target_sums
    factor, *solution = backend.solve_scaled(core.gram, scale, right_side, np.dtype(core.precision))
    fetched = download(backend, *solution, right_side, squares, *sums_of(factor))
    z, residual, correction, diagonal, failure, right_side, squares, *sums = fetched
    if failure.any():
        return None, []
    explained = np.sum(z * (scale * right_side) + (z + correction) * residual)
    misfit = max(float(squares - explained), 0.0)
    evidence = -(core.n_rows * log_noise + misfit / math.exp(log_noise)) / 2
    evidence -= float(np.log(diagonal).sum())
    rounding = math.sqrt(np.sum(correction**2) / (np.sum(z**2) or 1))
    return Posterior(scale, factor, z + correction, log_noise, misfit, evidence, rounding), sums


def definite_posterior(core: Core, scale: np.ndarray, log_noise: float) -> Posterior:
    """Factor the core, under a narrower prior if rounding leaves its matrix indefinite."""
    while (posterior := posterior_at(core, scale, log_noise)) is None:
        scale = scale / 2
    return posterior
