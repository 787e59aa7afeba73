"""The posterior spread of a prediction, to a stated accuracy, at a fraction of its exact cost.

Its square is |z|^2, for z = L^-1 scale b and the n basis functions b of the core at a row. After a
fixed pseudo-random rotation, the first r entries of z estimate that with the relative error

    sqrt(2 (1 - r / n) / r)

(Johnson and Lindenstrauss), and cost r n products instead of n^2 / 2. An interval's width has half
that error, times the share of the variance that is not noise. So each row takes more entries until
its own share allows it to stop, and all n are exact.
"""

import math
import threading
from functools import cached_property
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, Backend
from anova_gpu.model.evaluation import BasisFunctions
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.series.terms import Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.uncertainty.spreads import Uncertainty

# Saved models depend on these. Fewer first entries could miss a large share by bad luck, and so few
# products cost no more than the basis functions do.
_FIRST_ENTRIES, _FIRST_PRODUCTS = 24, 2**15
_LEAST_SINGLE_SIZE = 512  # a smaller core is quick enough in double precision
_SINGLE_ROUNDING = 1e-6  # of a basis function, with that of its angles
_HOST_VALUES = 2**20  # of the basis functions at a time; they stay in the last cache


class SketchedSpreads:
    """Ready for any nodes and threads. With the accuracy 0, it is exact."""

    def __init__(self, terms: Terms, bases: tuple[str, ...], uncertainty: Uncertainty) -> None:
        self._arguments, self._uncertainty = (terms, bases, uncertainty), uncertainty
        self._functions = BasisFunctions(terms, bases, uncertainty.columns)
        self._ranks = _ranks(len(uncertainty.columns), uncertainty.accuracy)
        self._matrices: dict[tuple[Backend, int], Array] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return SketchedSpreads, self._arguments  # no lock, and nothing on a device

    def __call__(self, nodes: Nodes, noises: Array | float) -> Array:
        """Give each node's spread. Its error is small beside that and the node's noise together."""
        backend, xp, unit = nodes.backend, nodes.backend.xp, self._uncertainty.unit
        n_values = _HOST_VALUES if backend is CPU else backend.batch_values()
        floors, done = (xp.zeros(len(nodes)) + noises / unit) ** 2, 0
        squares = xp.empty(len(nodes))
        step = n_values // self._functions.size + 1
        for block in self._functions.blocks(nodes.astype(self._precision), step):
            span = slice(done, done := done + block.shape[1])
            squares[span] = self._squares(block, floors[span], backend)
        return xp.sqrt(squares) * unit

    def _squares(self, block: Array, floors: Array, backend: Backend) -> Array:
        xp, size = backend.xp, len(block)
        rows, sums, squares = xp.arange(block.shape[1]), 0, xp.empty(block.shape[1])
        for stage, rank in enumerate(self._ranks):
            sums = sums + backend.squared_lengths(self._matrix(backend, stage), block, rows)
            squares[rows] = estimates = sums * (size / rank)
            if stage == len(self._ranks) - 1:
                break
            allowed = self._uncertainty.accuracy * (estimates + floors)
            kept = xp.flatnonzero(estimates * _error(rank, size) > allowed)
            if not len(kept):
                break
            rows, sums, floors = rows[kept], sums[kept], floors[kept]
        return squares

    @cached_property
    def _precision(self) -> type:
        """Single precision is twice as fast, and serves unless large entries must cancel."""
        uncertainty = self._uncertainty
        if not uncertainty.accuracy or self._functions.size < _LEAST_SINGLE_SIZE:
            return np.float64
        first = self._host_matrix(0)
        rounding = _SINGLE_ROUNDING * np.linalg.norm(first) * math.sqrt(len(first.T) / len(first))
        # No row is surer than the constant would be, were all else known.
        least = max(uncertainty.noise, uncertainty.scale[0] / uncertainty.lower_triangle[0])
        is_harmless = rounding * uncertainty.unit < uncertainty.accuracy * least
        return np.float32 if is_harmless else np.float64

    def _matrix(self, backend: Backend, stage: int) -> Array:
        with self._lock:
            if (backend, stage) not in self._matrices:
                matrix: Array = np.ascontiguousarray(self._host_matrix(stage), self._precision)
                self._matrices[backend, stage] = backend.asarray(matrix)
        return self._matrices[backend, stage]

    def _host_matrix(self, stage: int) -> np.ndarray:
        """Give what turns the basis functions into the entries of this stage."""
        uncertainty = self._uncertainty
        numbers = np.arange([0, *self._ranks][stage], self._ranks[stage])
        rotation = _rotation(len(uncertainty.columns), numbers)
        solved = CPU.solve_triangular(uncertainty.factor(CPU), rotation.T, adjoint=True)
        return solved.T * (uncertainty.scale / uncertainty.unit)


def _error(rank: int, size: int) -> float:
    """Give the relative standard error of a spread, from so many entries."""
    return math.sqrt((1 - rank / size) / (2 * rank))


def _ranks(size: int, accuracy: float) -> list[int]:
    """List the numbers of entries by stage. They double, until any row may stop."""
    enough = math.ceil(size / (1 + 2 * size * accuracy**2))
    ranks = [min(size, max(_FIRST_ENTRIES, _FIRST_PRODUCTS // size)) if accuracy else size]
    while ranks[-1] < enough:
        ranks.append(min(enough, 2 * ranks[-1]))
    return ranks


def _rotation(size: int, numbers: np.ndarray) -> np.ndarray:
    """Make some rows of an orthogonal matrix: cosines in a hashed order, with hashed signs."""
    places = np.arange(size)
    frequencies = np.argsort(row_hashes([places]), kind="stable")[numbers]
    signs = np.where(row_hashes([places, places]) < 2**63, 1, -1)
    cosines = np.cos(np.outer(frequencies + 0.5, places + 0.5) * (math.pi / size))
    return cosines * signs * math.sqrt(2 / size)
