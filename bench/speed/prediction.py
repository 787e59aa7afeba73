"""Predictions and intervals beside CatBoost's, and from several threads.

With --data it takes the public regressions, repeated to a million rows; all on one thread.
"""

import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import anova_gpu as ag
from anova_gpu.backends.cpu.threads import thread_count
from bench.harness import Targets, options, race, seconds
from bench.problems.boosting_peers import CatBoost
from bench.problems.kinked_functions import hinges
from bench.problems.public_tables import Table, geometric_mean, tables_in

ROWS, SINGLE_CALLS = 1_000_000, 100
REQUESTS, REQUEST_ROWS = 40, 20_000


def ratios_on(table: Table, device: str) -> dict[str, float]:
    """Our times over that of CatBoost's `predict`, which gets its table ready to use."""
    X, y, X_test, _ = table.rows(0)
    model, peer = table.model(device=device).fit(X, y), CatBoost()
    peer.fit(X, y)
    batch = X_test.iloc[np.arange(ROWS) % len(X_test)]
    with_std = partial(model.predict, return_std=True)
    jobs: list[Any] = [model.predict, with_std, model.predict_interval]
    peer_time = seconds(peer.prediction_of(batch), device, repeats=2)
    times = [seconds(partial(job, batch), device, repeats=2) for job in jobs]
    row = X_test.iloc[:1]
    singles: list[Any] = [peer.prediction_of(row), partial(model.predict_interval, row)]
    peer_single, single = (seconds(job, device, SINGLE_CALLS) for job in singles)
    return {
        "coefficients": model.n_coefficients_,
        "microseconds": 1e6 * times[0] / ROWS,
        "predict": times[0] / peer_time,
        "intervals": max(times[1:]) / peer_time,
        "one row": single / peer_single,
    }


def beside_catboost(arguments: Any, targets: Targets) -> None:
    if arguments.data is None:
        print("give --data for the comparison with CatBoost")
        return
    tables = [table for table in tables_in(arguments.data) if table.kind == "regression"]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        found = pd.DataFrame({own.path.stem: ratios_on(own, arguments.device) for own in tables}).T
    print(found.round(2).to_string())
    targets.at_most("predict, geometric mean", geometric_mean(found.predict), 0.6)
    for name, target in (("predict", 1.2), ("intervals", 6), ("one row", 4)):
        about = f"{name}: median {found[name].median():.2f}; worst, on {found[name].idxmax()}"
        targets.at_most(about, found[name].max(), target)


def fitted_model(device: str) -> ag.ANOVARegressor:
    return ag.ANOVARegressor(device=device).fit(*hinges(20_000, noise=1, seed=0))


def threads(arguments: Any, targets: Targets) -> None:
    """As in a server, where each request keeps to its own thread."""
    model, count = fitted_model(arguments.device), thread_count()
    rows, _ = hinges(REQUEST_ROWS, noise=1, seed=1)
    for method in (model.predict, model.predict_interval):

        def serve(n_threads: int, method: Any = method) -> None:
            with ThreadPoolExecutor(n_threads) as pool:
                list(pool.map(method, [rows] * REQUESTS))

        with threadpool_limits(1):
            alone, together = race([partial(serve, 1), partial(serve, count)], arguments.device)
        label = f"{method.__name__}: throughput of {count} threads over one's"
        targets.at_least(label, alone / together, 1 + (count - 1) / 2)


def memory(arguments: Any, targets: Targets) -> None:
    model = fitted_model(arguments.device)
    for method in (model.predict, model.predict_interval):
        peaks = []
        for n_rows in (ROWS, 4 * ROWS):
            rows, _ = hinges(n_rows, noise=1, seed=1)
            tracemalloc.start()
            result = method(rows)
            peaks.append((tracemalloc.get_traced_memory()[1] - np.array(result).nbytes) / 2**20)
            tracemalloc.stop()
        label = f"{method.__name__}: {peaks[1]:.0f} MiB beside the result; over a quarter batch's"
        targets.at_most(label, peaks[1] / peaks[0], 1.2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (beside_catboost, threads, memory)}
    arguments, targets = options(__doc__, *parts, needs_data=True), Targets()
    for name in arguments.only:
        parts[name](arguments, targets)
    targets.exit()
