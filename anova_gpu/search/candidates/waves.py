"""A variable's first few waves, made orthonormal under its own distribution."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.backends import Array, download
from anova_gpu.features.encoder import LABEL, VALUE, Variable
from anova_gpu.series.column_maps import WaveMix
from anova_gpu.transform.nodes import Nodes

_LEAST_VARIANCE = 0.02  # of a wave over the rows; what is flatter is not blown up to full size


class Waves(NamedTuple):
    """Host data from which any worker makes a variable's waves at its own rows."""

    mix: WaveMix
    first_variance: float  # over the rows, of the model's own first basis function


def orthonormalise(
    variables: Sequence[Variable], nodes: Nodes, weights: Array, counts: Sequence[int]
) -> list[Waves]:
    """Make so many waves of each variable, orthonormal over these rows."""
    backend, shares = nodes.backend, (weights / weights.sum()).astype(np.float32)
    found = []
    for group in _groups(counts, backend.stream_values // len(nodes)):
        mixes = [mix for v in group for mix in _plain_waves(v, variables[v], counts[v])]
        waves = backend.columns.waves(nodes.angles, range(len(nodes)), mixes)
        means = (waves * shares).sum(axis=1, keepdims=True)
        waves -= means
        means, moments = download(backend, means[:, 0], backend.products(waves * shares, waves))
        done = 0
        for mix in mixes[::2]:
            span = slice(done, done := done + len(mix.offsets) + 1)
            variable = variables[mix.variable]
            found.append(_whiten(variable, mix, means[span], moments[span, span], len(nodes)))
    return found


def _groups(counts: Sequence[int], most_waves: int) -> Iterator[list[int]]:
    """Group the variables that share a matrix product, of which only diagonal blocks are used."""
    group, n_waves = list[int](), 0
    for variable, count in enumerate(counts):
        if group and n_waves + count > most_waves:
            yield group
            group, n_waves = [], 0
        group.append(variable)
        n_waves += count
    if group:
        yield group


def _plain_waves(index: int, variable: Variable, count: int) -> tuple[WaveMix, WaveMix]:
    """Give a variable's waves within its margins, and the model's first, which has no margin."""
    margin = variable.positions[0] if variable.is_ordered and variable.part == VALUE else 0.0
    origin, stretch = math.pi * margin, 1 / (1 - 2 * margin)
    inside = WaveMix(index, variable.basis, origin, stretch, np.eye(count), np.zeros(count))
    return inside, WaveMix(index, "cos", 0.0, 1.0, np.eye(1), np.zeros(1))


def _whiten(
    variable: Variable, plain: WaveMix, means: np.ndarray, moments: np.ndarray, n_rows: int
) -> Waves:
    covariance, count = moments[:-1, :-1], len(moments) - 1
    if variable.part == LABEL:  # rare levels keep their small size, as in the model
        variance = max(float(covariance.diagonal().max()), 1 / n_rows)
        whitening = np.eye(count) / math.sqrt(variance)
    else:
        whitening = linalg.inv(np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(count)))
        variance = float(moments[-1, -1] if plain.origin else np.trace(covariance) / count)
        variance = max(variance, _LEAST_VARIANCE)
    return Waves(plain._replace(matrix=whitening, offsets=whitening @ means[:-1]), variance)
