"""What each rule of the search is worth: the test loss without it, over that with all rules.

The tables are cut to a few thousand rows, and split otherwise than for the other benchmarks.
Without --data, only the generated problems are used.
"""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from generated_problems import generate
from harness import options
from joblib import Parallel, delayed
from tables import Table, cpu_seconds, geometric_mean, tables_in

import anova_gpu as ag
from anova_gpu.selection.rules import Rules

SWITCHES = [field.name for field in fields(Rules) if field.type is bool]
ROWS, SPLIT, SEEDS, MOST_CELLS = 2_000, 10, range(1000, 1040), 100_000
ONLY_FOR = {  # other kinds of target never meet these rules
    "huber": ("regression", "generated"),
    "noise_trend": ("regression", "generated"),
    "overdispersion": ("counts",),
    "faint_pairs": ("binary", "multiclass"),
    "score_scale": ("binary", "multiclass"),
}

Case = Callable[[], tuple[float, float]]  # its loss and seconds


def on_table(table: Table, device: str) -> tuple[float, float]:
    figures = table.measure(SPLIT, ROWS, device=device)
    return figures.loss, figures.seconds


def on_problem(seed: int, device: str) -> tuple[float, float]:
    problem, model = generate(seed), ag.ANOVARegressor(device=device)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        seconds = cpu_seconds(lambda: model.fit(problem.X, problem.y, problem.weights))
        errors = model.predict(problem.X_test) - problem.y_test
    return float(np.sqrt(np.mean(errors**2))), seconds


def ratios(name: str, kind: str, case: Case, switches: list[str]) -> list[dict[str, object]]:
    (loss, seconds), rows = case(), []
    for switch in (own for own in switches if kind in ONLY_FOR.get(own, (kind,))):
        with patch("anova_gpu.training.job.DEFAULT_RULES", replace(Rules(), **{switch: False})):
            own_loss, own_seconds = case()
        source = "generated" if kind == "generated" else "tables"
        figures = {"loss": own_loss / loss, "time": own_seconds / seconds}
        rows.append({"rule": switch, "source": source, "case": name, **figures})
    return rows


if __name__ == "__main__":
    arguments = options(__doc__, *SWITCHES, needs_data=True)
    cases = [
        (f"seed {seed}", "generated", partial(on_problem, seed, arguments.device))
        for seed in SEEDS
        if generate(seed).X.size <= MOST_CELLS
    ]
    for table in tables_in(arguments.data) if arguments.data else ():
        cases.append((table.path.stem, table.kind, partial(on_table, table, arguments.device)))
    jobs = (delayed(ratios)(*case, list(arguments.only)) for case in cases)
    results = pd.DataFrame(row for own in Parallel(-1, batch_size=1)(jobs) for row in own)
    print("| without | on | loss | best | worst | worst case | time |")
    for (rule, source), own in results.groupby(["rule", "source"], sort=False):
        worst = own.loc[own.loss.idxmax()]
        print(
            f"| {rule} | {source} | {geometric_mean(own.loss):.3f} | {own.loss.min():.2f} | "
            f"{worst.loss:.2f} | {worst.case} | {geometric_mean(own.time):.2f} |"
        )
