"""A variable's first few waves, made orthonormal under its own distribution."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.backends import Array, Backend
from anova_gpu.features.encoder import CYCLE, LABEL, VALUE, Variable

_LEAST_VARIANCE = 0.02  # of a wave over the rows; what is flatter is not blown up to full size


class Waves(NamedTuple):
    """Host data, from which any worker makes them at its own rows."""

    part: str
    margin: float
    means: np.ndarray
    whitening: np.ndarray  # lower triangular, so that the first waves need no later ones
    first_variance: float  # over the rows, of the model's own first basis function

    def at(self, angles: Array, count: int, backend: Backend) -> Array:
        """(count, rows) in float32, from one row of angles."""
        waves = _plain(self.part, self.margin, angles, count, backend)
        waves -= backend.asarray(self.means[:count])
        whitening = backend.asarray(self.whitening[:count, :count], np.float32)
        return backend.products(whitening, waves.T).astype(np.float32, order="C", copy=False)


def orthonormal(
    variable: Variable, angles: Array, weights: Array, count: int, backend: Backend
) -> Waves:
    shares = (weights / weights.sum()).astype(np.float32)
    has_margin = variable.is_ordered and variable.part == VALUE
    margin = variable.positions[0] if has_margin else 0.0
    waves = _plain(variable.part, margin, angles, count, backend)
    means = (waves * shares).sum(axis=1, keepdims=True)
    waves -= means
    covariance = backend.to_host(backend.products(waves * shares, waves))
    if variable.part == LABEL:  # rare levels keep their small size, as in the model
        variance = max(float(covariance.diagonal().max()), 1 / len(shares))
        whitening = np.eye(count) / math.sqrt(variance)
    else:
        whitening = linalg.inv(np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(count)))
        variance = float(np.trace(covariance)) / count
        if has_margin:
            first = math.sqrt(2) * backend.xp.cos(angles)
            variance = float((shares * first**2).sum()) - float((shares * first).sum()) ** 2
        variance = max(variance, _LEAST_VARIANCE)
    return Waves(variable.part, margin, backend.to_host(means), whitening, variance)


def _plain(part: str, margin: float, angles: Array, count: int, backend: Backend) -> Array:
    steps, xp = np.arange(count, dtype=np.float32)[:, None], backend.xp
    angles = ((angles - math.pi * margin) / (1 - 2 * margin)).astype(np.float32)[None]
    if part == LABEL:
        return (angles == backend.asarray(steps)).astype(np.float32)
    if part == CYCLE:
        delays = backend.asarray(steps % 2 * np.float32(math.pi / 2))
        return xp.cos(backend.asarray(steps // 2 + 1) * angles - delays)
    return xp.cos(backend.asarray(steps + 1) * angles) * np.float32(math.sqrt(2))
