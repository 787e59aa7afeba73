"""The window by which a NUFFT library interpolates, found by spreading single points with it.

Interpolating the wave exp(i t j) of the cells j at a place x gives exp(i t x) times the window's
*response* to t, up to the tolerance. Windows differ between libraries, versions and dimensions.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev

from anova_gpu.backends.protocol import Backend, NufftShape

WIDEST_WINDOW = 16  # cells, in FINUFFT and cuFINUFFT
SHORTEST_GRID = 2 * WIDEST_WINDOW  # that they accept
_PLACES = 8  # across a cell; their mean is free of the first seven aliases
_DEGREE = 30  # holds the response of the widest window to rounding


@lru_cache(64)
def window_response(
    backend: Backend, order: int, tolerance: float, precision: np.dtype
) -> Chebyshev:
    """Along one axis, as a function of the turn t from cell to cell, up to a quarter circle."""
    offsets = (np.arange(_PLACES) + 0.5) / _PLACES
    points = backend.asarray(2 * math.pi / SHORTEST_GRID * offsets, precision)
    call = NufftShape((SHORTEST_GRID,) * order, tolerance, precision, is_grid=True)
    plan = backend.nufft_plan(call, _PLACES)
    plan.set_points([points] * order)
    grids = plan.adjoint(backend.asarray(np.eye(_PLACES), np.result_type(precision, np.complex64)))
    weights = backend.to_host(grids).real.reshape(_PLACES, SHORTEST_GRID, -1).sum(2, dtype=float)
    # Each further axis has multiplied the weights by their own sum.
    weights /= weights.sum(axis=1, keepdims=True) ** (1 - 1 / order)
    distances = np.arange(SHORTEST_GRID) - SHORTEST_GRID / 2 - offsets[:, None]

    def response(turns: np.ndarray) -> np.ndarray:
        return np.cos(np.outer(turns, distances)) @ weights.ravel() / _PLACES

    return Chebyshev.interpolate(response, _DEGREE, [0, math.pi / 2])
