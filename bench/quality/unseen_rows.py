"""The default fit on every public table: is its stated quality true, does it go far enough and no
further, and how does it stand beside its peers? It needs --data, with peers.txt."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from bench.harness import Targets, options
from bench.problems.boosting_peers import CatBoost
from bench.problems.public_tables import LARGE, Table, cpu_seconds, geometric_mean, tables_in

LIMITS: list[dict[str, Any]] = [{"max_order": 1}, {"max_order": 2}, {"max_coefficients": 1500}]
PEER_TARGETS = [  # for the geometric mean of the losses' ratios, and for the worst one
    ("binary", "catboost", 1.0, 1.12),
    ("binary", "ebm", 0.98, 1.08),
    ("multiclass", "catboost", 1.03, 1.25),
    ("multiclass", "xgboost", 1.0, None),
    ("counts", "ebm", 1.0, None),
]
RELEASE = "anova-gpu a1d0a57"
RELEASE_ERRORS = {  # where peers.txt does not have that release's
    "ailerons": 0.0001498,
    "airfoil": 1.103,
    "ames": 30510,
    "auto_mpg": 2.411,
    "bank32nh": 0.08016,
    "bike_hourly": 38.27,
    "california": 41290,
    "communities_crime": 0.1361,
    "concrete": 3.468,
    "cps88wages": 391.5,
    "diamonds": 530.1,
    "energy_cooling": 0.6169,
    "energy_heating": 0.3272,
    "grid_stability": 0.006026,
    "house_16H": 29630,
    "insurance": 4827,
    "kin8nm": 0.06917,
    "kings_county": 118700,
    "naval": 2.487e-05,
    "pol": 4.637,
    "power_plant": 2.497,
    "puma32H": 0.005249,
    "wine_white": 0.7141,
}


def measure(table: Table, parts: list[str], device: str) -> dict[str, Any]:
    X, y, X_test, _ = table.rows(0)
    is_large = len(X) + len(X_test) >= LARGE
    scored = range(1 if is_large else 3)
    runs = [
        table.measure(seed, device=device) for seed in (range(3) if "honesty" in parts else scored)
    ]
    means = pd.DataFrame(runs).mean()
    row = {
        "set": table.path.stem,
        "kind": table.kind,
        "is_large": is_large,
        "loss": np.mean([runs[seed].loss for seed in scored]),
        "stated": means.stated / means.unexplained,
        "coverage": means.coverage,
        "seconds": runs[0].seconds,
    }
    if table.kind == "regression" and "limits" in parts:
        losses = [[table.measure(s, device=device, **own).loss for s in scored] for own in LIMITS]
        row["limited"] = np.mean(losses, axis=1).min()
    if table.kind == "regression" and is_large and "times" in parts:
        row["peer_seconds"] = cpu_seconds(lambda: CatBoost().fit(X, y))
    return row


def judge_honesty(results: pd.DataFrame, targets: Targets) -> None:
    stated, coverage = results.stated[results.is_large], results.coverage[results.is_large]
    targets.at_least(f"stated over true unexplained, least ({stated.idxmin()})", stated.min(), 0.85)
    targets.at_most(f"the same, greatest ({stated.idxmax()})", stated.max(), 1.2)
    targets.at_least(f"coverage, least ({coverage.idxmin()}), %", 100 * coverage.min(), 87)


def judge_peers(results: pd.DataFrame, folder: Path, targets: Targets) -> None:
    peers = pd.read_csv(folder / "peers.txt").pivot_table("loss", "set", "model")
    peers = peers.reindex(results.index)
    errors = results.loss[results.kind == "regression"]
    released = peers[RELEASE].fillna(pd.Series(RELEASE_ERRORS))[errors.index]
    targets.at_most("regression: error over a1d0a57's", geometric_mean(errors / released), 0.99)
    targets.at_most("regression: over CatBoost's, median", (errors / peers.catboost).median(), 0.96)
    for kind, peer, mean, worst in PEER_TARGETS:
        ratios = (results.loss / peers[peer])[results.kind == kind].dropna()
        targets.at_most(f"{kind}: loss over {peer}'s", geometric_mean(ratios), mean)
        if worst:
            targets.at_most(f"the same at worst ({ratios.idxmax()})", ratios.max(), worst)
    others = peers.loc[:, ~peers.columns.str.startswith("anova-gpu")].min(axis=1)
    ratios = (results.loss / others)[results.kind == "counts"]
    targets.at_most(f"counts: over the best peer, worst ({ratios.idxmax()})", ratios.max(), 1.005)


if __name__ == "__main__":
    arguments = options(__doc__, "peers", "honesty", "limits", "times", needs_data=True)
    targets = Targets()
    if arguments.data is None:
        raise SystemExit("give --data, the folder of the tables")
    parts = list(arguments.only)
    jobs = (delayed(measure)(own, parts, arguments.device) for own in tables_in(arguments.data))
    results = pd.DataFrame(Parallel(n_jobs=-1, batch_size=1)(jobs)).set_index("set")
    print(results.to_string(float_format="{:.5g}".format))
    if "peers" in parts:
        judge_peers(results, arguments.data, targets)
    if "honesty" in parts:
        judge_honesty(results, targets)
    if "limits" in parts:
        ratios = results.loss / results.limited
        targets.at_most(
            f"error over the best limit's, worst ({ratios.idxmax()})", ratios.max(), 1.03
        )
    if "times" in parts:
        ratios = (results.seconds / results.peer_seconds).dropna()
        targets.at_most("regression: fit time over CatBoost's", geometric_mean(ratios), 0.45)
    targets.exit()
