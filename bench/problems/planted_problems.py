"""For some rules of the search, a problem of the very kind that the rule is meant for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import anova_gpu as ag

TEST_ROWS = 4_000


class Planted(NamedTuple):
    X: np.ndarray  # the last `TEST_ROWS` are for the test
    means: np.ndarray
    y: np.ndarray
    family: str = "gaussian"


def _friedman(rng: np.random.Generator, rows: int, columns: int = 10) -> tuple[np.ndarray, ...]:
    seed = int(rng.integers(2**31))
    return ag.datasets.friedman1(rows + TEST_ROWS, 0, seed=seed, dimension=columns)


def _with_noise(rng: np.random.Generator, X: np.ndarray, means: np.ndarray) -> Planted:
    return Planted(X, means, means + rng.normal(size=len(X)))


def few_among_many_columns(rng: np.random.Generator) -> Planted:
    return _with_noise(rng, *_friedman(rng, 300, columns=400))


def many_faint_effects(rng: np.random.Generator) -> Planted:
    X = rng.random((300 + TEST_ROWS, 150))
    return _with_noise(rng, X, X @ rng.normal(size=150))


def effects_of_falling_size(rng: np.random.Generator) -> Planted:
    """Sobol's g function, from few exact runs."""
    X, damping = rng.random((100 + TEST_ROWS, 8)), np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    means = np.prod((np.abs(4 * X - 2) + damping) / (1 + damping), axis=1)
    return Planted(X, means, means)


def pure_pair(rng: np.random.Generator) -> Planted:
    X = rng.random((2_000 + TEST_ROWS, 200))
    return _with_noise(rng, X, 24 * (X[:, 107] - 0.5) * (X[:, 150] - 0.5))


def pairs_of_correlated_columns(rng: np.random.Generator) -> Planted:
    X = rng.normal(size=(1_000 + TEST_ROWS, 6)) + 2 * rng.normal(size=(1_000 + TEST_ROWS, 1))
    return _with_noise(rng, X, 4 * np.sin(X[:, :3] - X[:, 3:]).sum(axis=1))


def smooth_and_exact(rng: np.random.Generator) -> Planted:
    X, means = _friedman(rng, 400)
    return Planted(X, means, means)


def steps(rng: np.random.Generator) -> Planted:
    X = rng.random((2_000 + TEST_ROWS, 4))
    return _with_noise(rng, X, 9 * (X[:, 0] > 0.3) + 4 * (np.floor(8 * X[:, 1]) % 2))


def tariff(rng: np.random.Generator) -> Planted:
    codes = rng.integers(0, 300, 4_000 + TEST_ROWS)
    effects = 6 * rng.normal(size=300) * (rng.random(300) < 0.1)
    return _with_noise(rng, codes[:, None] * 1.0, codes / 50 + effects[codes])


def outliers(rng: np.random.Generator) -> Planted:
    X, means = _friedman(rng, 1_000)
    sizes = np.where(rng.random(len(X)) < 0.02, 20, 1)
    return Planted(X, means, means + sizes * rng.normal(size=len(X)))


def overdispersed_counts(rng: np.random.Generator) -> Planted:
    X, signal = _friedman(rng, 2_000)
    means = np.exp(signal / 5)
    return Planted(X, means, rng.poisson(rng.gamma(0.5, 2 * means)), "poisson")


BY_RULE: dict[str, Callable[[np.random.Generator], Planted]] = {
    "column_odds": few_among_many_columns,
    "pool": many_faint_effects,
    "promotions": effects_of_falling_size,
    "screening": pure_pair,
    "few_pairs": pairs_of_correlated_columns,
    "styles": smooth_and_exact,
    "jumps": steps,
    "point_values": tariff,
    "huber": outliers,
    "overdispersion": overdispersed_counts,
}
