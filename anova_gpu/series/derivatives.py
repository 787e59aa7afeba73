"""The derivative of a series in one angle, as a series that any engine can sum.

With U_k Chebyshev's polynomials of the second kind, sin(k t) = sin(t) U_(k-1)(cos t), and
U_(k-1)(cos t) = 2 cos((k - 1) t) + 2 cos((k - 3) t) + ..., which ends in 2 cos(t) or in 1. So the
derivative of a cosine series is -sin(t) times another one. That of waves is waves again.
"""

import math

import numpy as np


def cosine_slopes(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis, for sqrt(2) cos(k t) from k = 1. The derivative over sin(t) has these
    coefficients of the constant, and of one wave fewer."""
    frequencies = np.arange(1, len(coefficients) + 1).reshape(-1, *[1] * (coefficients.ndim - 1))
    sums = -2.0 * frequencies * coefficients
    for parity in range(2):
        sums[parity::2] = np.cumsum(sums[parity::2][::-1], axis=0)[::-1]
    return sums[0] / math.sqrt(2), sums[1:]


def wave_slopes(coefficients: np.ndarray) -> np.ndarray:
    """Along the first axis, for cos(t), sin(t), cos(2 t), ..."""
    padding = [(0, len(coefficients) % 2), *[(0, 0)] * (coefficients.ndim - 1)]
    paired = np.pad(coefficients, padding)
    frequencies = np.arange(1, len(paired) // 2 + 1).reshape(-1, *[1] * (paired.ndim - 1))
    slopes = np.empty_like(paired)
    slopes[0::2], slopes[1::2] = frequencies * paired[1::2], -frequencies * paired[0::2]
    return slopes
