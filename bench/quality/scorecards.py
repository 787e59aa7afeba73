"""How close scorecards keep to their models on the public tables, and their exports to them.

It needs --data.
"""

import sqlite3
import tempfile
import warnings
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import onnxruntime
import pandas as pd
from joblib import Parallel, delayed

import anova_gpu as ag
from bench.harness import Targets, options, seconds
from bench.problems.public_tables import Table, tables_in

CHECKED_ROWS = 300


def measure(table: Table, seed: int, device: str) -> dict[str, Any] | None:
    X, y, X_test, y_test = table.rows(seed)
    family = {"family": "auto"} if table.kind == "regression" else {}
    model = table.model(max_terms=15, max_order=2, device=device, **family)
    cards = []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model.fit(X, y, **({"exposure": "exposure"} if "exposure" in X else {}))
        try:
            time = seconds(lambda: cards.append(model.scorecard(X)))
        except ValueError as refusal:
            print(f"{table.path.stem}: {refusal}")
            return None
        (card,) = cards
        ratio = table.loss(card, X_test, y_test) / table.loss(model, X_test, y_test)
        gap = export_gap(card, awkward_rows(card, X_test[:CHECKED_ROWS]))
    curves = [own for key, own in card.tables.items() if len(key) == 1]
    return {
        "kind": table.kind,
        "set": table.path.stem,
        "ratio": ratio,
        "stated": 1 + card.distance.added_error,
        "cells": sum(map(len, card.tables.values())),
        "bands": [len(edges) + 1 for own in curves for edges in own.edges.values()],
        "gap": gap,
        "seconds": time,
    }


def awkward_rows(card: ag.Scorecard, X: pd.DataFrame) -> pd.DataFrame:
    """Also on and below each edge, with gaps, and with new labels."""
    labelled = list(X.select_dtypes("category"))
    X = X.astype({name: object if name in labelled else float for name in X})
    parts = [X]
    for key in (key for key in card.tables if len(key) == 1):
        edges = card.tables[key].edges.get(key[0])
        values = ["new", None] if edges is None else [*edges, *np.nextafter(edges, -np.inf), np.nan]
        parts.append(X.iloc[np.arange(len(values)) % len(X)].assign(**{key[0]: values}))
    return pd.concat(parts, ignore_index=True)


def export_gap(card: ag.Scorecard, X: pd.DataFrame) -> float:
    """The largest in DuckDB, SQLite and ONNX Runtime; relative where a prediction exceeds 1."""
    wanted = card.predict(X) if card.classes_ is None else card.predict_proba(X)[:, 1]
    with duckdb.connect() as database:
        database.register("rows", X)
        found = [database.sql(card.to_sql("rows")).df().iloc[:, -1]]
    X.to_sql("rows", lite := sqlite3.connect(":memory:"), index=False)
    found.append(pd.read_sql(card.to_sql("rows", "sqlite"), lite).iloc[:, -1])
    with tempfile.TemporaryDirectory() as folder:
        card.to_onnx(path := Path(folder) / "card.onnx")
        session = onnxruntime.InferenceSession(path)
    feed = {
        own.name: (
            X[own.name].fillna("").astype(str) if "string" in own.type else X[own.name]
        ).to_numpy()
        for own in session.get_inputs()
    }
    found.append(session.run(None, feed)[-1].reshape(len(X), -1)[:, -1])
    return float(np.max(np.abs(np.array(found) - wanted) / np.maximum(np.abs(wanted), 1)))


def judge(results: pd.DataFrame, targets: Targets) -> None:
    is_regression = results.kind == "regression"
    ratios = results[~is_regression].groupby("set").ratio.mean()
    targets.at_most("classes, counts and amounts: loss over the model's", ratios.median(), 1.005)
    targets.at_most(f"the same at worst ({ratios.idxmax()})", ratios.max(), 1.02)
    ratios = results[is_regression].groupby("set").ratio.mean()
    targets.at_most("regression: error over the model's, median", ratios.median(), 1.02)
    bands = results[results.kind.isin(["binary", "counts"])].groupby("set").bands.first()
    medians = [np.median(own) for own in bands if own]
    targets.at_most(
        "classes and counts: bands of a curve, median of all", np.median(bands.sum()), 12
    )
    targets.at_most("the median of the tables' medians", np.median(medians), 12)
    targets.at_most("cells, at most", results.cells.max(), 5_000)
    targets.at_most("SQL and ONNX against predict", results.gap.max(), 1e-9)


if __name__ == "__main__":
    arguments, targets = options(__doc__, needs_data=True), Targets()
    if arguments.data is None:
        raise SystemExit("give --data, the folder of the tables")
    jobs = (
        delayed(measure)(table, seed, arguments.device)
        for table in tables_in(arguments.data)
        if table.kind != "multiclass"
        for seed in table.seeds
    )
    found = Parallel(n_jobs=-1, batch_size=1)(jobs)
    targets.at_most("scorecards that were refused", found.count(None), 0)
    results = pd.DataFrame(filter(None, found))
    means = results.assign(bands=results.bands.map(lambda own: np.median(own or np.nan)))
    print(means.groupby(["kind", "set"]).mean().to_string(float_format="{:.4g}".format))
    judge(results, targets)
    targets.exit()
