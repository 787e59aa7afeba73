"""Friedman's three test functions, on the unit cube as in Potts and Schmischke's paper."""

from collections.abc import Callable
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import real_number, whole_number

__all__ = ["friedman1", "friedman2", "friedman3"]

Data = tuple[np.ndarray, np.ndarray]


def friedman1(
    rows: int = 200, noise: float = 1.0, seed: Any = None, *, dimension: int = 10
) -> Data:
    """10 sin(pi x0 x1) + 20 (x2 - 1/2)^2 + 10 x3 + 5 x4; the other variables have no effect.

    Args:
        rows: How many uniform nodes to draw.
        noise: The standard deviation of the Gaussian noise.
        seed: Whatever `numpy.random.default_rng` takes. It gives the same `X` at any noise.
        dimension: The number of variables, 5 or more.

    Returns:
        `X`, of the shape (rows, dimension); and `y`, of the shape (rows,).

    Examples:
        >>> X, y = ag.datasets.friedman1(100, seed=0)
        >>> X.shape
        (100, 10)
    """

    def function(x: np.ndarray) -> np.ndarray:
        return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]

    return _draw(function, whole_number("dimension", dimension, 5), rows, noise, seed)


def friedman2(rows: int = 200, noise: float = 125.0, seed: Any = None) -> Data:
    """The impedance of a series circuit, in four variables.

    Args:
        rows: How many uniform nodes to draw.
        noise: The standard deviation of the Gaussian noise.
        seed: Whatever `numpy.random.default_rng` takes. It gives the same `X` at any noise.

    Returns:
        `X`, of the shape (rows, 4); and `y`, of the shape (rows,).

    Examples:
        >>> X, y = ag.datasets.friedman2(100, seed=0)
        >>> X.shape
        (100, 4)
    """
    return _draw(lambda x: np.hypot(_reactance(x), 100 * x[0]), 4, rows, noise, seed)


def friedman3(rows: int = 200, noise: float = 0.1, seed: Any = None) -> Data:
    """The phase shift of the same circuit.

    Args:
        rows: How many uniform nodes to draw.
        noise: The standard deviation of the Gaussian noise.
        seed: Whatever `numpy.random.default_rng` takes. It gives the same `X` at any noise.

    Returns:
        `X`, of the shape (rows, 4); and `y`, of the shape (rows,).

    Examples:
        >>> X, y = ag.datasets.friedman3(100, seed=0)
        >>> X.shape
        (100, 4)
    """
    return _draw(lambda x: np.arctan2(_reactance(x), 100 * x[0]), 4, rows, noise, seed)


def _reactance(x: np.ndarray) -> np.ndarray:
    frequency = 520 * np.pi * x[1] + 40 * np.pi
    return frequency * x[2] - 1 / (frequency * (10 * x[3] + 1))


def _draw(
    function: Callable[[np.ndarray], np.ndarray], dimension: int, rows: int, noise: float, seed: Any
) -> Data:
    rng = np.random.default_rng(seed)
    noise = real_number("noise", noise)
    X = rng.random((whole_number("rows", rows, 1), dimension))
    return X, function(X.T) + noise * rng.standard_normal(rows)
