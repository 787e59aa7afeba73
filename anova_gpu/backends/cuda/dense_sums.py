"""Direct sums of many vectors by dense blocks, which cuBLAS multiplies on the tensor cores."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.sums import CudaSums
from anova_gpu.backends.protocol import Array

_MOST_NODES = 2**16  # of a block; a longer sum in float32 would lose digits


class DenseSums:
    def __init__(
        self, cupy: Any, kernels: CudaSums, least_batch: Callable[[], int], room: Callable[[], int]
    ) -> None:
        """Fewer vectors than the `least_batch` go to the kernels; `room` gives the spare bytes."""
        self._cupy, self._kernels, self._least_batch, self._room = cupy, kernels, least_batch, room
        self.block = kernels.block

    def at(self, angles: Array) -> "DenseSums":
        return DenseSums(self._cupy, self._kernels.at(angles), self._least_batch, self._room)

    def forward(self, coefficients: Array) -> Array:
        if self._are_few(coefficients):
            return self._kernels.forward(coefficients)
        coefficients = coefficients.astype(self._kernels.dtype, copy=False)
        return self._cupy.concatenate([coefficients @ block for _, block in self._blocks()], axis=1)

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        given = values if coefficients is None else coefficients
        assert given is not None
        if self._are_few(given):
            return self._kernels.pull_back(coefficients, values, weights)
        dtype, sums = self._kernels.dtype, self._cupy.zeros((len(given), self._kernels.size))
        for nodes, block in self._blocks():
            total = 0 if coefficients is None else coefficients.astype(dtype, copy=False) @ block
            total = total if values is None else total + values[:, nodes]
            total = total if weights is None else total * weights[nodes]
            sums += self._cupy.ascontiguousarray(total, dtype) @ block.T
        return sums

    def _are_few(self, batch: Array) -> bool:
        return len(batch) == 1 or len(batch) < self._least_batch()

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        kernels = self._kernels
        step = int(
            np.clip(self._room() // (2 * kernels.size * kernels.dtype.itemsize), 1, _MOST_NODES)
        )
        for start in range(0, kernels.n_nodes, step):
            stop = min(start + step, kernels.n_nodes)
            yield slice(start, stop), kernels.block(start, stop)
