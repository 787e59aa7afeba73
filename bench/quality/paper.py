"""Reproduce the paper's Friedman table and, with --data, its real-data table."""

import time
from pathlib import Path

import numpy as np

import anova_gpu as ag
from bench.harness import Targets, options
from bench.problems.paper_recipes import FRIEDMAN, REAL, load_scaled
from bench.problems.real_data import DATA_SETS

DRAWS = 100


def friedman_table(device: str, targets: Targets) -> None:
    for generate, recipe in FRIEDMAN.items():
        errors = []
        for seed in range(DRAWS):
            X, y = generate(1200, seed=seed)
            fitted = ag.approximate(
                X[:200], y[:200], recipe.model(), alpha=recipe.alpha, device=device
            )
            errors.append(np.mean((fitted(X[200:]) - y[200:]) ** 2))
        median = float(np.median(errors))
        label = (
            f"{generate.__name__}: median MSE {median:.4g} over the paper's {recipe.published:g}"
        )
        targets.at_most(label, median / recipe.published, 1.1)


def active_set_recovery(device: str, targets: Targets) -> None:
    found = 0
    for seed in range(DRAWS):
        X, y = ag.datasets.friedman1(200, seed=seed)
        first = ag.approximate(X, y, ag.Terms.up_to(10, (4, 2)), alpha=3, device=device)
        terms = ag.Terms(ag.drop_variables(first, 0.02), (6, 4))
        second = ag.approximate(X, y, terms, alpha=1, device=device)
        found += second.active_terms(0.02) == FRIEDMAN[ag.datasets.friedman1].model()
    targets.at_least(f"draws of {DRAWS} that give exactly the paper's active set", found, 80)


def real_table(folder: Path, device: str, targets: Targets) -> None:
    for name, recipe in REAL.items():
        X, y = load_scaled(name, folder)
        errors, start = [], time.perf_counter()
        for seed in range(DRAWS):
            train, test = DATA_SETS[name].split(len(y), seed)
            fitted = ag.approximate(
                X[train], y[train], recipe.model(), alpha=recipe.alpha, device=device
            )
            errors.append(DATA_SETS[name].error(y[test], fitted(X[test])))
        median, each = float(np.median(errors)), (time.perf_counter() - start) / DRAWS
        label = f"{name}: median {median:.5g} ({each:.2f} s a split) over {recipe.published}"
        targets.at_most(label, median / recipe.published, 1.05)
        targets.at_most(
            f"{name}: split 0 off a dense solve by", abs(errors[0] / recipe.split_0 - 1), 1e-3
        )


if __name__ == "__main__":
    arguments, targets = options(__doc__, needs_data=True), Targets()
    friedman_table(arguments.device, targets)
    active_set_recovery(arguments.device, targets)
    if arguments.data:
        real_table(arguments.data, arguments.device, targets)
    targets.exit()
