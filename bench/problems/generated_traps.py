"""Generated problems on which a model could be confident and wrong. Each gives one figure."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import anova_gpu as ag
from bench.harness import Targets

SEEDS, TEST_ROWS = range(12), 20_000
Rng = np.random.Generator


def _rows(rng: Rng) -> int:
    return round(500 * 10 ** rng.random())


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def far_corner(rng: Rng, device: str) -> float:
    X = rng.random((_rows(rng), rng.integers(10, 30)))
    y = X.sum(axis=1) + 0.03 * rng.normal(size=len(X))
    corner = np.full((1, X.shape[1]), 0.98)
    (mean,) = ag.ANOVARegressor(device=device).fit(X, y).predict(corner)
    return float(abs(mean - corner.sum()) / (corner.sum() - y.max()))


def beyond_range(rng: Rng, device: str) -> float:
    X = rng.uniform(0, 10, (_rows(rng), 2))
    y = 2 * X[:, 0] + np.sin(X[:, 1]) + rng.normal(size=len(X))
    model = ag.ANOVARegressor(extrapolate="linear", device=device).fit(X, y)
    return _rms(model.predict([[-3, np.pi], [13, np.pi]]) - [-6, 26]) / 6


def codes(rng: Rng, device: str) -> float:
    X, new = rng.uniform(0, 100, (_rows(rng), 3)), rng.uniform(0, 100, (TEST_ROWS, 3))
    is_code = rng.random(len(X)) < rng.uniform(0.05, 0.4)
    y = np.where(is_code, rng.normal(0, 2), X[:, 0] / 50) + 0.3 * rng.normal(size=len(X))
    X[is_code, 0] = rng.choice([-9, -1, 999])
    model = ag.ANOVARegressor(monotone={0: 1}, device=device)
    with_codes, without = (
        _rms(model.fit(X[rows], y[rows]).predict(new) - new[:, 0] / 50)
        for rows in (slice(None), ~is_code)
    )
    return with_codes / without


def nudged_weights(rng: Rng, device: str) -> float:
    cells = rng.integers(rng.integers(3, 8, 3), size=(10 * _rows(rng), 3))
    rows = pd.DataFrame(cells).assign(y=rng.random(len(cells)) < 0.1 + cells.sum(axis=1) / 25)
    table = rows.value_counts().reset_index()
    X, counts = table[[0, 1, 2]].to_numpy(), table["count"].to_numpy()
    model = ag.ANOVAClassifier(device=device)
    whole, nudged = (
        model.fit(X, table.y, weights).predict_proba(X)[:, 1]
        for weights in (counts, counts * rng.uniform(0.99, 1.01, len(counts)))
    )
    return _rms(nudged - whole) / whole.std()


def outliers(rng: Rng, device: str) -> float:
    """New rows would have other outliers, and so plain a model overfits next to nothing."""
    X = rng.random((_rows(rng), 3))
    y = 3 * X[:, 0] + rng.normal(size=len(X)) * np.where(rng.random(len(X)) < 0.03, 5, 0.2)
    model = ag.ANOVARegressor(device=device).fit(X, y)
    return abs(model.validation_score_ - model.score(X, y))


def idle_column(rng: Rng, device: str) -> float:
    X = rng.normal(size=(_rows(rng), 6))
    model = ag.ANOVARegressor(device=device).fit(X, X[:, 0] + rng.normal(size=len(X)))
    is_idle = np.arange(6) > 0
    usual, far = (model.predict(X[:100] + shift * is_idle, True)[1] for shift in (0, 30))
    return float(np.mean(far / usual))


def noisy_tails(rng: Rng, device: str) -> float:
    n_rows = _rows(rng)
    X = rng.normal(size=(n_rows + TEST_ROWS, 3))
    y = X[:, 1] + (0.2 + np.abs(X[:, 0])) * rng.normal(size=len(X))
    model = ag.ANOVARegressor(device=device).fit(X[:n_rows], y[:n_rows])
    tails = n_rows + np.flatnonzero(np.abs(X[n_rows:, 0]) > 2)
    low, high = model.predict_interval(X[tails])
    return float(np.mean((y[tails] < low) | (high < y[tails])))


def unknown_label(rng: Rng, device: str) -> float:
    shops = rng.integers(12, size=_rows(rng))
    y = rng.poisson((shops >= rng.integers(3, 9)) * rng.uniform(20, 200))
    X = pd.DataFrame({"shop": pd.Categorical(shops), "x": rng.random(len(y))})
    model = ag.ANOVARegressor(family="poisson", device=device).fit(X, y)
    low, high = model.predict_interval(X.assign(shop="new"))
    return float(np.mean((y < low) | (high < y)))


def trend(rng: Rng, device: str) -> float:
    n_rows = _rows(rng)
    X = pd.DataFrame({"day": np.arange(n_rows * 8 // 7)})
    y = rng.uniform(2, 20) * X.day.to_numpy() / n_rows + rng.normal(size=len(X))
    model = ag.ANOVARegressor(time_on="day", extrapolate="linear", device=device)
    return _rms(model.fit(X[:n_rows], y[:n_rows]).predict(X[n_rows:]) - y[n_rows:])


def strong_pair(rng: Rng, device: str) -> float:
    X = rng.uniform(-1, 1, (_rows(rng), 8))
    y = 3 * X[:, 0] * X[:, 1] + 0.3 * X[:, 2:].sum(axis=1) + 0.1 * rng.normal(size=len(X))
    model = ag.ANOVARegressor(max_terms=int(rng.integers(3, 7)), device=device).fit(X, y)
    return float((0, 1) not in model.term_importances_)


class Trap(NamedTuple):
    measure: Callable[[Rng, str], float]
    figure: str
    limit: float  # of its mean


TRAPS = {
    trap.measure.__name__: trap
    for trap in (
        Trap(far_corner, "error at a corner, over its distance from all targets", 0.05),
        Trap(beyond_range, "error beyond the range, over that of a flat curve", 0.15),
        Trap(codes, "error of a monotone curve, over that without the coded rows", 1.1),
        Trap(nudged_weights, "change by 1 % in the counts, over the chances' spread", 0.05),
        Trap(outliers, "distance of the stated R² from the score", 0.02),
        Trap(idle_column, "spread far out in idle columns, over the usual one", 1.05),
        Trap(noisy_tails, "share of the outer 5 % that 90 % intervals miss", 0.15),
        Trap(unknown_label, "share of unnamed shops' sales that they miss", 0.15),
        Trap(trend, "error of a forecast along a trend, over the noise", 1.1),
        Trap(strong_pair, "share of short models that lack the one strong pair", 0),
    )
}


def _measure(name: str, seed: int, device: str) -> float:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return TRAPS[name].measure(np.random.default_rng([seed, 2028]), device)


def judge_trap(name: str, device: str, targets: Targets) -> None:
    jobs = (delayed(_measure)(name, seed, device) for seed in SEEDS)
    figures, trap = Parallel(n_jobs=-1, batch_size=1)(jobs), TRAPS[name]
    targets.at_most(f"{name}: {trap.figure}, mean", float(np.mean(figures)), trap.limit)
    print(f"{name}: the same at worst: {max(figures):.3g}")
