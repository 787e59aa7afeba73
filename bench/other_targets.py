"""Classes and counts beside boosting, and intervals for each row. All but `large` need --data.

The peers' losses are read from peers.txt in that folder. Only `times` fits them here, which takes
EBM about an hour; its times are cached.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from boosting_peers import CACHE, CatBoost
from harness import Targets, options, seconds
from joblib import Memory, Parallel, delayed
from real_data import ALL_TABLES, DataSet
from scipy.special import expit
from sklearn.metrics import log_loss, mean_poisson_deviance
from tables import geometric_mean
from threadpoolctl import threadpool_limits

import anova_gpu as ag

Fit = Callable[[pd.DataFrame, np.ndarray], Any]
MEMORY = Memory(CACHE, verbose=0)


def run(fit: Fit, path: Path) -> tuple[float, float]:
    """The test loss and the CPU seconds on one thread; means of three splits for a small set."""
    table = pd.read_csv(path, keep_default_na=False, na_values=[""])
    y, results = table.pop(table.columns[-1]).to_numpy(), []
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    for seed in range(3 if len(y) < 2000 else 1):
        train, test = DataSet(path.stem).split(len(y), seed)
        with threadpool_limits(1):
            start = time.process_time()
            model = fit(table.iloc[train], y[train])
            elapsed = time.process_time() - start
        if "exposure" in table:
            rates = model.predict(table.iloc[test].drop(columns="exposure"))
            results.append(
                (mean_poisson_deviance(y[test], rates * table.exposure.iloc[test]), elapsed)
            )
        else:
            results.append((log_loss(y[test], model.predict_proba(table.iloc[test])), elapsed))
    return tuple(np.mean(results, axis=0))


def fit_ours(device: str, X: pd.DataFrame, y: np.ndarray) -> Any:
    if "exposure" in X:
        return ag.ANOVARegressor(family="poisson", device=device).fit(X, y, exposure="exposure")
    return ag.ANOVAClassifier(device=device).fit(X, y)


def fit_ebm(X: pd.DataFrame, y: np.ndarray) -> Any:
    from interpret import glassbox

    if "exposure" not in X:
        return glassbox.ExplainableBoostingClassifier(n_jobs=1).fit(X, y)
    model = glassbox.ExplainableBoostingRegressor(objective="poisson_deviance", n_jobs=1)
    return model.fit(X.drop(columns="exposure"), y / X.exposure, X.exposure)


def fit_catboost(X: pd.DataFrame, y: np.ndarray) -> Any:
    (model := CatBoost("CatBoostClassifier")).fit(X, y)
    return model


def ours_on(path: Path, device: str) -> tuple[float, float]:
    X, y = ag.datasets.friedman1(3000, seed=0)
    ag.ANOVAClassifier(device=device).fit(X, y > 14)  # loads the compiled kernels
    return run(partial(fit_ours, device), path)


@MEMORY.cache
def peer_seconds(path: Path) -> float:
    return run(fit_catboost if path.parent.name == "multiclass" else fit_ebm, path)[1]


def tables(folder: Path, device: str, with_times: bool, targets: Targets) -> None:
    peers = pd.read_csv(folder / "peers.txt").query("folder != '.'")
    table = peers.pivot_table("loss", ["folder", "set"], "model")
    paths = [folder / kind / f"{name}.csv" for kind, name in table.index]
    in_parallel = Parallel(n_jobs=-1, batch_size=1)
    table[["ours", "seconds"]] = in_parallel(delayed(ours_on)(path, device) for path in paths)
    if with_times:
        table["peer seconds"] = in_parallel(map(delayed(peer_seconds), paths))
    print(table.round(4).to_string())
    for kind, peer, target in (
        ("binary", "ebm", 0.98),
        ("binary", "catboost", 1.02),
        ("multiclass", "xgboost", 1),
        ("counts", "ebm", 1),
    ):
        ratios = table.ours[kind] / table[peer][kind]
        targets.at_most(f"{kind}: loss over {peer}'s", geometric_mean(ratios), target)
        if (kind, peer) == ("binary", "ebm"):
            targets.at_most(f"the same on the worst set, {ratios.idxmax()}", ratios.max(), 1.08)
    for kind, target in (
        {"binary": 0.05, "counts": 0.05, "multiclass": 1}.items() if with_times else ()
    ):
        ratio = geometric_mean(table.seconds[kind] / table["peer seconds"][kind])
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
    arguments = options(__doc__, "tables", "times", "intervals", "large", needs_data=True)
    targets = Targets()
    if arguments.data and {"tables", "times"} & set(arguments.only):
        tables(arguments.data, arguments.device, "times" in arguments.only, targets)
    if arguments.data and "intervals" in arguments.only:
        intervals(arguments.data, arguments.device, targets)
    if "large" in arguments.only:
        large(arguments.device, targets)
    targets.exit()
