"""The windows by which values on a grid are interpolated.

A wave exp(i k t) is the sum of its values at the `width` nearest grid points, each times a window
centred on t, over the window's response to k h, where h is the grid's step. What is left is
aliasing, which falls as exp(-pi width sqrt(1 - 1 / oversampling)). The window is Kaiser and
Bessel's, as one polynomial per grid point.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

# By precision. They fill vectors.
WIDTHS: dict[Any, tuple[int, ...]] = {
    np.dtype(np.float32): (4, 8),
    np.dtype(np.float64): (4, 8, 12, 16),
}
_OVERSAMPLINGS = (1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0)
_SHAPE_OFFSET = 0.8  # of Beatty, Nishimura and Pauly's shape parameter
_EDGE_ALLOWANCE = 3  # times the accuracy, for the highest frequency alone
_NODES, _NODE_WEIGHTS = legendre.leggauss(24)


class Window(NamedTuple):
    width: int
    oversampling: float  # grid points per half wave of the highest frequency

    @property
    def polynomials(self) -> np.ndarray:
        """(width + 2, width), highest power first, in z from -1 to 1 across a cell."""
        return _polynomials(self)

    def response(self, turns: np.ndarray) -> np.ndarray:
        """To waves that turn by these angles from one grid point to the next."""
        weights, distances = _weights(self), _distances(self.width, _NODES)
        by_place = np.exp(1j * np.outer(turns, distances[0])) @ (weights * _NODE_WEIGHTS / 2).T
        return (by_place * np.exp(-1j * np.outer(turns, np.arange(self.width)))).sum(axis=1).real


@cache
def choose_window(width: int, order: int, accuracy: float, precision: np.dtype) -> Window | None:
    """The coarsest grid on which a term of this order has this relative error."""
    for window in (Window(width, oversampling) for oversampling in _OVERSAMPLINGS):
        aliasing, gain = _errors(window)
        rounding = np.finfo(precision).eps * gain**order
        if math.sqrt(order) * aliasing + rounding <= accuracy:
            return window
    return None


def _distances(width: int, z: np.ndarray) -> np.ndarray:
    """(width, places) from each grid point to each place in the cell."""
    return (z + 1) / 2 + (width // 2 - 1 - np.arange(width))[:, None]


@cache
def _polynomials(window: Window) -> np.ndarray:
    width, z = window.width, chebyshev.chebpts1(window.width + 2)
    shape = math.pi * math.sqrt((width * (1 - 0.5 / window.oversampling)) ** 2 - _SHAPE_OFFSET)
    values = np.i0(shape * np.sqrt(1 - (2 * _distances(width, z) / width) ** 2)) / np.i0(shape)
    series = chebyshev.chebfit(z, values.T, width + 1)
    powers = [np.append(own := chebyshev.cheb2poly(c), [0] * (len(c) - len(own))) for c in series.T]
    return np.ascontiguousarray(np.transpose(powers)[::-1])


def _weights(window: Window) -> np.ndarray:
    return polynomial.polyval(_NODES, window.polynomials[::-1])


@cache
def _errors(window: Window) -> tuple[float, float]:
    """The aliasing, and the factor by which a weak response magnifies rounding."""
    turns = np.linspace(0, math.pi / window.oversampling, 64)
    waves = np.exp(1j * turns[:, None, None] * _distances(window.width, _NODES))
    response = window.response(turns)
    misses = (waves * _weights(window)).sum(axis=1) / response[:, None] - 1
    squares = np.abs(misses) ** 2 @ _NODE_WEIGHTS / 2
    aliasing = math.sqrt(max(squares.mean(), squares.max() / _EDGE_ALLOWANCE**2))
    return aliasing, math.sqrt(np.mean((response[0] / response) ** 2))
