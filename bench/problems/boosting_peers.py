"""Boosting on the real data sets. EBM takes minutes a set, so its results are cached."""

import json
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from bench.harness import CACHE
from bench.problems.real_data import DataSet


def make_ebm() -> Any:
    from interpret.glassbox import ExplainableBoostingRegressor

    return ExplainableBoostingRegressor(n_jobs=1)


def make_xgboost() -> Any:
    from xgboost import XGBRegressor

    return XGBRegressor(
        n_estimators=600, learning_rate=0.04, subsample=0.8, enable_categorical=True, n_jobs=1
    )


class CatBoost:
    """With its defaults; it wants the text columns named, and no gaps in them."""

    def __init__(self, kind: str = "CatBoostRegressor") -> None:
        self._model = getattr(import_module("catboost"), kind)(
            thread_count=1, verbose=0, allow_writing_files=False
        )

    def fit(self, table: pd.DataFrame, target: Any) -> None:
        self._text = list(table.select_dtypes("category"))
        self._model.fit(self._filled(table), target, cat_features=self._text)

    def predict(self, table: pd.DataFrame) -> Any:
        return self._model.predict(self._filled(table))

    def prediction_of(self, table: pd.DataFrame) -> Callable[[], Any]:
        """For timing: the filling of gaps is done beforehand."""
        return partial(self._model.predict, self._filled(table), thread_count=1)

    def predict_proba(self, table: pd.DataFrame) -> Any:
        return self._model.predict_proba(self._filled(table))

    def _filled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.astype(dict.fromkeys(self._text, object)).fillna(dict.fromkeys(self._text, ""))


PEERS = {"ebm": (make_ebm, "interpret-core"), "xgboost": (make_xgboost, "xgboost-cpu")}


def score(make: Callable[[], Any], data_set: DataSet, folder: Path, seed: int) -> dict[str, float]:
    """Test error on one split, and the CPU seconds of the fit on one thread."""
    table, target = data_set.load(folder)
    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    table = table.astype(dict.fromkeys(text, "category"))
    train, test = data_set.split(len(target), seed)
    model = make()
    with threadpool_limits(1):
        start = time.process_time()
        model.fit(table.iloc[train], target[train])
        seconds = time.process_time() - start
    error = data_set.error(target[test], model.predict(table.iloc[test]))
    return {"error": error, "seconds": seconds}


def cached_score(peer: str, data_set: DataSet, folder: Path, seed: int) -> dict[str, float]:
    make, package = PEERS[peer]
    path = CACHE / f"{peer}-{version(package)}-{data_set.name}-{seed}.json"
    if not path.exists():
        result = score(make, data_set, folder, seed)
        CACHE.mkdir(exist_ok=True)
        path.write_text(json.dumps(result))
    return json.loads(path.read_text())
