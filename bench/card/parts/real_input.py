"""The main job on public data: the paper's California model through each engine, and a default fit
of the flights. Each runs once, so its time includes compiling."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import anova_gpu as ag
from anova_gpu.cli.comparison import AGREEMENT
from bench.card.measuring import agreement, card, report, row_of, run_once
from bench.card.report import SKIPPED
from bench.problems.paper_recipes import REAL, load_scaled
from bench.problems.real_data import DATA_SETS, DataSet

_TABLE = "real input"
_SOLVED_ALIKE = 1e-6


def run(data: str) -> None:
    _california(Path(data))
    _flights(Path(data))


def _california(folder: Path) -> None:
    recipe, data_set = REAL["california"], DATA_SETS["california"]
    X, y = load_scaled("california", folder)
    train, test = data_set.split(len(y), seed=0)

    def predict(device: str, method: str) -> np.ndarray:
        solver = "auto" if method == "auto" else "cgls"  # which leaves all the work to the engine
        model = X[train], y[train], recipe.model(), "cos", recipe.alpha, solver
        return ag.approximate(*model, method=method, device=device)(X[test])

    expected = predict("cpu", "auto")
    for method in ("direct", "grid", "nufft"):
        with row_of(_TABLE, job=f"California, {method}", rows=len(train)) as row:
            if method == "nufft" and card().nufft_problem:
                row |= {"verdict": SKIPPED, "reason": "no cuFINUFFT"}
                continue
            found, row["card, s"] = run_once(partial(predict, "cuda", method))
            row["test error"] = f"{data_set.error(y[test], found):.8f}"
            row["the CPU's"] = f"{data_set.error(y[test], expected):.8f}"
            row |= agreement(found, expected, _SOLVED_ALIKE)


def _flights(folder: Path) -> None:
    X = pd.read_parquet(folder / "large" / "flights.parquet")
    y, data_set = X.pop("arr_delay").to_numpy(float), DataSet("flights")
    train, test = data_set.split(len(y), seed=0)

    def predict(device: str) -> tuple[np.ndarray, np.ndarray]:
        model = ag.ANOVARegressor(device=device, progress=False).fit(X.iloc[train], y[train])
        return model.predict(X.iloc[test]), model.feature_importances_

    with row_of(_TABLE, job="flights, predictions", rows=len(train)) as row:
        (found, ranking), row["card, s"] = run_once(partial(predict, "cuda"))
        (expected, cpu_ranking), row["CPU, s"] = run_once(partial(predict, "cpu"))
        row["test error"] = f"{data_set.error(y[test], found):.5f}"
        row["the CPU's"] = f"{data_set.error(y[test], expected):.5f}"
        row |= agreement(found - expected.mean(), expected - expected.mean(), AGREEMENT)
        ranked = agreement(ranking, cpu_ranking, AGREEMENT)
        report(_TABLE, {"job": "flights, importances", "rows": len(train), **ranked})
