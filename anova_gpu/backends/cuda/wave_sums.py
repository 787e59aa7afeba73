"""Sums of products of waves against a residual, as matrix products in cuBLAS."""

from types import ModuleType

import numpy as np

from anova_gpu.backends.fusion import fused
from anova_gpu.backends.matrices import wave_products
from anova_gpu.backends.protocol import Array, Backend


def wave_sums(
    backend: Backend, waves: Array, left: Array, right: Array, score: Array, noise: Array
) -> Array:
    xp, n_left = backend.xp, left.shape[1]
    pulled, squares = _weighted(xp, waves.take(right, axis=0), score, noise)
    sums, step = xp.empty((2, n_left, len(right))), max(1, backend.batch_values() // len(score))
    for place in (slice(start, start + step) for start in range(0, n_left, step)):
        own = left[:, place]
        products = wave_products(waves, own) if len(own) else xp.ones((1, len(score)), np.float32)
        sums[0, place] = backend.products(products, pulled)
        products *= products
        sums[1, place] = backend.products(products, squares)
    return sums


@fused
def _weighted(xp: ModuleType, waves: Array, score: Array, noise: Array) -> tuple[Array, Array]:
    return waves * score, waves * waves * noise
