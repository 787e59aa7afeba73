"""Quantiles beside LightGBM's quantile models; and the coverage of bands and of totals.

The first part needs --data.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.metrics import mean_pinball_loss

import anova_gpu as ag
from bench.harness import Targets, options
from bench.problems.public_tables import Table, geometric_mean, tables_in

LEVELS = (0.05, 0.5, 0.95)
FAMILIES = ("gaussian", "poisson", "tweedie", "classes")
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "wave": lambda x: np.sin(5 * x),
    "kink": lambda x: 2 * np.abs(x - 0.4),
    "normal": lambda x: 0.7 * np.tanh(x),
    "skewed": lambda x: 0.6 * np.log1p(x),
}


def pinball_ratios(table: Table, device: str) -> list[float]:
    """Give our loss over LightGBM's at each level."""
    from lightgbm import LGBMRegressor

    losses = np.zeros((2, len(LEVELS)))
    for seed in table.seeds:
        X, y, X_test, y_test = table.rows(seed)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            ours = table.model(device=device).fit(X, y).predict_quantiles(X_test, LEVELS)
        X, X_test = (rows.set_axis(range(X.shape[1]), axis=1) for rows in (X, X_test))
        for number, level in enumerate(LEVELS):
            peer = LGBMRegressor(objective="quantile", alpha=level, n_jobs=1, verbose=-1)
            peer.set_params(n_estimators=400, learning_rate=0.05).fit(X, y)
            for side, found in enumerate((ours[:, number], peer.predict(X_test))):
                losses[side, number] += mean_pinball_loss(y_test, found, alpha=level)
    return list(losses[0] / losses[1])


def planted(family: str, n_rows: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    columns = *rng.random((2, n_rows)), rng.normal(size=n_rows), rng.lognormal(size=n_rows)
    X = pd.DataFrame(dict(zip(CURVES, columns, strict=True))).assign(idle=rng.random(n_rows))
    f = sum(curve(X[name].to_numpy()) for name, curve in CURVES.items()) - 1
    if family == "gaussian":
        return X, f + rng.normal(0, 0.7, n_rows)
    if family == "classes":
        return X, f + rng.logistic(size=n_rows) > 0
    if family == "poisson":
        return X, rng.poisson(np.exp(f))
    return X, rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2))


def coverages(family: str, seed: int, device: str) -> tuple[float, bool]:
    """Give the share of the curves' points in their 90 % bands; and if a total is in its own."""
    rng = np.random.default_rng(seed)
    X, y = planted(family, n_rows := (700, 2000, 6000)[seed % 3], rng)
    model: Any = ag.ANOVAClassifier() if family == "classes" else ag.ANOVARegressor(family=family)
    model.set_params(device=device).fit(X, y)
    inside = []
    for name, curve in CURVES.items():
        effect = model.effect(name)
        truth = curve(effect.at) - curve(X[name].to_numpy()).mean()
        inside.append(np.mean((effect.lower <= truth) & (truth <= effect.upper)))
    X, y = planted(family, 2 * n_rows, rng)
    totals = model.predict_draws(X, 100, random_state=seed, noise=True).sum(axis=0)
    low, high = np.quantile(totals, [0.05, 0.95], method="weibull")
    return float(np.mean(inside)), bool(low <= y.sum() <= high)


def judge_coverage(device: str, targets: Targets) -> None:
    for family in FAMILIES:
        found = Parallel(-1)(delayed(coverages)(family, seed, device) for seed in range(90))
        bands, totals = np.mean(found, axis=0)
        targets.at_least(f"{family}: points in their band", bands, 0.85)
        targets.at_most(f"{family}: points in their band", bands, 0.97)
        targets.at_least(f"{family}: totals in their interval", totals, 0.83)


def judge_quantiles(tables: list[Table], device: str, targets: Targets) -> None:
    ratios = Parallel(-1)(delayed(pinball_ratios)(table, device) for table in tables)
    for table, row in zip(tables, ratios, strict=True):
        print(f"{table.path.stem:<24}", *(f"{ratio:.2f}" for ratio in row))
    for level, column in zip(LEVELS, np.transpose(ratios), strict=True):
        targets.at_most(f"pinball loss at {level} over LightGBM's", geometric_mean(column), 0.95)


if __name__ == "__main__":
    arguments, targets = options(__doc__, "quantiles", "coverage", needs_data=True), Targets()
    if "quantiles" in arguments.only and arguments.data:
        regressions = [table for table in tables_in(arguments.data) if table.kind == "regression"]
        judge_quantiles(regressions, arguments.device, targets)
    if "coverage" in arguments.only:
        judge_coverage(arguments.device, targets)
    targets.exit()
