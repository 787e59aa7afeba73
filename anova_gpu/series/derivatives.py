"""The derivative of a series in one angle, as a series that any engine can sum.

With U_k Chebyshev's polynomials of the second kind, sin(k t) = sin(t) U_(k-1)(cos t), and
U_(k-1)(cos t) = 2 cos((k - 1) t) + 2 cos((k - 3) t) + ..., which ends in 2 cos(t) or in 1. So the
derivative of a cosine series is -sin(t) times another one. That of waves is waves again.
"""

import math
from types import ModuleType

import numpy as np


def cosine_slopes(coefficients: np.ndarray, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis, for sqrt(2) cos(k t) from k = 1. The derivative over sin(t) has these
    coefficients of the constant, and of one wave fewer."""
    frequencies = xp.arange(1, len(coefficients) + 1, dtype=coefficients.real.dtype)
    sums = -2.0 * frequencies.reshape(-1, *[1] * (coefficients.ndim - 1)) * coefficients
    for power in range(1, (len(sums) - 1).bit_length()):  # each round doubles the sums' reach
        sums[: -(2**power)] = sums[: -(2**power)] + sums[2**power :]
    return sums[0] / math.sqrt(2), sums[1:]


def wave_slopes(coefficients: np.ndarray) -> np.ndarray:
    """Along the first axis, for cos(t), sin(t), cos(2 t), ..."""
    padding = [(0, len(coefficients) % 2), *[(0, 0)] * (coefficients.ndim - 1)]
    paired = np.pad(coefficients, padding)
    frequencies = np.arange(1, len(paired) // 2 + 1).reshape(-1, *[1] * (paired.ndim - 1))
    slopes = np.empty_like(paired)
    slopes[0::2], slopes[1::2] = frequencies * paired[1::2], -frequencies * paired[0::2]
    return slopes
