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
from sklearn.metrics import log_loss, mean_tweedie_deviance
from threadpoolctl import threadpool_limits

import anova_gpu as ag
from bench.problems.real_data import DataSet

FAMILIES = {"regression": "gaussian", "counts": "poisson", "amounts": "tweedie"}
POWERS = {"regression": 0, "counts": 1, "amounts": 1.5}
LARGE = 2_000  # rows; the scores of smaller tables are means of three splits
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

    @property
    def seeds(self) -> range:
        """Of its scored splits."""
        X, _, X_test, _ = self.rows(0)
        return range(1 if len(X) + len(X_test) >= LARGE else 3)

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
            loss, coverage = self.loss(model, X_test, y_test), self._coverage(model, X_test, y_test)
        unexplained = loss ** (2 if self.kind == "regression" else 1) / self._plain_loss(
            X_test, y_test
        )
        return Figures(loss, unexplained, 1 - model.validation_score_, coverage, seconds)

    def loss(self, model: Any, X: Any, y: np.ndarray) -> float:
        """As in `Figures`. The model may be a scorecard."""
        if self.kind not in FAMILIES:
            is_known = np.isin(y, model.classes_)
            return log_loss(y[is_known], model.predict_proba(X[is_known]), labels=model.classes_)
        totals = model.predict(X) * (X["exposure"].to_numpy() if "exposure" in X else 1)
        deviance = mean_tweedie_deviance(y, totals, power=POWERS[self.kind])
        return np.sqrt(deviance) if self.kind == "regression" else deviance

    def _plain_loss(self, X: Any, y: np.ndarray) -> float:
        """Of the rows' own mean, and never a root."""
        if self.kind not in FAMILIES:
            shares = np.unique(y, return_counts=True)[1] / len(y)
            return float(-shares @ np.log(shares))
        sizes = X["exposure"].to_numpy() if "exposure" in X else np.ones(len(y))
        return mean_tweedie_deviance(y, sizes * y.sum() / sizes.sum(), power=POWERS[self.kind])

    def _coverage(self, model: Any, X: Any, y: np.ndarray) -> float:
        if self.kind not in FAMILIES:
            return np.nan
        low, high = model.predict_interval(X, 0.9, "exposure" if "exposure" in X else None)
        return float(np.mean((low <= y) & (y <= high)))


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
