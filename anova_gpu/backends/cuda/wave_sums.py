"""Sums of products of waves against a residual, as matrix products in cuBLAS."""

from typing import Any

import numpy as np

from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.protocol import Array

_SINGLE = np.dtype(np.float32)


def wave_sums(
    cupy: Any,
    kernels: Kernels,
    batch_values: int,
    waves: Array,
    left: Array,
    right: Array,
    score: Array,
    noise: Array,
) -> Array:
    waves, n_rows = cupy.ascontiguousarray(waves, _SINGLE), len(score)

    def moments(numbers: Array, *factors: Array | None) -> Array:
        order, count = numbers.shape
        out = cupy.empty((2, count, n_rows), _SINGLE)
        listed = cupy.ascontiguousarray(numbers, np.int64) if order else None
        arguments = waves, np.int64(n_rows), listed, np.int32(order), *factors, out[0], out[1]
        kernels.launch("wave_moments", _SINGLE, kernels.grid(count, n_rows), *arguments)
        return out

    pulled = moments(right, *(cupy.ascontiguousarray(own, _SINGLE) for own in (score, noise)))
    sums = cupy.empty((2, left.shape[1], right.shape[1]), _SINGLE)
    step = max(1, batch_values // (2 * n_rows))
    for place in (slice(start, start + step) for start in range(0, left.shape[1], step)):
        products = moments(left[:, place], None, None)
        for power in range(2):
            cupy.dot(products[power], pulled[power].T, out=sums[power, place])
    return sums
