"""2e6 and 1e7 rows beside XGBoost, 1e6 rows in groups, and 5e7 rows from Parquet.

Those take 4.5 GB in the temporary folder.
"""

import itertools
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from xgboost import XGBRegressor

import anova_gpu as ag
from bench.harness import Targets, options, seconds
from bench.problems.kinked_functions import bottleneck, hinges

FIT_FILES = """
import pathlib, re, sys, time, anova_gpu as ag
start = time.perf_counter()
model = ag.ANOVARegressor(device=sys.argv[2]).fit(sys.argv[1], "y")
elapsed = time.perf_counter() - start
X, y = ag.datasets.friedman1(100_000, noise=0, seed=999)
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(elapsed, int(peak) * 1024 / 1e9, ((model.predict(X) - y) ** 2).mean() ** 0.5)
"""

FIT_GROUPS = """
import pathlib, re, sys, time, numpy as np, anova_gpu as ag
family, n_groups, is_named, device = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "1", sys.argv[4]
X, f = ag.datasets.friedman1(10**6, noise=0, seed=0)
rng = np.random.default_rng(1)
groups = rng.integers(0, n_groups, len(X))
f = (f - 14) / 5 + 0.5 * rng.normal(size=n_groups)[groups]
y = rng.poisson(np.exp(f)) if family == "poisson" else f + 0.5 * rng.normal(size=len(X))
X = np.column_stack([X, groups * is_named])
model = ag.ANOVARegressor(family=family, group_on=10 if is_named else None, device=device)
times = []
for _ in range(3):
    start = time.perf_counter()
    model.fit(X, y)
    times.append(time.perf_counter() - start)
print(min(times), re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""

TIME_TARGETS, ERROR_TARGETS = {"friedman1": 0.25, "bottleneck": 0.5}, {"bottleneck": 0.035}

Generator = Callable[[int, float, int], tuple[np.ndarray, np.ndarray]]


GENERATORS: dict[str, Generator] = {
    "friedman1": ag.datasets.friedman1,
    "hinges": hinges,
    "bottleneck": bottleneck,
}


def beside_xgboost(generate: Generator, device: str, targets: Targets) -> None:
    (X, y), (X_test, truth) = generate(10**7, 1.0, 0), generate(200_000, 0.0, 1)

    def run(model: ag.ANOVARegressor | XGBRegressor, rows: int) -> tuple[float, float]:
        elapsed = seconds(partial(model.fit, X[:rows], y[:rows]), device)
        return elapsed, float(np.mean((model.predict(X_test) - truth) ** 2) ** 0.5)

    ours = [run(ag.ANOVARegressor(device=device), rows) for rows in (10**5, 10**7)]
    (our_seconds, our_error), (their_seconds, their_error) = ours[-1], run(XGBRegressor(), len(y))
    name = generate.__name__
    print(f"{name}: 1e5, 1e7 rows: " + ", ".join(f"RMSE {e:.4f} in {t:.1f} s" for t, e in ours))
    targets.at_most(
        f"{name}: {our_seconds:.1f} s over XGBoost's {their_seconds:.1f} s",
        our_seconds / their_seconds,
        TIME_TARGETS.get(name, 2),
    )
    if name in ERROR_TARGETS:
        targets.at_most(f"{name}: RMSE", our_error, ERROR_TARGETS[name])
    targets.at_most(
        f"{name}: RMSE {our_error:.4f} over XGBoost's {their_error:.4f}",
        our_error / their_error,
        0.5,
    )


def medium(device: str, targets: Targets) -> None:
    """Friedman 1 with two more idle columns."""
    X, y = ag.datasets.friedman1(2_000_000, seed=0)
    X = np.column_stack([X, np.random.default_rng(1).random((len(X), 2))])
    models = ag.ANOVARegressor(device=device), XGBRegressor()
    ours, theirs = (seconds(partial(own.fit, X, y), device, repeats=2) for own in models)
    targets.at_most(f"2e6 x 12: {ours:.1f} s over XGBoost's {theirs:.1f} s", ours / theirs, 0.35)


def in_groups(device: str, targets: Targets) -> None:
    """Compare a fit with `group_on` to one without, each in a process of its own."""
    for family, n_groups in itertools.product(("gaussian", "poisson"), (20_000, 300_000)):
        command = [sys.executable, "-c", FIT_GROUPS, family, str(n_groups)]
        plain, grouped = (
            np.array(subprocess.check_output([*command, is_named, device]).split(), float)
            for is_named in "01"
        )
        name, (time, memory) = f"{family}, {n_groups:,} groups", grouped / plain
        targets.at_most(f"{name}: {grouped[0]:.1f} s over {plain[0]:.1f} s", time, 2.5)
        targets.at_most(f"{name}: peak resident memory over that without", memory, 1.5)


def from_parquet(device: str, targets: Targets) -> None:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for parts in (range(5), range(5, 50)):
            for part in parts:
                X, y = ag.datasets.friedman1(10**6, seed=part)
                table = pa.table({f"x{i}": X[:, i] for i in range(10)} | {"y": y})
                pq.write_table(table, Path(folder, f"part-{part}.parquet"))
            command = [sys.executable, "-c", FIT_FILES, folder, device]
            results.append(np.array(subprocess.check_output(command).split(), float))
            print(
                "{}e6 rows: {:.1f} s, {:.2f} GB, RMSE {:.4f}".format(parts.stop, *results[-1]),
                flush=True,
            )
    growth = results[1] / results[0]
    targets.at_most("peak resident memory at 5e7 rows, GB", results[1][1], 1.5)
    targets.at_most("time for ten times the rows", growth[0], 12)
    targets.at_most("memory for ten times the rows, with 5 % for the allocator", growth[1], 1.05)


if __name__ == "__main__":
    arguments, targets = options(__doc__, "medium", *GENERATORS, "groups", "parquet"), Targets()
    warm_up = ag.ANOVARegressor(device=arguments.device)
    warm_up.fit(*ag.datasets.friedman1(60_000, seed=0))  # compiles the kernels
    if "medium" in arguments.only:
        medium(arguments.device, targets)
    for name, generator in GENERATORS.items():
        if name in arguments.only:
            beside_xgboost(generator, arguments.device, targets)
    if "groups" in arguments.only:
        in_groups(arguments.device, targets)
    if "parquet" in arguments.only:
        from_parquet(arguments.device, targets)
    targets.exit()
