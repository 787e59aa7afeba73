"""Whether the working tree fits the same models as a revision does, in every regime and family.

Run it before each commit that must change no answer. Both are fitted here, since another processor
rounds differently, and that can change a search's choices. The revision's answers are cached.
"""

import argparse
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import anova_gpu as ag

ROOT = Path(__file__).parents[2]  # it imports no other benchmark, so that any revision runs it
ROUNDING = 1e-5  # of an answer's size; float32 products and their solves leave less
FAMILIES = ("gaussian", "poisson", "gamma", "tweedie", "two classes", "three classes")
# No fold; small; held-out rows; a search on some; a sample.
SIZES = (8, 60, 700, 3_000, 8_000, 25_000, 70_000)
_TEST_ROWS = 200


def draw(family: str, n_rows: int, n_columns: int = 4) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng([n_rows, FAMILIES.index(family)])
    X = pd.DataFrame(rng.random((n_rows, n_columns))).add_prefix("x")
    X["x3"] = np.floor(12 * X.x3)
    f = np.sin(4 * X.x0) + 2 * X.x1 * X.x2 + 0.3 * (X.x3 % 3) + 0.3 * np.abs(X.x1 - 0.4)
    f = (f + 0.1 * X.iloc[:, 4:].sum(axis=1)).to_numpy() - 1
    X.loc[rng.random(n_rows) < 0.03, "x2"] = np.nan
    if family == "gaussian":
        return X, f + 0.2 * rng.standard_t(4, n_rows)
    if family == "poisson":
        return X, rng.poisson(np.exp(f) * rng.gamma(2, 0.5, n_rows))
    if family == "gamma":
        return X, rng.gamma(4, np.exp(f) / 4)
    if family == "tweedie":
        return X, rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2))
    edges = [0] if family == "two classes" else [-1, 4]
    y = np.searchsorted(edges, 2 * f + rng.logistic(size=n_rows))
    y[: len(edges) + 1] = range(len(edges) + 1)
    return X, y


def answers_of(model: Any, X: pd.DataFrame, **known: Any) -> list[np.ndarray]:
    rows = X[:_TEST_ROWS].assign(x0=1.1 * X.x0)
    found = [model.feature_importances_, np.nan_to_num([model.validation_score_])]
    if hasattr(model, "classes_"):
        return [*found, model.predict_proba(rows, **known)]
    found += model.predict(rows, return_std=True, **known)
    return [*found, *model.predict_interval(rows, **known)]


def fit(family: str, n_rows: int, option: str = "", n_columns: int = 4) -> list[np.ndarray]:
    X, y = draw(family, n_rows, n_columns)
    rng = np.random.default_rng(1)
    model: Any = ag.ANOVAClassifier() if "classes" in family else ag.ANOVARegressor(family=family)
    parameters: dict[str, dict[str, Any]] = {
        "groups": {"group_on": "id"},
        "time": {"time_on": "x1"},
        "monotone": {"monotone": {"x0": 1}},
        "max_terms": {"max_terms": 3},
        "terms": {"terms": ["x0", ("x1", "x2")]},
        "auto": {"family": "auto"},
        "paper": {"bandwidths": [8, 4]},
        "class weights": {"class_weight": "balanced"},
    }
    given: dict[str, dict[str, Any]] = {
        "weights": {"sample_weight": rng.lognormal(size=n_rows)},
        "exposure": {"exposure": rng.uniform(0.2, 2, n_rows)},
        "offset": {"offset": rng.normal(0.5, 0.3, n_rows)},
    }
    if option == "groups":
        X["id"] = np.floor(X.x1 * n_rows / 12)
    if option in ("copies", "sums"):
        X = X[["x0", "x3"]].assign(x0=np.floor(3 * X.x0).astype(int))
    if option == "sums":
        cells = X.assign(x3=X.x3 % 3, y=y).groupby(["x0", "x3"]).y.agg(["mean", "size"])
        X, y = cells.index.to_frame(index=False), cells["mean"].to_numpy()
        given[option] = {"sample_weight": cells["size"].to_numpy()}
    model.set_params(device="cpu", **parameters.get(option, {})).fit(X, y, **given.get(option, {}))
    return answers_of(model, X, **({"offset": 0.7} if option == "offset" else {}))


def analyze(n_rows: int) -> list[np.ndarray]:
    X, y = ag.datasets.friedman1(n_rows, seed=0)
    outputs = np.column_stack([y, y + 3 * X[:, 0] ** 2, np.sin(5 * X[:, 7])])
    indices = ag.analyze(X, outputs, [stats.uniform()] * 10, device="cpu")
    return [indices.first, indices.total]


def cases() -> dict[str, Callable[[], list[np.ndarray]]]:
    listed: list[tuple[Any, ...]] = [(family, n) for family in FAMILIES for n in SIZES]
    for n_rows in (700, 3_000, 70_000):
        for option in ("groups", "time", "monotone", "max_terms", "terms", "weights", "offset"):
            listed += [(family, n_rows, option) for family in ("gaussian", "poisson")]
            listed += [("two classes", n_rows, option)] * (n_rows == 3_000)
        listed += [("gaussian", n_rows, "paper"), ("gamma", n_rows, "auto")]
        listed += [("gaussian", n_rows, "auto"), ("tweedie", n_rows, "exposure")]
    listed += [(family, 3_000, "copies") for family in ("poisson", "two classes", "three classes")]
    listed += [(family, 3_000, "sums") for family in ("gaussian", "poisson")]
    listed += [("three classes", 3_000, "class weights"), ("tweedie", 3_000, "offset")]
    listed += [(family, 700, "", 60) for family in ("gaussian", "two classes")]
    # Passes in float32; and few of them.
    listed += [("gaussian", 1_100_000), ("two classes", 1_100_000), ("gaussian", 4_600_000)]
    found = {" ".join(map(str, case)): partial(fit, *case) for case in listed}
    return found | {f"analyze {n}": partial(analyze, n) for n in (150, 2_000, 25_000)}


def _quietly(case: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        return case()


def all_answers() -> dict[str, np.ndarray]:
    named = cases()
    found = Parallel(-1, batch_size=1)(delayed(_quietly)(case) for case in named.values())
    pairs = zip(named, found, strict=True)
    return {f"{name}/{n}": own for name, answers in pairs for n, own in enumerate(answers)}


def answers_at(revision: str) -> dict[str, np.ndarray]:
    def git(*words: str) -> str:
        return subprocess.check_output(["git", *words], cwd=ROOT, text=True).strip()

    versions = git("rev-parse", "--short", revision), git("hash-object", __file__)[:8]
    path = ROOT / "bench" / ".cache" / f"answers-{'-'.join(versions)}.npz"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            git("archive", "--output", f"{folder}/source.tar", revision, "anova_gpu")
            with tarfile.open(f"{folder}/source.tar") as source:
                source.extractall(folder, filter="data")
            command = [sys.executable, __file__, "--record", str(path)]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": folder}, check=True)
    return dict(np.load(path))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="HEAD")
    parser.add_argument("--record", type=Path, help="only write this tree's answers there")
    arguments = parser.parse_args()
    if arguments.record:
        np.savez(arguments.record, allow_pickle=False, **all_answers())
        sys.exit()
    expected, changes = answers_at(arguments.revision), dict[str, float]()
    for key, own in all_answers().items():
        gap, size = map(float, map(np.linalg.norm, (own - expected[key], expected[key])))
        name = key.partition("/")[0]
        changes[name] = max(changes.get(name, 0), np.inf if np.isnan(gap) else gap / (size or 1))
    moved = {name: change for name, change in changes.items() if change > ROUNDING}
    for name, change in moved.items():
        print(f"CHANGED by {change:.1e}: {name}")
    print(f"{len(moved)} of {len(changes)} fits changed; the most by {max(changes.values()):.1e}")
    sys.exit(bool(moved))
