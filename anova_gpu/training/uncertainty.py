"""The noise level, and the posterior covariance of the core's coefficients."""

import math
from dataclasses import dataclass

import numpy as np

from anova_gpu.backends import Array, Backend
from anova_gpu.selection.core import Core
from anova_gpu.selection.evidence import Posterior

INTERVAL_90 = 1.645  # standard deviations on each side


@dataclass(frozen=True)
class Uncertainty:
    """The coefficients at `columns` have the covariance scale (L L^T)^-1 scale."""

    noise: float  # standard deviation
    columns: np.ndarray
    scale: np.ndarray
    lower_triangle: np.ndarray  # of L, row by row

    @classmethod
    def of(
        cls, noise: float, columns: np.ndarray, scale: np.ndarray, factor: np.ndarray
    ) -> "Uncertainty":
        # Single precision halves a model's size, and an error bar needs no more.
        return cls(noise, columns, scale, factor[np.tril_indices(len(factor))].astype(np.float32))

    def factor(self, backend: Backend) -> Array:
        factor = np.zeros((len(self.columns),) * 2, order="F")
        factor[np.tril_indices(len(factor))] = self.lower_triangle
        return backend.asarray(factor)

    def spread(self, block: Array, factor: Array, backend: Backend) -> Array:
        """The standard deviation of the inner product of the coefficients with each column."""
        whitened = backend.solve_triangular(
            factor, block * backend.asarray(self.scale[:, None] / self.unit)
        )
        return backend.xp.sqrt((whitened**2).sum(axis=0)) * self.unit

    @property
    def unit(self) -> float:
        """Keeps squares within range, whatever the target's scale."""
        return self.noise or 1.0


def noise_level(core: Core, posterior: Posterior, weights: np.ndarray) -> float:
    """The residuals' standard deviation, corrected for the degrees of freedom."""
    backend = core.backend
    fitted = core.engine.forward(backend.asarray((posterior.scale * posterior.z)[None]))[0]
    squares = float(weights @ backend.to_host(core.y - fitted) ** 2)
    freedom = len(core.gram) - float(backend.cholesky_inverse(posterior.factor).diagonal().sum())
    return math.sqrt(squares / max(core.n_rows - freedom, 1e-3 * core.n_rows))
