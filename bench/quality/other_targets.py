"""The time for classes and counts beside boosting, and intervals for each row. All but `large` need
--data. The part `times` takes EBM about an hour; the peers' times are cached."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy.special import expit
from sklearn.metrics import log_loss

import anova_gpu as ag
from bench.harness import Targets, options, seconds
from bench.problems.boosting_peers import CACHE, CatBoost
from bench.problems.public_tables import Table, cpu_seconds, geometric_mean, tables_in
from bench.problems.real_data import ALL_TABLES

MEMORY = Memory(CACHE, verbose=0)
TIME_TARGETS = {"binary": 0.05, "counts": 0.05, "multiclass": 1}  # over EBM's; CatBoost's


def fit_ebm(X: pd.DataFrame, y: np.ndarray) -> Any:
    from interpret import glassbox

    if "exposure" not in X:
        return glassbox.ExplainableBoostingClassifier(n_jobs=1).fit(X, y)
    model = glassbox.ExplainableBoostingRegressor(objective="poisson_deviance", n_jobs=1)
    return model.fit(X.drop(columns="exposure"), y / X.exposure, X.exposure)


@MEMORY.cache
def peer_seconds(table: Table) -> float:
    fit = CatBoost("CatBoostClassifier").fit if table.kind == "multiclass" else fit_ebm
    return cpu_seconds(partial(fit, *table.rows(0)[:2]))


def time_ratio(table: Table, device: str) -> float:
    return table.measure(0, device=device).seconds / peer_seconds(table)


def times(folder: Path, device: str, targets: Targets) -> None:
    for kind, target in TIME_TARGETS.items():
        jobs = (delayed(time_ratio)(own, device) for own in tables_in(folder) if own.kind == kind)
        ratio = geometric_mean(Parallel(n_jobs=-1, batch_size=1)(jobs))
        targets.at_most(f"{kind}: fit time over the peer's", ratio, target)


def intervals_on(name: str, folder: Path, device: str) -> list[float]:
    """The rows; the coverage, and its least in a fifth by prediction; and the interval score over
    that of mean ± 1.645 std with one noise level for all rows."""
    (table, y), rows = ALL_TABLES[name].load(folder), []
    for seed in range(3 if len(y) < 2000 else 1):
        train, test = ALL_TABLES[name].split(len(y), seed)
        model, truth = ag.ANOVARegressor(device=device).fit(table.iloc[train], y[train]), y[test]
        ends = np.array(model.predict_interval(table.iloc[test]))
        model._model.noise_model = type(model._model.noise_model)()
        mean, std = model.predict(table.iloc[test], return_std=True)
        ours, plain = (
            np.mean(high - low + 20 * (np.maximum(low - truth, 0) + np.maximum(truth - high, 0)))
            for low, high in (ends, (mean - 1.645 * std, mean + 1.645 * std))
        )
        is_inside = (ends[0] <= truth) & (truth <= ends[1])
        fifths = np.array_split(is_inside[np.argsort(mean, kind="stable")], 5)
        rows.append([len(y), is_inside.mean(), min(map(np.mean, fifths)), ours / plain])
    return np.array(rows).mean(axis=0).tolist()


def intervals(folder: Path, device: str, targets: Targets) -> None:
    found = Parallel(n_jobs=-1, batch_size=1)(
        delayed(intervals_on)(name, folder, device) for name in ALL_TABLES
    )
    table = pd.DataFrame(found, list(ALL_TABLES), ["rows", "coverage", "fifth", "score"])
    print(table.round(3).to_string())
    for check, target in ((targets.at_least, 88), (targets.at_most, 92)):
        check("mean coverage, %", 100 * table.coverage.mean(), target)
    fifths = table.fifth[table.rows >= 5000]
    targets.at_least(f"the least in any fifth, of {fifths.idxmin()}, %", 100 * fifths.min(), 82)
    targets.at_most(
        "interval score over that with one noise level", geometric_mean(table.score), 0.85
    )


def large(device: str, targets: Targets) -> None:
    from xgboost import XGBClassifier

    X, signal = ag.datasets.friedman1(10_200_000, noise=0, seed=0)
    y, rows, results = np.random.default_rng(0).random(len(X)) < expit((signal - 16) / 2), 10**7, []
    ag.ANOVAClassifier(device=device).fit(X[:60_000], y[:60_000])  # loads the compiled kernels
    for model in (ag.ANOVAClassifier(device=device), XGBClassifier()):
        elapsed = seconds(partial(model.fit, X[:rows], y[:rows]), device)
        results.append((log_loss(y[rows:], model.predict_proba(X[rows:])), elapsed))
    for what, (ours, theirs) in zip(("log loss", "seconds"), np.transpose(results), strict=True):
        targets.at_most(
            f"1e7 rows: {what} {ours:.4g} over XGBoost's {theirs:.4g}", ours / theirs, 1
        )


if __name__ == "__main__":
    arguments = options(__doc__, "times", "intervals", "large", needs_data=True)
    targets = Targets()
    if arguments.data and "times" in arguments.only:
        times(arguments.data, arguments.device, targets)
    if arguments.data and "intervals" in arguments.only:
        intervals(arguments.data, arguments.device, targets)
    if "large" in arguments.only:
        large(arguments.device, targets)
    targets.exit()
