"""What a job with device="cuda" asks of the host: launches, waits, uploads and its own time.

They bound what any card can gain. It needs a stand-in for the CUDA driver that runs the card's work
on the host and counts it: a module, named by --driver, with `stats` (the fields of `Counts`), and
`calls` and `seconds` by library call. No figure here is a GPU timing.
"""

import argparse
import importlib
import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import anova_gpu as ag
from anova_gpu.backends.cuda import backend
from anova_gpu.backends.cuda.tuning import Probe, Rates
from anova_gpu.bayes.objective import Objective
from anova_gpu.partitions.collection import LocalPartitions
from anova_gpu.solvers.problem import Problem
from bench.harness import Targets, seconds

KINDS = ("regression", "classes", "counts")
SIZES = {(1_000_000, 10): (1_500, 80), (2_100_000, 20): (2_500, 100)}  # launches and waits
GROWTH_ROWS = (2_000_000, 6_000_000)  # from there on the sample, and so the search, stays the same
# The stand-in's own rates would give plans that no card follows. These are about a quarter of the
# peak rates of an A100, and steer nothing else.
RATES = Rates(
    direct=Probe(2e-5, 1.2e-12),
    block=Probe(2e-5, 2e-11),
    dense=Probe(2e-5, 2e-13),
    grid=Probe(5e-5, 1e-9),
    nufft=Probe(3e-4, 3e-9),
    crowded=Probe(5e-5, 4e-10),
)


class Counts(NamedTuple):
    host_seconds: float
    launches: float
    kernel_seconds: float
    waits: float
    uploads: float
    uploaded_bytes: float
    downloads: float
    downloaded_bytes: float
    allocations: float
    peak_bytes: float
    copy_seconds: float


def counted(driver: Any, job: Callable[[], Any]) -> Counts:
    def readings() -> np.ndarray:
        return np.array([time.thread_time() - sum(driver.seconds.values()), *driver.stats])

    before = readings()
    job()
    own = Counts(*(readings() - before))
    return own._replace(host_seconds=own.host_seconds - own.kernel_seconds - own.copy_seconds)


def fit_job(kind: str, n_rows: int, n_columns: int, device: str) -> Callable[[], Any]:
    """On Friedman 1, with any further columns idle."""
    (X, y), rng = ag.datasets.friedman1(n_rows, seed=0), np.random.default_rng(1)
    X = np.column_stack([X, rng.random((n_rows, n_columns - X.shape[1]))])
    if kind == "classes":
        return partial(ag.ANOVAClassifier(device=device).fit, X, y > 14)
    if kind == "counts":
        counts = rng.poisson(np.exp(y / 10 - 1))
        return partial(ag.ANOVARegressor(family="poisson", device=device).fit, X, counts)
    return partial(ag.ANOVARegressor(device=device).fit, X, y)


def judge_counts(driver: Any, kind: str, size: tuple[int, int], targets: Targets) -> None:
    own, name = counted(driver, fit_job(kind, *size, "cuda")), f"{kind}, {size[0]:,} x {size[1]}"
    allowance, (launches, waits) = 1 if kind == "regression" else 2, SIZES[size]
    targets.at_most(f"{name}: launches", own.launches, allowance * launches)
    targets.at_most(f"{name}: waits", own.waits, allowance * waits)
    uploaded = own.uploaded_bytes / (8 * size[0] * size[1])
    targets.at_most(f"{name}: bytes uploaded over those of X", uploaded, allowance * 1.3)
    targets.at_most("modules compiled so far", driver.calls["module"], allowance * 45)


def with_many_pairs(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """200,000 rows of 10 columns with 20 true pairs, whose core is too large for the host."""
    rng = np.random.default_rng(seed)
    x = (X := rng.random((200_000, 10))).T
    pairs = rng.permutation(list(itertools.combinations(range(10), 2)))[:20]
    f = sum(np.sin(3 * x[i] + i) for i in range(10))
    f += sum(np.sin((4 + k % 4 * 2) * x[i] * x[j] + k) for k, (i, j) in enumerate(pairs))
    return X, f + 0.3 * rng.normal(size=len(X))


def judge_search(driver: Any, targets: Targets) -> None:
    fit_job("regression", 2000, 10, "cuda")()  # a process checks its card once
    for seed in range(2):
        own = counted(driver, partial(ag.ANOVARegressor(device="cuda").fit, *with_many_pairs(seed)))
        for name, target in (("launches", 800), ("waits", 80), ("uploads", 200)):
            targets.at_most(
                f"a search on the card, seed {seed}: {name}", getattr(own, name), target
            )


def judge_passes(driver: Any, targets: Targets) -> None:
    X, y = with_many_pairs(0)
    classes = np.searchsorted(np.quantile(y, [0.2, 0.4, 0.6, 0.8]), y)

    def launches(owner: Any, name: str, job: Callable[[], Any]) -> float:
        """Count those of the method's last call on all rows. A first call also builds engines."""
        counts, method = [], getattr(owner, name)

        def counting(holder: Any, vector: Any) -> Any:
            results = []
            own = counted(driver, lambda: results.append(method(holder, vector)))
            counts.extend([own.launches] * (holder.rows.n_rows == len(X)))
            return results[0]

        with patch.object(owner, name, counting):
            job()
        return counts[-1]

    regressor, classifier = ag.ANOVARegressor(device="cuda"), ag.ANOVAClassifier(device="cuda")
    plain = launches(Problem, "normal", partial(regressor.fit, X, y))
    ours = launches(Objective, "value_and_gradient", partial(classifier.fit, X, classes))
    targets.at_most(
        f"a pass with 5 classes: {ours:.0f} launches over {plain:.0f}", ours / plain, 1.5
    )


def judge_dask(driver: Any, targets: Targets) -> None:
    import dask.array

    X, y = ag.datasets.friedman1(1_000_000, seed=0)
    lazy = (dask.array.from_array(own, chunks=(250_000, *own.shape[1:])) for own in (X, y))
    with dask.config.set(scheduler="synchronous"):  # so that the driver counts the workers' share
        own = counted(driver, partial(ag.ANOVARegressor(device="cuda").fit, *lazy))
    targets.at_most("Dask: bytes uploaded over those of X", own.uploaded_bytes / X.nbytes, 1.3)


def seconds_in_passes(driver: Any, job: Callable[[], Any]) -> float:
    """Only passes grow with the rows, and the search's time scatters by more than they take."""
    times, plain_total = [], LocalPartitions.total

    def total(*arguments: Any) -> Any:
        results = []
        with patch.object(LocalPartitions, "total", plain_total):  # one within it counts once
            own = counted(driver, lambda: results.append(plain_total(*arguments)))
        times.append(own.host_seconds)
        return results[0]

    with patch.object(LocalPartitions, "total", total):
        job()
    return sum(times)


def judge_growth(driver: Any, targets: Targets) -> None:
    by_million = {}
    for device in ("cpu", "cuda"):
        fit_job("regression", 1_010_000, 10, device)()  # loads the kernels of float32 passes
        jobs = (fit_job("regression", n_rows, 10, device) for n_rows in GROWTH_ROWS)
        fewer, more = (seconds_in_passes(driver, job) for job in jobs)
        by_million[device] = 1e6 * (more - fewer) / (GROWTH_ROWS[1] - GROWTH_ROWS[0])
    print(f"one copy of a million rows takes the host {copy_seconds():.3f} s")
    label = "a further million rows: the host's {cuda:.3f} s over the CPU's {cpu:.3f} s"
    targets.at_most(label.format_map(by_million), by_million["cuda"] / by_million["cpu"], 0.03)


def copy_seconds() -> float:
    """Rows must pass through a pinned buffer, so no upload takes less."""
    rows, buffer = np.ones((10, 100_000, 10)), np.ones((100_000, 10))

    def copy() -> None:
        for piece in rows:
            buffer[...] = piece

    return seconds(copy, repeats=5)


def judge_predict(driver: Any, targets: Targets) -> None:
    X, y = ag.datasets.friedman1(1_000_000, seed=0)
    model, times = ag.ANOVARegressor(device="cpu").fit(X, y), {}
    for device in ("cpu", "cuda"):
        job = partial(model.set_params(device=device).predict, X)
        times[device] = min(counted(driver, job).host_seconds for _ in range(3))
    label = f"predict: the host's {times['cuda']:.3f} s over the CPU's {times['cpu']:.3f} s"
    targets.at_most(label, times["cuda"] / times["cpu"], 0.1)


if __name__ == "__main__":
    others = judge_search, judge_passes, judge_dask, judge_growth, judge_predict
    judges = {judge.__name__.removeprefix("judge_"): judge for judge in others}
    parser, parts = argparse.ArgumentParser(description=__doc__), (*KINDS, *judges)
    parser.add_argument("--driver", required=True, metavar="MODULE")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments, targets = parser.parse_args(), Targets()
    driver = importlib.import_module(arguments.driver)
    backend.rates_of = lambda *_, **__: RATES
    with threadpool_limits(1):
        for kind in (kind for kind in KINDS if kind in arguments.only):
            for size in SIZES:
                judge_counts(driver, kind, size, targets)
        for name in (name for name in judges if name in arguments.only):
            judges[name](driver, targets)
    targets.exit()
