"""Fits on both sides of every threshold of size, with and without outliers: is there a step?"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

import anova_gpu as ag
from anova_gpu.fit.plan import FitPlan, with_plan
from bench.harness import Targets, options

PROBLEMS = ("clean", "contaminated")
SEEDS, TEST_ROWS = range(5), 50_000
MARGIN = 0.02  # of a threshold, on each side
MOST_STEP = 4  # standard errors; of so many figures, one or two would pass 3 by chance
LADDER = (300, 3_000, 30_000, 300_000, 3_000_000)
OUTLIER_SHARE, OUTLIER_SIZE = 0.02, 10

# Thresholds on other things than rows. A table of so many rows is fitted with each of two values.
SWITCHED: dict[str, tuple[int, float, float]] = {
    "cheap_core": (10_000, 0, 10**6),
    "single_precision_core": (10_000, 0, 10**6),
    "fringe_size": (10_000, 0, 10**6),
    "costly_size": (100_000, 0, 10**9),
    "sample_values": (100_000, 2**23, 2**17),
}


class Side(NamedTuple):
    n_rows: int
    changes: dict[str, Any] = {}  # noqa: RUF012  # of the plan


class Figures(NamedTuple):
    log_error: float  # from the true function
    stated: float  # the unexplained share, as stated over as found
    coverage: float


def row_thresholds(plan: FitPlan) -> dict[str, float]:
    least, most = plan.sample_rows
    return {
        "tiny_table": plan.tiny_table,
        "noise_rows": plan.noise_rows[0],
        "core_size": plan.core_size / 3,  # a core may have three coefficients for each row
        "small_table": plan.small_table,
        "leverage_rows": plan.leverage_rows,
        "grouping_rows": plan.grouping_rows,
        "noise_rows, most": plan.noise_rows[1],
        "large_sample": plan.large_sample,
        "sample_rows": least,
        "small_sample_share": least / plan.small_sample_share,
        "rows_per_sampled": least * plan.rows_per_sampled,
        "single_precision_rows": plan.single_precision_rows,
        "sample_rows, most": most * plan.rows_per_sampled,
        "costly_rows": plan.costly_rows * most * (1 - plan.held_out_share),
    }


def thresholds() -> Iterator[tuple[str, Side, Side]]:
    for name, rows in row_thresholds(FitPlan()).items():
        below, above = math.floor(rows * (1 - MARGIN)), math.ceil(rows * (1 + MARGIN))
        yield f"{name}, {rows:,.0f} rows", Side(below), Side(above)
    for name, (n_rows, first, second) in SWITCHED.items():
        yield name, Side(n_rows, {name: first}), Side(n_rows, {name: second})


def draw(problem: str, n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give X, y and the true function. Fewer rows are the first ones of more."""
    inputs, noises, lots = np.random.default_rng([seed, 38]).spawn(3)
    x = (X := inputs.random((n_rows, 5))).T
    truth = 3 * np.sin(5 * x[0]) + 4 * np.abs(x[1] - 0.4) + 6 * (x[2] - 0.5) * x[0]
    is_outlier = lots.random(n_rows) < OUTLIER_SHARE * (problem == "contaminated")
    return X, truth + noises.normal(size=n_rows) * np.where(is_outlier, OUTLIER_SIZE, 1), truth


def measure(problem: str, side: Side, seed: int, device: str) -> Figures:
    (X, y, _), (new, new_y, truth) = draw(problem, side.n_rows, seed), draw(problem, TEST_ROWS, 99)
    with warnings.catch_warnings(action="ignore", category=UserWarning), with_plan(**side.changes):
        model = ag.ANOVARegressor(device=device).fit(X, y)
    error = np.sqrt(np.mean((model.predict(new) - truth) ** 2))
    low, high = model.predict_interval(new, 0.9)
    stated = (1 - model.validation_score_) / (1 - model.score(new, new_y))
    return Figures(math.log(error), stated, float(np.mean((low <= new_y) & (new_y <= high))))


def over_seeds(problem: str, side: Side, device: str) -> np.ndarray:
    jobs = (delayed(measure)(problem, side, seed, device) for seed in SEEDS)
    return np.array(Parallel(n_jobs=-1)(jobs))


def judge(problem: str, device: str, targets: Targets) -> None:
    for name, *sides in thresholds():
        first, second = (over_seeds(problem, side, device) for side in sides)
        steps = second.mean(axis=0) - first.mean(axis=0)
        errors = np.sqrt((first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / len(SEEDS))
        told = f"error x{math.exp(steps[0]):.2f}, stated {steps[1]:+.3f}, coverage {steps[2]:+.3f}"
        label = f"{problem}, {name}: {told}; the largest step in standard errors"
        targets.at_most(label, float(np.abs(steps / errors).max()), MOST_STEP)
    errors = np.exp([over_seeds(problem, Side(rows), device)[:, 0] for rows in LADDER])
    told = ", ".join(f"{error:.4f}" for error in errors.mean(axis=1))
    label = f"{problem}: errors {told}; over that with a tenth of the rows, worst of any fit"
    targets.at_most(label, float(np.max(errors[1:] / errors[:-1])), 1)


if __name__ == "__main__":
    arguments, targets = options(__doc__, *PROBLEMS), Targets()
    for problem in arguments.only:
        judge(problem, arguments.device, targets)
    targets.exit()
