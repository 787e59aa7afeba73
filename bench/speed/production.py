"""Updates beside refits, many small files beside few, and fits under a time limit.

With --data the updates take the public tables of 5,000 rows or more; else generated ones.
"""

import copy
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import anova_gpu as ag
from bench.harness import Targets, options, race, seconds
from bench.problems.kinked_functions import hinges
from bench.problems.public_tables import Table, geometric_mean, tables_in

LEAST_ROWS, N_SMALL_UPDATES = 5_000, 10
LEAST_LIMIT = 0.3  # seconds; about what the steps take that no fit can do without
SPLIT = 1  # not the scored one


def update_on(table: Table, device: str, rows: tuple[Any, ...]) -> dict[str, float]:
    X, y, X_test, y_test = rows
    named = {"exposure": "exposure"} if "exposure" in X else {}
    old, new = np.split(np.arange(len(y)), [len(y) * 5 // 6])
    stale = table.model(device=device).fit(X.iloc[old], y[old], **named)
    refit, at_once, in_steps = table.model(device=device), copy.copy(stale), copy.copy(stale)
    for part in np.array_split(new, N_SMALL_UPDATES):
        in_steps.partial_fit(X.iloc[part], y[part])
    refit_time = seconds(partial(refit.fit, X, y, **named), device)
    update_time = seconds(partial(at_once.partial_fit, X.iloc[new], y[new]), device)
    loss = partial(table.loss, X=X_test, y=y_test)
    return {
        "stale": loss(stale) / loss(refit),
        "updated": loss(at_once) / loss(refit),
        "in steps": loss(in_steps) / loss(at_once),
        "time": update_time / refit_time,
    }


def problems(folder: Path | None) -> Iterator[tuple[Table, tuple[Any, ...]]]:
    for table in tables_in(folder) if folder else ():
        if len((rows := table.rows(SPLIT))[1]) + len(rows[3]) >= LEAST_ROWS:
            yield table, rows
    for n_rows in () if folder else (6_000, 30_000, 300_000):
        (X, y), (X_test, y_test) = hinges(n_rows, noise=1, seed=0), hinges(20_000, noise=1, seed=1)
        rows = pd.DataFrame(X), y, pd.DataFrame(X_test), y_test
        yield Table(Path(f"hinges {n_rows}"), "regression"), rows


def updates(arguments: Any, targets: Targets) -> None:
    """A fifth more rows. Errors and times are over a refit's."""
    figures = {}
    with threadpool_limits(1):
        for table, rows in problems(arguments.data):
            figures[table.path.stem] = own = update_on(table, arguments.device, rows)
            print(f"{table.path.stem:24}", *(f"{name} {value:.3f} " for name, value in own.items()))
    means = pd.DataFrame(figures).T.apply(geometric_mean)
    targets.at_most("error over a refit's", means["updated"], 1.02)
    targets.at_most("error over the stale model's", means["updated"] / means["stale"], 1)
    targets.at_most("time over a refit's", means["time"], 0.15)
    targets.at_most("error of ten small updates over one's", means["in steps"], 1.005)


def small_files(arguments: Any, targets: Targets) -> None:
    X, y = hinges(400_000, noise=1, seed=0)
    rows, model = pd.DataFrame(X).add_prefix("x").assign(y=y), ag.ANOVARegressor()
    with tempfile.TemporaryDirectory() as few, tempfile.TemporaryDirectory() as many:
        for folder, n_files in ((few, 2), (many, 1000)):
            for number, part in enumerate(np.array_split(np.arange(len(y)), n_files)):
                rows.iloc[part].to_parquet(Path(folder, f"{number}.parquet"), index=False)
        fit = model.set_params(device=arguments.device).fit
        times = race([partial(fit, few, "y"), partial(fit, many, "y")], arguments.device)
    targets.at_most("a fit from 1,000 files over one from 2", times[1] / times[0], 1.5)


def time_limit(arguments: Any, targets: Targets) -> None:
    """Each limit is a share of the time that the fit takes without one."""
    (X_test, y_test), worst = hinges(20_000, noise=1, seed=1), 0.0
    for n_rows in (1_000, 30_000, 1_000_000):
        X, y = hinges(n_rows, noise=1, seed=0)
        edges = np.quantile(y, [1 / 3, 2 / 3])
        for model, target in ((ag.ANOVARegressor(), np.copy), (ag.ANOVAClassifier(), np.digitize)):
            labels: Any = target if target is np.copy else partial(target, bins=edges)
            fit = partial(model.set_params(device=arguments.device).fit, X, labels(y))
            whole, found = seconds(fit, arguments.device, repeats=1 + (n_rows < 10_000)), []
            best = model.score(X_test, labels(y_test))
            for share in (0.15, 0.3, 0.6):
                model.set_params(max_seconds=(limit := max(share * whole, LEAST_LIMIT)))
                worst = max(worst, used := seconds(fit, arguments.device) / limit)
                score = model.score(X_test, labels(y_test))
                found.append(f"{used:.2f} of {limit:.1f} s, {score:.3f}")
            name = type(model).__name__
            print(f"{name}, {n_rows:,} rows: {whole:.1f} s, score {best:.3f};", "; ".join(found))
    targets.at_most("time over max_seconds, worst", worst, 1.2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (updates, small_files, time_limit)}
    arguments, targets = options(__doc__, *parts, needs_data=True), Targets()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.only:
        parts[name](arguments, targets)
    targets.exit()
