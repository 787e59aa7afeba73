"""Scores terms that are not in the model by the adjoint of the residual.

Each variable's first few waves are made orthonormal under its own distribution. Their products
are then nearly orthogonal to all lower-order terms, so that the residual's inner products with
them tell how much evidence a new term would add.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.backends import Array
from anova_gpu.features.encoder import CYCLE, LABEL, VALUE, Variable
from anova_gpu.selection.prior import Variables, log_frequencies
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

# Waves per axis, by the order of the candidate.
_SMOOTH_WAVES = (8, 6, 3, 2, 2, 1)
_STEPPED_WAVES = (8, 8, 5, 3, 2, 2)
_CONTRASTS = (32, 24, 8, 4, 2, 2)
_FEW_LEVELS = 12
# Priors that are tried: signal-to-noise ratios of the first coefficient, and slopes.
_TRIALS = np.array(list(itertools.product((1, 4, 16, 64, 256, 2048, 16384), (1, 3))), np.float32)
_FIRST_SLOPES = {1: 2.0, 3: 3.2}  # with which a term starts, by the slope of its best trial
_LEAST_VARIANCE = 0.02  # of a wave over the rows; what is flatter is not blown up to full size
_MOST_EXPLAINED = 0.95  # of the residual, since the waves are only nearly orthogonal
_BATCH_VALUES = 2**22


class Candidate(NamedTuple):
    gain: float
    level: float
    slope: float


class Scorer:
    def __init__(self, nodes: Nodes, weights: Array, variables: Variables) -> None:
        self._backend, self._weights, self._variables = nodes.backend, weights, variables
        self.waves, self._first_variances = [], []
        for index, variable in enumerate(variables):
            waves, variance = self._orthonormal(nodes.angles[index : index + 1], variable)
            self.waves.append(waves)
            self._first_variances.append(variance)

    def __call__(
        self, parents: Sequence[Term], added: Sequence[int], residuals: Array
    ) -> dict[Term, Candidate]:
        """Each of `parents`, all of one order, with each of the `added` variables."""
        backend, order = self._backend, len(parents[0]) + 1
        n_rows, spread = float(self._weights.sum()), self._mean(residuals**2)
        if spread == 0:
            return {}
        pull, noise = self.row_factors(residuals)
        right = backend.xp.concatenate([self._axis(v, order)[0] for v in added])
        right_logs = [self._axis(v, order)[1] for v in added]
        right_squares, starts = right * right, np.cumsum([0, *map(len, right_logs)])[:-1]
        right_variances = np.exp(-_TRIALS[:, 1:] * np.concatenate(right_logs)) * _TRIALS[:, :1]

        found = {}
        for batch, left in self._batches(parents, order):
            scores = backend.to_host(backend.products(left * pull, right))
            information = backend.to_host(backend.products(left * left * noise, right_squares))
            for parent, rows, logs in batch:
                variances = np.exp(-_TRIALS[:, 1:] * logs)[:, :, None] * right_variances[:, None]
                ratios = variances * information[rows]
                explained = scores[rows] ** 2 * variances / (1 + ratios)
                gains = np.add.reduceat((explained - np.log1p(ratios)).sum(axis=1), starts, axis=1)
                # What the first wave explains is no longer noise, which matters among few rows.
                first = np.minimum(explained[:, 0, starts] / n_rows, _MOST_EXPLAINED)
                gains = (gains - n_rows * (np.log1p(-first) + first)) / 2
                for variable, trial, gain in zip(
                    added, gains.argmax(axis=0), gains.max(axis=0), strict=True
                ):
                    if variable not in parent:
                        term = tuple(sorted((*parent, variable)))
                        ratio, slope = _TRIALS[trial].tolist()
                        size = math.prod(self._first_variances[v] for v in term)
                        level = math.log(ratio * spread / n_rows / size)
                        found[term] = Candidate(float(gain), level, _FIRST_SLOPES[slope])
        return found

    def row_factors(self, residuals: Array) -> tuple[Array, Array]:
        """Summed over the rows against a wave and its square, a score and that score's variance.

        The variance goes halfway to each row's own squared residual, so that a few large ones do
        not pass for a term.
        """
        n_rows, spread = float(self._weights.sum()), self._mean(residuals**2) or 1.0
        pull = self._weights * residuals / math.sqrt(spread * n_rows)
        noise = self._weights * (residuals**2 / spread + 1) / (2 * n_rows)
        return pull.astype(np.float32), noise.astype(np.float32)

    def _batches(
        self, parents: Sequence[Term], order: int
    ) -> Iterator[tuple[list[tuple[Term, slice, np.ndarray]], Array]]:
        """The parents' products of waves, stacked in batches of bounded size."""
        xp, n_nodes = self._backend.xp, len(self._weights)
        batch, blocks, used = [], [], 0
        for parent in parents:
            block, logs = xp.ones((1, n_nodes), np.float32), np.zeros(1, np.float32)
            for variable in parent:
                waves, own_logs = self._axis(variable, order)
                block = (block[:, None] * waves).reshape(-1, n_nodes)
                logs = np.add.outer(logs, own_logs).ravel()
            batch.append((parent, slice(used, used + len(logs)), logs))
            blocks.append(block)
            used += len(logs)
            if used * n_nodes >= _BATCH_VALUES or parent == parents[-1]:
                yield batch, xp.concatenate(blocks)
                batch, blocks, used = [], [], 0

    def _axis(self, index: int, order: int) -> tuple[Array, np.ndarray]:
        variable = self._variables[index]
        count = _wave_count(variable, order)
        return self.waves[index][:count], log_frequencies(variable, np.arange(count)).astype(
            np.float32
        )

    def _orthonormal(self, angles: Array, variable: Variable) -> tuple[Array, float]:
        """The waves, and the variance over the rows of the model's own first basis function."""
        backend, count = self._backend, _wave_count(variable, 1)
        first_variance = None
        if variable.is_ordered and variable.part == VALUE:
            first = math.sqrt(2) * backend.xp.cos(angles[0])
            first_variance = max(self._mean(first**2) - self._mean(first) ** 2, _LEAST_VARIANCE)
            margin = variable.positions[0]
            angles = (angles - math.pi * margin) / (1 - 2 * margin)
        xp, shares = backend.xp, (self._weights / self._weights.sum()).astype(np.float32)
        steps, angles = np.arange(count, dtype=np.float32)[:, None], angles.astype(np.float32)
        if variable.part == LABEL:
            waves = (angles == backend.asarray(steps)).astype(np.float32)
        elif variable.part == CYCLE:
            delays = backend.asarray(steps % 2 * np.float32(math.pi / 2))
            waves = xp.cos(backend.asarray(steps // 2 + 1) * angles - delays)
        else:
            waves = xp.cos(backend.asarray(steps + 1) * angles) * np.float32(math.sqrt(2))
        waves = waves - (waves * shares).sum(axis=1, keepdims=True)
        covariance = backend.to_host(backend.products(waves * shares, waves))
        if variable.part == LABEL:  # rare levels keep their small size, as in the model
            largest = max(float(covariance.diagonal().max()), 1 / len(shares))
            return (waves / math.sqrt(largest)).astype(np.float32, order="C"), largest
        whitening = linalg.inv(
            linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(count), lower=True)
        )
        whitened = backend.products(backend.asarray(whitening, np.float32), waves.T).astype(
            np.float32, order="C"
        )
        return whitened, first_variance or max(float(np.trace(covariance)) / count, _LEAST_VARIANCE)

    def _mean(self, values: Array) -> float:
        return float((self._weights * values).sum() / self._weights.sum())


def _wave_count(variable: Variable, order: int) -> int:
    if not variable.is_ordered:
        return min(variable.frequencies, _CONTRASTS[order - 1])
    counts = _STEPPED_WAVES if variable.frequencies < _FEW_LEVELS else _SMOOTH_WAVES
    return min(variable.frequencies, counts[order - 1])
