"""Seeded regression problems with known truth, which mix the ways in which tables are awkward."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

TEST_ROWS = 2_000
MAX_ROWS, MAX_COLUMNS = 20_000, 1_000
_MAX_CELLS = 2_000_000
_KINDS = ("uniform", "normal", "skewed", "correlated", "discrete", "labels", "many labels")


@dataclass(frozen=True)
class Problem:
    about: str
    n_rows: int  # without the copies
    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray | None
    X_test: pd.DataFrame
    y_test: np.ndarray
    idle: np.ndarray  # by column: whether the target was made without it
    train: np.ndarray  # the numbers of the rows of `X`; the test rows follow the distinct ones
    signal: np.ndarray  # by that number: the target without its noise


def generate(seed: int) -> Problem:
    rng = np.random.default_rng([seed, 2026])
    n_rows = _log_uniform(rng, 16, MAX_ROWS)
    n_columns = min(_log_uniform(rng, 1, MAX_COLUMNS), _MAX_CELLS // n_rows)
    size, traits = n_rows + TEST_ROWS, []

    def has(trait: str, chance: float) -> bool:
        if found := rng.random() < chance:
            traits.append(trait)
        return found

    mixture = rng.dirichlet([1, 1, 0.7, 0.7, 0.5, 0.3, 0.2])
    kinds = rng.choice(_KINDS, n_columns, p=mixture)
    kinds[np.flatnonzero(np.char.endswith(kinds, "labels"))[12:]] = "uniform"
    factor = rng.standard_normal(size)
    columns, ranks = zip(*(_column(kind, factor, rng) for kind in kinds), strict=True)

    is_dense = has("dense", 0.15)
    active = rng.permutation(n_columns)[: n_columns if is_dense else rng.integers(1, 9)]
    shapes = ["linear"] if is_dense else rng.choice(["linear", "smooth", "kinked", "stepped"], 2)
    traits += sorted(set(map(str, shapes)))

    def effect(column: int) -> np.ndarray:
        return _standard(_shape(rng.choice(shapes), ranks[column], rng))

    signal = np.sum([rng.uniform(0.3, 1) * effect(column) for column in active], axis=0)
    if len(active) > 1 and has("interactions", 0.5):
        for _ in range(rng.integers(1, 4)):
            group = rng.permutation(active)[: rng.choice([2, 2, 3])]
            signal = signal + rng.uniform(0.4, 1.2) * math.prod(map(effect, group))
    explained = rng.choice([0, 0.2, 0.5, 0.8, 0.9, 0.97, 0.995, 1])
    noise = rng.standard_t(3, size) / 3**0.5 if has("heavy tails", 0.2) else rng.normal(size=size)
    y = explained**0.5 * _standard(signal) + (1 - explained) ** 0.5 * noise

    X = pd.DataFrame({f"x{i}": column for i, column in enumerate(columns)})
    if has("gaps", 0.2):
        X = X.mask(rng.random(X.shape) < rng.choice([0, 0, 0.01, 0.15], n_columns))
    train = np.arange(n_rows)
    if has("copies", 0.15):
        train = np.repeat(train, rng.integers(1, 4, n_rows))
    weights = None
    if has("weights", 0.2):
        laws = rng.lognormal(0, 1, len(train)), 0.5 ** (5 * train / n_rows), rng.random(len(train))
        weights = laws[rng.integers(3)] * 10.0 ** rng.integers(-6, 7)
    idle = ~np.isin(np.arange(n_columns), active)
    about = f"{n_rows} x {n_columns}, {len(active)} active, R² {explained:g}, {', '.join(traits)}"
    parts = X.iloc[train], y[train], weights, X[n_rows:], y[n_rows:], idle
    return Problem(about, n_rows, *parts, train, explained**0.5 * _standard(signal))


def _log_uniform(rng: np.random.Generator, low: int, high: int) -> int:
    return round(math.exp(rng.uniform(math.log(low), math.log(high))))


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def _column(kind: str, factor: np.ndarray, rng: np.random.Generator) -> tuple[object, np.ndarray]:
    """Its values, and the numbers in [0, 1] on which its effects depend."""
    normal = rng.standard_normal(len(factor))
    if kind == "correlated":
        normal = 0.8 * factor + 0.6 * normal
    rank = special.ndtr(normal)
    if kind == "discrete":
        count = rng.integers(2, 12)
        return np.floor(rank * count), (np.floor(rank * count) + 0.5) / count
    if kind.endswith("labels"):
        count = rng.integers(2, 9) if kind == "labels" else rng.integers(30, 300)
        codes = rng.zipf(1.3, len(factor)) % count
        return pd.Categorical([f"k{code}" for code in codes]), rng.random(count)[codes]
    if kind == "skewed":
        return np.exp(normal), rank
    return (rank, rank) if kind == "uniform" else (normal, np.clip(0.5 + normal / 6, 0, 1))


def _shape(shape: str, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    place = np.quantile(x, rng.uniform(0.2, 0.8))
    if shape == "smooth":
        return np.sin(rng.uniform(2, 9) * x + rng.uniform(0, 2 * np.pi))
    if shape == "kinked":
        return np.abs(x - place) + rng.uniform(-1, 1) * x
    return (x > place) * 1.0 if shape == "stepped" else x
