"""Functions that are harder than Friedman's, for any number of rows."""

import numpy as np


def hinges(rows: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Kinks along the axes and a diagonal, and a three-way product, on uniform inputs."""
    rng = np.random.default_rng(seed)
    x = (X := rng.random((rows, 10))).T
    y = 8 * np.abs(x[0] - 0.3) + 10 * np.maximum(x[1] - x[2], 0)
    y += 40 * np.abs(x[3] - 0.6) * (x[4] - 0.5) * np.sin(3 * x[5])
    return X, y + noise * rng.standard_normal(rows)


def bottleneck(rows: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The least of three inputs and a clipped product, on skewed and correlated inputs."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, 10))
    X[:, 1] = 0.6 * X[:, 0] + 0.8 * X[:, 1]
    X[:, 3] = np.exp(X[:, 3] / 2)
    x = X.T
    y = 3 * x[:3].min(axis=0) + 2 * np.clip(x[3] * x[4], -1, 2) * np.tanh(x[5]) + np.abs(x[6])
    return X, y + noise * rng.standard_normal(rows)
