"""ANOVARegressor with its defaults: beside the paper, beside boosting, and the truth of its
importances and intervals. All but the Friedman part need --data."""

from functools import partial
from pathlib import Path

import numpy as np

import anova_gpu as ag
from bench.harness import Targets, options
from bench.problems.boosting_peers import cached_score, score
from bench.problems.real_data import DATA_SETS

PAPER_TARGETS = {
    "energy_cooling": 0.90,
    "energy_heating": 0.40,
    "airfoil": 0.012,
    "california": 0.098,
    "ailerons": 0.043,
}
FRIEDMAN_TARGETS = {
    ag.datasets.friedman1: 1.43,
    ag.datasets.friedman2: 17.2e3,
    ag.datasets.friedman3: 17.5e-3,
}


def friedman(device: str, targets: Targets) -> None:
    for generate, target in FRIEDMAN_TARGETS.items():
        errors = []
        for seed in range(100):
            X, y = generate(1200, seed=seed)
            model = ag.ANOVARegressor(device=device).fit(X[:200], y[:200])
            errors.append(np.mean((model.predict(X[200:]) - y[200:]) ** 2))
        targets.at_most(f"{generate.__name__}: median MSE", float(np.median(errors)), target)


def paper(folder: Path, device: str, targets: Targets) -> None:
    make = partial(ag.ANOVARegressor, device=device)
    for name, target in PAPER_TARGETS.items():
        errors = [score(make, DATA_SETS[name], folder, seed)["error"] for seed in range(20)]
        targets.at_most(f"{name}: median error over splits 0-19", float(np.median(errors)), target)


def peers(folder: Path, device: str, targets: Targets) -> None:
    make = partial(ag.ANOVARegressor, device=device)
    make().fit(*ag.datasets.friedman1(seed=0))  # loads the compiled kernels
    methods = partial(score, make), partial(cached_score, "ebm"), partial(cached_score, "xgboost")
    print("| set | error | EBM | XGBoost | CPU s | EBM | XGBoost |")
    results = []
    for name, data_set in DATA_SETS.items():
        seeds = range(3 if len(data_set.load(folder)[1]) < 2000 else 1)
        runs = [[method(data_set, folder, seed) for seed in seeds] for method in methods]
        results.append(
            [np.mean([r[key] for r in run]) for key in ("error", "seconds") for run in runs]
        )
        errors, times = results[-1][:3], results[-1][3:]
        cells = [f"{float(f'{e:.4g}'):g}" for e in errors] + [f"{t:.1f}" for t in times]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    ours, ebm, xgboost, our_seconds, ebm_seconds, _ = np.log(results).T
    targets.at_most("error over EBM's, geometric mean", np.exp(np.mean(ours - ebm)), 0.86)
    worst = list(DATA_SETS)[np.argmax(ours - ebm)]
    targets.at_most(f"error over EBM's on the worst set, {worst}", np.exp(np.max(ours - ebm)), 1.03)
    targets.at_most("error over XGBoost's, geometric mean", np.exp(np.mean(ours - xgboost)), 1.02)
    targets.at_least(
        "EBM's fit time over ours, geometric mean", np.exp(np.mean(ebm_seconds - our_seconds)), 30
    )


def truth(folder: Path, device: str, targets: Targets) -> None:
    coverage, noise_shares = {}, {}
    for name, data_set in DATA_SETS.items():
        table, y = data_set.load(folder)
        (train, test), rng = data_set.split(len(y), 0), np.random.default_rng(1)
        model = ag.ANOVARegressor(device=device).fit(table.iloc[train], y[train])
        mean, std = model.predict(table.iloc[test], return_std=True)
        coverage[name] = np.mean(np.abs(y[test] - mean) <= 1.645 * std)
        shares = dict(zip(table, 100 * model.feature_importances_, strict=True))
        if name == "energy_heating":
            targets.at_most("energy_heating: orientation, %", shares["orientation"], 0.5)
        if name == "ailerons":
            flat = [column for column in table if table[column].value_counts().iloc[1:].sum() <= 4]
            targets.at_most(
                f"ailerons: the most of {len(flat)} nearly constant columns, %",
                max(map(shares.__getitem__, flat)),
                0.5,
            )

        noisy = table.assign(
            uniform_noise=rng.random(len(y)),
            skewed_noise=rng.lognormal(size=len(y)),
            text_noise=rng.choice(list("abcde"), len(y)),
        )
        model.fit(noisy.iloc[train], y[train])
        noise_shares[name] = 100 * model.feature_importances_[-3:].max()
        print(
            f"{name}: coverage {coverage[name]:.3f}, noise column {noise_shares[name]:.3f} %",
            flush=True,
        )
    targets.at_most("the most that a pure-noise column gets, %", max(noise_shares.values()), 0.5)
    mean_coverage = float(np.mean(list(coverage.values())))
    targets.at_least("mean coverage of 90 % intervals", mean_coverage, 0.85)
    targets.at_most("mean coverage of 90 % intervals", mean_coverage, 0.95)


if __name__ == "__main__":
    arguments = options(__doc__, "friedman", "paper", "peers", "truth", needs_data=True)
    targets = Targets()
    if "friedman" in arguments.only:
        friedman(arguments.device, targets)
    for part in (paper, peers, truth):
        if arguments.data and part.__name__ in arguments.only:
            part(arguments.data, arguments.device, targets)
    targets.exit()
