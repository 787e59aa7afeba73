"""What each rule of the search is worth: the test error without it, over that with all rules.

It is measured on mixed generated problems, on a problem of the kind that the rule is meant for,
and with --data on the tables, cut to a few thousand rows and split otherwise than elsewhere.
Generated problems are judged against their truth, since noise in the test rows hides much.
"""

import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import anova_gpu as ag
from anova_gpu.fit.plan import FitPlan, with_plan
from bench.harness import options
from bench.problems.generated_problems import generate
from bench.problems.planted_problems import BY_RULE, TEST_ROWS
from bench.problems.public_tables import Table, geometric_mean, tables_in

SWITCHES = [field.name for field in fields(FitPlan) if field.type is bool]
ROWS, SPLIT = 2_000, 10
SEEDS, PLANTED_SEEDS, MOST_CELLS = range(1000, 1040), range(4), 100_000
LEAST_ERROR = 1e-3  # of the target's spread; nobody minds what happens below it
ONLY_FOR = {  # other kinds of target never meet these rules
    "huber": ("regression",),
    "overdispersion": ("counts",),
}


class Case(NamedTuple):
    source: str
    name: str
    error: Callable[[], float]
    switches: list[str]


def error_of(model: ag.ANOVARegressor, training: tuple, X: Any, truth: np.ndarray) -> float:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        errors = model.fit(*training).predict(X) - truth
    return float(np.hypot(np.sqrt(np.mean(errors**2)), LEAST_ERROR * np.std(training[1])))


def on_problem(seed: int, device: str) -> float:
    problem = generate(seed)
    training, truth = (problem.X, problem.y, problem.weights), problem.signal[problem.n_rows :]
    return error_of(ag.ANOVARegressor(device=device), training, problem.X_test, truth)


def on_planted(rule: str, seed: int, device: str) -> float:
    X, means, y, family = BY_RULE[rule](np.random.default_rng(seed))
    train, test = slice(-TEST_ROWS), slice(-TEST_ROWS, None)
    model = ag.ANOVARegressor(family=family, device=device)
    return error_of(model, (X[train], y[train]), X[test], means[test])


def on_table(table: Table, device: str) -> float:
    return table.measure(SPLIT, ROWS, device=device).loss


def all_cases(switches: list[str], tables: list[Table], device: str) -> list[Case]:
    def met_by(kind: str) -> list[str]:
        return [own for own in switches if kind in ONLY_FOR.get(own, (kind,))]

    cases = [
        Case("generated", f"seed {seed}", partial(on_problem, seed, device), met_by("regression"))
        for seed in SEEDS
        if generate(seed).X.size <= MOST_CELLS and generate(seed).signal.any()
    ]
    cases += [
        Case("planted", BY_RULE[rule].__name__, partial(on_planted, rule, seed, device), [rule])
        for rule in switches
        for seed in PLANTED_SEEDS
        if rule in BY_RULE
    ]
    cases += [
        Case("tables", table.path.stem, partial(on_table, table, device), met_by(table.kind))
        for table in tables
    ]
    return [case for case in cases if case.switches]


def ratios(case: Case) -> list[dict[str, object]]:
    with_all, rows = case.error(), []
    for switch in case.switches:
        with with_plan(**{switch: False}):
            ratio = case.error() / with_all
        rows.append({"rule": switch, "source": case.source, "case": case.name, "ratio": ratio})
    return rows


if __name__ == "__main__":
    arguments = options(__doc__, *SWITCHES, needs_data=True)
    tables = tables_in(arguments.data) if arguments.data else []
    jobs = map(delayed(ratios), all_cases(list(arguments.only), tables, arguments.device))
    results = pd.DataFrame(row for own in Parallel(-1, batch_size=1)(jobs) for row in own)
    print("| without | on | error | best | worst | worst case |")
    for (rule, source), own in results.groupby(["rule", "source"]):
        worst = own.loc[own.ratio.idxmax()]
        print(
            f"| {rule} | {source} | {geometric_mean(own.ratio):.3f} | {own.ratio.min():.2f} | "
            f"{worst.ratio:.2f} | {worst.case} |"
        )
