"""What `family="auto"` gains and `max_terms` costs, on the public tables. It needs --data."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from anova_gpu.model.sufficient_terms import n_sufficient_terms
from bench.harness import Targets, options
from bench.problems.public_tables import Table, geometric_mean, tables_in

PRICES = ["ames", "used_cars", "kings_county", "sulfur"]
TERMS = 15


def measure(table: Table, parts: list[str], device: str) -> dict[str, Any]:
    X, y, _, _ = table.rows(0)
    splits = table.seeds

    def means(**parameters: Any) -> pd.Series:
        return pd.DataFrame([table.measure(s, device=device, **parameters) for s in splits]).mean()

    default = means()
    row = {"set": table.path.stem, "kind": table.kind, "loss": default.loss}
    if "family" in parts and table.kind == "regression":
        chosen = means(family="auto")
        row |= {"auto": chosen.loss / default.loss, "time": chosen.seconds / default.seconds}
    if "terms" in parts:
        row["few"] = means(max_terms=TERMS).loss / default.loss
    if "stated" in parts:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            count = n_sufficient_terms(table.model(device=device).fit(X, y)._model)
        row |= {"count": count, "stated": means(max_terms=count).loss / default.loss}
    return row


def judge_family(results: pd.DataFrame, folder: Path, targets: Targets) -> None:
    peer = pd.read_csv(folder / "peers.txt").pivot_table("loss", "set", "model").catboost
    ratios, times = results.auto.dropna(), results.time.dropna()
    targets.at_most(
        f"auto: error over the default's, worst ({ratios.idxmax()})", ratios.max(), 1.02
    )
    targets.at_most(f"the same on {', '.join(PRICES)}", geometric_mean(ratios[PRICES]), 0.94)
    targets.at_most("over CatBoost's, median", (ratios * results.loss / peer).median(), 0.965)
    targets.at_most("time over the default's, median", times.median(), 1.5)
    targets.at_most(f"the same at worst ({times.idxmax()})", times.max(), 1.5)


if __name__ == "__main__":
    arguments, targets = options(__doc__, "family", "terms", "stated", needs_data=True), Targets()
    if arguments.data is None:
        raise SystemExit("give --data, the folder of the tables")
    parts = list(arguments.only)
    kinds = ("regression",) if parts == ["family"] else ("regression", "binary")
    tables = [own for own in tables_in(arguments.data) if own.kind in kinds]
    jobs = (delayed(measure)(own, parts, arguments.device) for own in tables)
    results = pd.DataFrame(Parallel(n_jobs=-1, batch_size=1)(jobs)).set_index("set")
    print(results.to_string(float_format="{:.4g}".format))
    if "family" in parts:
        judge_family(results, arguments.data, targets)
    for kind, own in results.groupby("kind"):
        if "terms" in parts:
            targets.at_most(f"{kind}: loss with {TERMS} terms, median", own.few.median(), 1.02)
        if "stated" in parts:
            low, middle, high = np.quantile(own.stated, [0.1, 0.5, 0.9])
            ends = f"{low:.3f} to {high:.3f} on 8 tables in 10"
            print(f"{kind}: loss with the stated terms, median {middle:.3f}; {ends}")
    targets.exit()
