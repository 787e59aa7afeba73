"""Generated problems that break the evidence's assumptions, each beside a linear rival that knows
the true columns: overdispersed counts, flipped labels, groups of rows, and drifting noise."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_tweedie_deviance

import anova_gpu as ag
from bench.harness import Targets

SEEDS, TEST_ROWS = range(12), 5_000


class Result(NamedTuple):
    ratio: float  # of the test loss to the rival's
    excess: float  # of the stated share explained over the true one
    coverage: float = np.nan


def _rows(rng: np.random.Generator) -> int:
    return round(300 * 15 ** rng.random())


def _of_numbers(model: Any, rival: Any, X: Any, y: np.ndarray, plain: float, power: int) -> Result:
    """`rival` is its predictions, and `plain` the training mean."""
    ours, theirs, constant = (
        mean_tweedie_deviance(y, own, power=power)
        for own in (model.predict(X), rival, np.full(len(y), plain))
    )
    low, high = model.predict_interval(X)
    excess = model.validation_score_ - (1 - ours / constant)
    return Result(ours / theirs, excess, float(np.mean((low <= y) & (y <= high))))


def overdispersed(rng: np.random.Generator, device: str) -> Result:
    n, shape = _rows(rng), rng.choice([0.3, 1, 3])
    X = rng.normal(size=(n + TEST_ROWS, 6))
    y = rng.poisson(np.exp(rng.uniform(0, 3) + 0.8 * X[:, 0]) * rng.gamma(shape, 1 / shape, len(X)))
    model = ag.ANOVARegressor(family="poisson", device=device).fit(X[:n], y[:n])
    rival = PoissonRegressor(alpha=1e-4, max_iter=1000).fit(X[:n, :1], y[:n]).predict(X[n:, :1])
    return _of_numbers(model, rival, X[n:], y[n:], y[:n].mean(), power=1)


def flipped(rng: np.random.Generator, device: str) -> Result:
    n, flips = _rows(rng), rng.choice([0.05, 0.1, 0.2])
    X = rng.normal(size=(n + TEST_ROWS, 4))
    y = rng.random(len(X)) < flips + (1 - 2 * flips) * expit(10 * (X[:, 0] + X[:, 1]))
    model = ag.ANOVAClassifier(device=device).fit(X[:n], y[:n])
    rival = LogisticRegression().fit(X[:n, :2], y[:n]).predict_proba(X[n:, :2])
    ours = log_loss(y[n:], model.predict_proba(X[n:]))
    return Result(ours / log_loss(y[n:], rival), model.validation_score_ - 1 + ours / np.log(2))


def groups(rng: np.random.Generator, device: str) -> Result:
    n, size = _rows(rng), rng.choice([2, 8, 30])
    subject = np.append(np.arange(n) // size, n + np.arange(TEST_ROWS))
    traits = rng.normal(size=(subject.max() + 1, 5))[subject]
    X = pd.DataFrame(traits[:, :4], columns=list("abcd")).assign(dose=rng.normal(size=len(subject)))
    y = (X.a + X.dose + traits[:, 4] + 0.5 * rng.normal(size=len(X))).to_numpy()
    model = ag.ANOVARegressor(group_on="subject", device=device)
    model.fit(X.assign(subject=subject)[:n], y[:n])
    rival = LinearRegression().fit(X[["a", "dose"]][:n], y[:n]).predict(X[["a", "dose"]][n:])
    return _of_numbers(model, rival, X[n:], y[n:], y[:n].mean(), power=0)


def drift(rng: np.random.Generator, device: str) -> Result:
    n, memory = _rows(rng), rng.choice([0.5, 0.9, 0.97])
    X = pd.DataFrame({"day": np.arange(n + n // 7), "x": rng.normal(size=n + n // 7)})
    noise = np.sqrt(1 - memory**2) * lfilter([1], [1, -memory], rng.normal(size=len(X)))
    y = X.x.to_numpy() + noise
    model = ag.ANOVARegressor(time_on="day", device=device).fit(X[:n], y[:n])
    rival = LinearRegression().fit(X[["x"]][:n], y[:n]).predict(X[["x"]][n:])
    return _of_numbers(model, rival, X[n:], y[n:], y[:n].mean(), power=0)


Case = Callable[[np.random.Generator, str], Result]
CASES: dict[str, Case] = {case.__name__: case for case in (overdispersed, flipped, groups, drift)}


def _measure(name: str, seed: int, device: str) -> Result:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return CASES[name](np.random.default_rng([seed, 2027]), device)


def judge_case(name: str, device: str, targets: Targets) -> None:
    jobs = (delayed(_measure)(name, seed, device) for seed in SEEDS)
    ratios, excesses, coverages = np.transpose(Parallel(n_jobs=-1, batch_size=1)(jobs))
    targets.at_most(f"{name}: loss over the rival's, median", float(np.median(ratios)), 1.1)
    print(f"{name}: the same at worst: {ratios.max():.2f}")
    targets.at_most(f"{name}: stated less true share explained, mean", excesses.mean(), 0.05)
    if np.isfinite(coverages).all():
        targets.at_least(f"{name}: coverage of 90 % intervals, %", 100 * coverages.mean(), 85)
