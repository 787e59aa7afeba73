"""Effects that are hard to find: faint, among many labels or columns, or sudden. And one row's
prediction. The flights need --data."""

import math
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import anova_gpu as ag
from bench.harness import Targets, options, seconds

TEST_ROWS = 20_000
Rows = tuple[Any, np.ndarray]  # with the noise-free target


def faint_pairs(rng: np.random.Generator, rows: int) -> Rows:
    waves = np.cos(np.pi * (X := rng.random((rows, 20))))
    return X, X[:, 0] + 0.016 * (waves[:, 1:-1] * waves[:, 2:]).sum(axis=1)


def many_labels(rng: np.random.Generator, rows: int) -> Rows:
    codes, x, names = rng.integers(0, 20_000, rows), rng.random(rows), np.arange(20_000).astype(str)
    X = pd.DataFrame({"x": x, "label": pd.Categorical.from_codes(codes, names)})
    return X, np.sin(6 * x) + rng.normal(size=20_000)[codes]


def pure_pair(rng: np.random.Generator, rows: int) -> Rows:
    X = rng.random((rows, 300))
    return X, X[:, 1] + 12 * (X[:, 7] - 0.5) * (X[:, 200] - 0.5)


def wide_friedman(rng: np.random.Generator, rows: int) -> Rows:
    return ag.datasets.friedman1(rows, 0, seed=int(rng.integers(2**31)), dimension=1000)


def steps(rng: np.random.Generator, rows: int) -> Rows:
    x = (X := rng.random((rows, 6))).T
    return X, 3 * (x[0] > 0.3) + 2 * (x[1] > 0.6) * (x[2] < 0.5) + np.floor(8 * x[3]) % 2


# Rows, noise, seeds, and the target for the worst seed's error.
CASES: dict[Callable[[np.random.Generator, int], Rows], tuple[int, float, int, float]] = {
    faint_pairs: (2_000_000, 1, 1, 0.012),
    many_labels: (500_000, 1, 1, 0.23),
    pure_pair: (5_000, 0.5, 4, 0.12),
    wide_friedman: (2_000, 1, 1, 0.35),
    steps: (20_000, 0.3, 4, 0.06),
}


def generated(device: str, targets: Targets) -> None:
    for generate, (rows, noise, n_seeds, target) in CASES.items():
        errors = []
        for rng in map(np.random.default_rng, range(n_seeds)):
            X, truth = generate(rng, rows + TEST_ROWS)
            y = truth[:rows] + noise * rng.normal(size=rows)
            model = ag.ANOVARegressor(device=device).fit(X[:rows], y)
            errors.append(np.sqrt(np.mean((model.predict(X[rows:]) - truth[rows:]) ** 2)))
        targets.at_most(f"{generate.__name__}: RMSE", max(errors), target)


def one_row(device: str, targets: Targets) -> None:
    X, y = ag.datasets.friedman1(5000, seed=0)
    for kind, rows in {"array": X, "data frame": pd.DataFrame(X).add_prefix("x")}.items():
        model = ag.ANOVARegressor(device=device).fit(rows, y)
        best = min(timeit.repeat(partial(model.predict, rows[:1]), number=50, repeat=20))
        targets.at_most(f"one row as {kind}, ms", best / 50 * 1e3, 1)


def flights(folder: Path, device: str, targets: Targets) -> None:
    from lightgbm import LGBMRegressor

    table = pd.read_parquet(folder / "large" / "flights.parquet")
    y, order = table.pop("arr_delay").to_numpy(), np.random.default_rng(0).permutation(len(table))
    train, test = np.split(order, [math.ceil(0.8 * len(y))])
    fewer = table.drop(columns=["tailnum", "flight"])
    fewer = fewer.astype(dict.fromkeys(["carrier", "origin", "dest"], "category"))
    peer, results = LGBMRegressor(n_estimators=1000, num_leaves=127, verbose=-1), []
    for model, X in ((ag.ANOVARegressor(device=device), table), (peer, fewer)):
        elapsed = seconds(partial(model.fit, X.iloc[train], y[train]), device)
        results.append((np.sqrt(np.mean((model.predict(X.iloc[test]) - y[test]) ** 2)), elapsed))
    for what, (ours, theirs), target in zip(
        ("RMSE", "seconds"), np.transpose(results), (1, 1.5), strict=True
    ):
        targets.at_most(
            f"flights: {what} {ours:.2f} over LightGBM's {theirs:.2f}", ours / theirs, target
        )


if __name__ == "__main__":
    arguments = options(__doc__, "generated", "one_row", "flights", needs_data=True)
    targets = Targets()
    for part in (generated, one_row):
        if part.__name__ in arguments.only:
            part(arguments.device, targets)
    if arguments.data and "flights" in arguments.only:
        flights(arguments.data, arguments.device, targets)
    targets.exit()
