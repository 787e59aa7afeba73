"""The generated problems of `robustness.py`, with classes or counts drawn from their signal."""

import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.metrics import log_loss, mean_poisson_deviance

import anova_gpu as ag
from bench.harness import Targets
from bench.problems.generated_problems import generate

KINDS, SEEDS = ("classes", "counts"), range(60)


class Result(NamedTuple):
    n_rows: int
    ratio: float  # of the test loss to that of the training mean
    miss: float  # of calibration: the test targets' mean over the predictions', in logarithms
    idle_importance: float


def measure(kind: str, seed: int, device: str) -> Result | None:
    """None if the training rows have only one value."""
    problem, rng = generate(seed), np.random.default_rng(seed)
    signal, n_rows = problem.signal.clip(-4, 4), problem.n_rows
    if kind == "counts":
        y = rng.poisson(np.exp(rng.uniform(-2, 3) + rng.uniform(0.3, 1) * signal))
    else:
        count = rng.choice([2, 2, 3, 4])
        logs = np.outer(rng.uniform(1, 4) * signal, np.linspace(0, 1, count)) + rng.normal(
            size=count
        )
        y = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
    seen, weights = y[problem.train], problem.weights
    if np.ptp(seen) == 0:
        return None
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if kind == "counts":
            counter = ag.ANOVARegressor(family="poisson", device=device).fit(
                problem.X, seen, weights
            )
            rates, plain = counter.predict(problem.X_test), np.average(seen, weights=weights)
            losses = [mean_poisson_deviance(y[n_rows:], own) for own in (rates, 0 * rates + plain)]
            miss, shares = np.log(y[n_rows:].mean() / rates.mean()), counter.feature_importances_
        else:
            model = ag.ANOVAClassifier(device=device).fit(problem.X, seen, weights)
            known = np.isin(y[n_rows:], model.classes_)
            truth, chances = y[n_rows:][known], model.predict_proba(problem.X_test[known])
            plain = np.average(seen[:, None] == model.classes_, axis=0, weights=weights)
            losses = [
                log_loss(truth, own, labels=model.classes_)
                for own in (chances, 0 * chances + plain)
            ]
            hits = model.classes_[chances.argmax(axis=1)] == truth
            miss, shares = (
                np.log(hits.mean() / chances.max(axis=1).mean()),
                model.feature_importances_,
            )
    return Result(n_rows, losses[0] / losses[1], float(miss), float(shares[problem.idle].sum()))


def judge_kind(kind: str, device: str, targets: Targets) -> None:
    found = Parallel(n_jobs=-1, batch_size=1)(
        delayed(measure)(kind, seed, device) for seed in SEEDS
    )
    results = [own for own in found if own]
    worst = max(own.ratio for own in results if own.n_rows >= 30)
    targets.at_most(
        f"{kind}: loss over the training mean's, worst with 30 rows or more", worst, 1.2
    )
    misses = [abs(own.miss) for own in results if own.n_rows >= 1000]
    targets.at_most(
        f"{kind}: miscalibration with 1,000 rows or more, median, %",
        100 * float(np.median(misses)),
        2,
    )
    wrong = [own.idle_importance >= 0.05 for own in results if own.ratio < 0.8]
    targets.at_most(
        f"{kind}: idle columns get 5 % or more where the loss falls by a fifth, %",
        100 * float(np.mean(wrong)),
        10,
    )
