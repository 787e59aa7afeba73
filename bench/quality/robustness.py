"""The estimators on generated problems: they must never be badly and silently wrong."""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    OrdinalEncoder,
    QuantileTransformer,
    StandardScaler,
)

import anova_gpu as ag
from bench.harness import Targets, options
from bench.problems.generated_dependence import CASES, judge_case
from bench.problems.generated_losses import KINDS, judge_kind
from bench.problems.generated_problems import Problem, generate
from bench.problems.generated_traps import TRAPS, judge_trap

SEEDS = range(300)
BANDS = (16, 100, 1_000, 20_001)  # of rows


class Result(NamedTuple):
    """Errors are root mean squares on test rows."""

    seed: int
    about: str
    n_rows: int
    error: float
    mean_error: float
    best_rival: float
    coverage: float
    idle_importance: float
    r_squared: float
    claimed_r_squared: float


def rmse(problem: Problem, predicted: Any) -> float:
    return float(np.sqrt(np.mean((predicted - problem.y_test) ** 2)))


def peer_errors(problem: Problem) -> list[float]:
    """Ridge, and histogram boosting."""
    is_label = make_column_selector(dtype_include="category")
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    numbers = make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())
    codes = OrdinalEncoder(
        handle_unknown="use_encoded_value", unknown_value=np.nan, max_categories=255
    )
    # Its own binning does the same, but takes minutes once rows have weights.
    binned = (
        make_pipeline(
            QuantileTransformer(n_quantiles=min(255, len(problem.y))),
            FunctionTransformer(lambda x: np.floor(254 * x)),
        )
        if problem.weights is not None
        else "passthrough"
    )
    labels = range(len(is_label(problem.X)))
    peers = [
        (one_hot, numbers, RidgeCV(np.logspace(-4, 5, 28))),
        (
            codes,
            binned,
            HistGradientBoostingRegressor(
                categorical_features=list(labels) or None, random_state=0
            ),
        ),
    ]
    weights = None if problem.weights is None else problem.weights / problem.weights.mean()
    errors = []
    for for_labels, for_numbers, model in peers:
        encoder = make_column_transformer((for_labels, is_label), remainder=for_numbers)
        model.fit(encoder.fit_transform(problem.X), problem.y, sample_weight=weights)
        errors.append(rmse(problem, model.predict(encoder.transform(problem.X_test))))
    return errors


def measure(seed: int, device: str = "cpu") -> Result:
    problem = generate(seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        free, additive = (
            ag.ANOVARegressor(max_order=order, device=device).fit(
                problem.X, problem.y, problem.weights
            )
            for order in (None, 1)
        )
        mean, std = free.predict(problem.X_test, return_std=True)
        rivals = [*peer_errors(problem), rmse(problem, additive.predict(problem.X_test))]
    return Result(
        seed,
        problem.about,
        problem.n_rows,
        rmse(problem, mean),
        rmse(problem, np.average(problem.y, weights=problem.weights)),
        min(rivals),
        float(np.mean(np.abs(mean - problem.y_test) <= 1.645 * std)),
        float(free.feature_importances_[problem.idle].sum()),
        1 - rmse(problem, mean) ** 2 / problem.y_test.var(),
        free.validation_score_,
    )


def judge(results: Sequence[Result], targets: Targets) -> None:
    def percent(failures: Iterable[bool]) -> float:
        return 100 * float(np.mean(list(failures)))

    worst = max(r.error / r.mean_error for r in results if r.n_rows >= 30)
    targets.at_most("error over the training mean's, worst with 30 rows or more", worst, 1.1)
    ratios = np.array([r.error / r.best_rival for r in results])
    targets.at_most("error over the best rival's, median", float(np.median(ratios)), 1)
    targets.at_most("error over the best rival's above 1.25, %", percent(ratios > 1.25), 1)
    for low, high in itertools.pairwise(BANDS):
        coverage = 100 * float(np.mean([r.coverage for r in results if low <= r.n_rows < high]))
        for check, target in ((targets.at_least, 87), (targets.at_most, 93)):
            check(f"coverage with {low} to {high - 1} rows, %", coverage, target)
    targets.at_most("coverage under 75 %, %", percent(r.coverage < 0.75 for r in results), 1)
    wrong = percent(r.idle_importance >= 0.02 for r in results if r.r_squared > 0.3)
    targets.at_most("idle columns get 2 % or more where R² is above 0.3, %", wrong, 5)
    excess = np.array([r.claimed_r_squared - r.r_squared for r in results])
    print(
        f"claimed less true R²: mean {excess.mean():+.3f}, median size {np.median(abs(excess)):.3f}"
    )


if __name__ == "__main__":
    arguments, targets = options(__doc__, "regression", *KINDS, *CASES, *TRAPS), Targets()
    for kind in (kind for kind in KINDS if kind in arguments.only):
        judge_kind(kind, arguments.device, targets)
    for case in (case for case in CASES if case in arguments.only):
        judge_case(case, arguments.device, targets)
    for trap in (trap for trap in TRAPS if trap in arguments.only):
        judge_trap(trap, arguments.device, targets)
    if "regression" not in arguments.only:
        targets.exit()
    job = delayed(partial(measure, device=arguments.device))
    results = Parallel(n_jobs=-1)(map(job, SEEDS))
    for r in results:
        if r.error > 1.25 * r.best_rival or r.coverage < 0.75:
            print(
                f"seed {r.seed}: {r.about}: {r.error / r.best_rival:.2f} of the best, "
                f"coverage {r.coverage:.2f}"
            )
    judge(results, targets)
    targets.exit()
