"""Searches in short sorted tables, without the mispredicted branches that NumPy's pay for."""

import numpy as np

from anova_gpu.backends.cpu.simd import kernel

_BLOCK = 256  # searches that advance together, so that none waits for its own last step


@kernel
def locate(values: np.ndarray, knots: np.ndarray, places: np.ndarray) -> None:
    """The last knot that is not above each value, or else the first."""
    for first in range(0, len(values), _BLOCK):
        own, found, size = (
            values[first : first + _BLOCK],
            places[first : first + _BLOCK],
            len(knots),
        )
        found[:] = 0
        while size > 1:
            half = size // 2
            for i in range(len(own)):
                found[i] += half * (knots[np.uintp(found[i] + half)] <= own[i])
            size -= half


@kernel
def interpolate(
    values: np.ndarray, knots: np.ndarray, heights: np.ndarray, out: np.ndarray
) -> None:
    places = np.empty(_BLOCK, np.int64)
    slopes = np.zeros(len(knots))
    for k in range(len(knots) - 1):
        slopes[k] = (heights[k + 1] - heights[k]) / (knots[k + 1] - knots[k])
    for first in range(0, len(values), _BLOCK):
        own = values[first : first + _BLOCK]
        locate(own, knots, places[: len(own)])
        for i in range(len(own)):
            at = np.uintp(places[i])
            beyond = min(own[i], knots[-1]) - knots[at]
            out[np.uintp(first + i)] = heights[at] + (slopes[at] * beyond if beyond > 0 else 0.0)
