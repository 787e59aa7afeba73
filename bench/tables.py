"""Every public table as a task: its kind, its splits, and one fit's figures on the test rows."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from real_data import DataSet
from sklearn.metrics import log_loss, mean_tweedie_deviance
from threadpoolctl import threadpool_limits

import anova_gpu as ag

FAMILIES = {"regression": "gaussian", "counts": "poisson", "amounts": "tweedie"}
POWERS = {"regression": 0, "counts": 1, "amounts": 1.5}
KINDS = (*FAMILIES, "binary", "multiclass")


class Figures(NamedTuple):
    loss: float  # RMSE, mean deviance or log loss
    unexplained: float  # the loss, or its square, over that of the test rows' own mean
    stated: float  # what the fit said of that
    coverage: float  # of the 90 % intervals
    seconds: float  # of the CPU, on one thread


@dataclass(frozen=True)
class Table:
    path: Path
    kind: str

    def rows(self, seed: int, most: int | None = None) -> tuple[Any, Any, Any, Any]:
        """X and y to train on, at `most` so many; and X and y to test on."""
        X = pd.read_csv(self.path, keep_default_na=False, na_values=[""])
        y = X.pop(X.columns[-1]).to_numpy()
        X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
        train, test = DataSet(self.path.stem).split(len(y), seed)
        return X.iloc[train[:most]], y[train[:most]], X.iloc[test], y[test]

    def model(self, **parameters: Any) -> Any:
        if self.kind in FAMILIES:
            return ag.ANOVARegressor(family=FAMILIES[self.kind]).set_params(**parameters)
        return ag.ANOVAClassifier(**parameters)

    def measure(self, seed: int, most: int | None = None, **parameters: Any) -> Figures:
        X, y, X_test, y_test = self.rows(seed, most)
        model = self.model(**parameters)
        named = {"exposure": "exposure"} if "exposure" in X else {}
        _load_kernels()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            seconds = cpu_seconds(lambda: model.fit(X, y, **named))
            loss, plain, coverage = self._losses(model, X_test, y_test)
        shown = np.sqrt(loss) if self.kind == "regression" else loss
        return Figures(shown, loss / plain, 1 - model.validation_score_, coverage, seconds)

    def _losses(self, model: Any, X: Any, y: np.ndarray) -> tuple[float, float, float]:
        if self.kind not in FAMILIES:
            is_known = np.isin(y, model.classes_)
            chances = model.predict_proba(X[is_known])
            shares = np.unique(y, return_counts=True)[1] / len(y)
            loss = log_loss(y[is_known], chances, labels=model.classes_)
            return loss, float(-shares @ np.log(shares)), np.nan
        exposure = X["exposure"].to_numpy() if "exposure" in X else None
        sizes = np.ones(len(y)) if exposure is None else exposure
        loss, plain = (
            mean_tweedie_deviance(y, rates * sizes, power=POWERS[self.kind])
            for rates in (model.predict(X), y.sum() / sizes.sum())
        )
        low, high = model.predict_interval(X, 0.9, exposure)
        return loss, plain, float(np.mean((low <= y) & (y <= high)))


def tables_in(folder: Path) -> list[Table]:
    return [
        Table(path, kind)
        for kind in KINDS
        for path in sorted((folder if kind == "regression" else folder / kind).glob("*.csv"))
    ]


def cpu_seconds(job: Callable[[], Any]) -> float:
    with threadpool_limits(1):
        start = time.process_time()
        job()
        return time.process_time() - start


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


@cache
def _load_kernels() -> None:
    X, y = ag.datasets.friedman1(2500, seed=0)
    ag.ANOVARegressor(max_order=2).fit(X, np.abs(X[:, 0] - X[:, 1]) + 0.003 * y)
