"""The same whole jobs on the CPU and on a GPU, for `doctor --benchmark`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import anova_gpu as ag

ROWS = (30_000, 300_000, 3_000_000)
_MOST_SECONDS = 4  # a job that took longer on any device is not run on ten times the rows
_TEST_ROWS = 2_000
AGREEMENT = 0.05  # of the predictions' spread; the devices may choose slightly different models

Job = Callable[[np.ndarray, np.ndarray, str], np.ndarray]


def _approximate(X: np.ndarray, y: np.ndarray, device: str) -> np.ndarray:
    return ag.approximate(X, y, ag.Terms.up_to(10, (16, 6)), device=device)(X)


def _regress(X: np.ndarray, y: np.ndarray, device: str) -> np.ndarray:
    return ag.ANOVARegressor(device=device, progress=False).fit(X, y).predict(X)


def _classify(X: np.ndarray, y: np.ndarray, device: str) -> np.ndarray:
    return ag.ANOVAClassifier(device=device, progress=False).fit(X, y > 14).predict_proba(X)[:, 1]


JOBS: dict[str, Job] = {"approximate": _approximate, "regressor": _regress, "classifier": _classify}


def compare(devices: Sequence[str]) -> list[dict[str, Any]]:
    print("\nseconds to fit and predict, on Friedman 1; in brackets the first run, which compiles")
    results = []
    for name, job in JOBS.items():
        for n_rows in ROWS if devices else ():
            found = {"job": name, "rows": n_rows, **_run_on_each(job, n_rows, devices)}
            seconds, first, problem = found["seconds"], found["first_seconds"], found["problem"]
            cells = "".join(f"  {d} {seconds[d]:6.2f} ({first[d]:.2f})" for d in seconds)
            verdict = f"  FAILED: {problem}" if problem else ""
            print(f"  {name:<12}{n_rows:>10,} rows{cells}{verdict}")
            results.append(found)
            if problem or max(seconds.values()) > _MOST_SECONDS:
                break
    return results


def _run_on_each(job: Job, n_rows: int, devices: Sequence[str]) -> dict[str, Any]:
    """Twice, since more rows may take other kernels, which the first run must compile."""
    X, y = ag.datasets.friedman1(n_rows, seed=0)
    first_seconds: dict[str, float] = {}
    seconds: dict[str, float] = {}
    values = {}
    try:
        for device in devices:
            for times in (first_seconds, seconds):
                start = time.perf_counter()
                values[device] = job(X, y, device)[:_TEST_ROWS]
                times[device] = time.perf_counter() - start
        expected = values[devices[0]]
        gap = float(np.std(values[devices[-1]] - expected) / np.std(expected))
        problem = None if gap <= AGREEMENT else f"the devices differ by {gap:.1e}"
    except Exception as error:  # whatever a card does, the file must tell of it
        problem = f"{type(error).__name__}: {error}"
    return {
        "seconds": seconds,
        "first_seconds": first_seconds,
        "problem": problem,
        "is_healthy": not problem,
    }
