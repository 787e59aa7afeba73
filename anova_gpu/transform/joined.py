"""Matrices side by side as one."""

from collections.abc import Sequence

import numpy as np

from anova_gpu.backends import Array, Backend
from anova_gpu.backends.protocol import Sums


class JoinedSums:
    """Each part comes with the places of its columns. A single part keeps its one-pass product."""

    def __init__(
        self, parts: Sequence[tuple[np.ndarray, Sums]], size: int, backend: Backend
    ) -> None:
        self._parts = [(backend.asarray(places), sums) for places, sums in parts]
        self._size, self._xp = size, backend.xp
        self._is_single = len(self._parts) == 1 and len(self._parts[0][0]) == size

    def forward(self, coefficients: Array) -> Array:
        if self._is_single:
            return self._parts[0][1].forward(coefficients)
        terms = (sums.forward(coefficients.take(places, axis=1)) for places, sums in self._parts)
        values = next(terms)
        for others in terms:
            values += others
        return values

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        if self._is_single:
            return self._parts[0][1].pull_back(coefficients, values, weights)
        total = values
        if coefficients is not None:
            total = self.forward(coefficients)
            total += 0 if values is None else values
        assert total is not None
        result = self._xp.zeros((len(total), self._size), np.result_type(total.dtype, np.float64))
        for places, sums in self._parts:
            result[:, places] += sums.pull_back(None, total, weights)
        return result
