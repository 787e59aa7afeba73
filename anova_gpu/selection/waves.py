"""A variable's first few waves, made orthonormal under its own distribution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.backends import Array, Backend, download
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
    variables: Sequence[Variable],
    angles: Array,
    weights: Array,
    counts: Sequence[int],
    backend: Backend,
) -> list[Waves]:
    """Of each variable, so many."""
    shares, moments = (weights / weights.sum()).astype(np.float32), []
    for index, (variable, count) in enumerate(zip(variables, counts, strict=True)):
        waves = _plain(variable.part, _margin(variable), angles[index], count, backend)
        # The model's own first basis function, which knows of no margin, comes last.
        waves = backend.xp.concatenate([waves, _plain(VALUE, 0, angles[index], 1, backend)])
        means = (waves * shares).sum(axis=1, keepdims=True)
        waves -= means
        moments += [means, backend.products(waves * shares, waves)]
    found = download(backend, *moments) if moments else []
    both = zip(variables, found[::2], found[1::2], strict=True)
    return [_whitened(*own, least_variance=1 / len(shares)) for own in both]


def _whitened(
    variable: Variable, means: np.ndarray, moments: np.ndarray, least_variance: float
) -> Waves:
    covariance, count = moments[:-1, :-1], len(moments) - 1
    if variable.part == LABEL:  # rare levels keep their small size, as in the model
        variance = max(float(covariance.diagonal().max()), least_variance)
        whitening = np.eye(count) / math.sqrt(variance)
    else:
        whitening = linalg.inv(np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(count)))
        variance = float(moments[-1, -1] if _margin(variable) else np.trace(covariance) / count)
        variance = max(variance, _LEAST_VARIANCE)
    return Waves(
        variable.part, _margin(variable), means[:-1].astype(np.float32), whitening, variance
    )


def _margin(variable: Variable) -> float:
    return variable.positions[0] if variable.is_ordered and variable.part == VALUE else 0.0


def _plain(part: str, margin: float, angles: Array, count: int, backend: Backend) -> Array:
    steps, xp = np.arange(count, dtype=np.float32)[:, None], backend.xp
    angles = ((angles - math.pi * margin) / (1 - 2 * margin)).astype(np.float32)[None]
    if part == LABEL:
        return (angles == backend.asarray(steps)).astype(np.float32)
    if part == CYCLE:
        delays = backend.asarray(steps % 2 * np.float32(math.pi / 2))
        return xp.cos(backend.asarray(steps // 2 + 1) * angles - delays)
    return xp.cos(backend.asarray(steps + 1) * angles) * np.float32(math.sqrt(2))
