"""The host's own time in a job with device="cuda", over that of the whole job on one CPU thread.

It bounds what any card can gain. It needs a stand-in for the CUDA driver that runs the card's work
on the host and counts it: a module, named by --driver, with `stats` (launches, kernel seconds,
syncs, uploads, their bytes, downloads, their bytes, allocations, peak bytes, copy seconds), and
`calls` and `seconds` by library call. No figure here is a GPU timing.
"""

import argparse
import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import Targets
from threadpoolctl import threadpool_limits

import anova_gpu as ag

TARGETS, TARGET_ROWS = {"fit": 0.2, "predict": 0.15}, 10**6


def host_seconds(job: Callable[[], Any], driver: Any) -> tuple[float, np.ndarray]:
    """And the growth of the driver's counts."""

    def readings() -> np.ndarray:
        device = driver.stats[1] + driver.stats[9] + sum(driver.seconds.values())
        return np.array([time.thread_time() - device, *driver.stats])

    before = readings()
    job()
    growth = readings() - before
    return float(growth[0]), growth[1:]


def shares(n_rows: int, driver: Any) -> dict[str, float]:
    (X, y), found = ag.datasets.friedman1(n_rows, seed=0), {}
    models = [ag.ANOVARegressor(device=device) for device in ("cpu", "cuda")]
    for name, arguments in {"fit": (X, y), "predict": (X,)}.items():
        (whole, _), (own, counts) = (
            host_seconds(partial(getattr(m, name), *arguments), driver) for m in models
        )
        found[name] = own / whole
        print(
            f"{name}, {n_rows:,} rows: host {own:.3f} s of the CPU's {whole:.3f} s; "
            f"{counts[0]:,.0f} launches, {counts[5]:,.0f} downloads", flush=True,
        )  # fmt: skip
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--driver", required=True, metavar="MODULE")
    parser.add_argument("--rows", type=int, nargs="+", default=[TARGET_ROWS, 4 * TARGET_ROWS])
    arguments, targets = parser.parse_args(), Targets()
    driver = importlib.import_module(arguments.driver)
    with threadpool_limits(1):
        print("to load and compile the kernels:")
        shares(60_000, driver)
        print(f"{driver.calls['module']} modules were compiled")
        results = {n_rows: shares(n_rows, driver) for n_rows in arguments.rows}
    for name, target in TARGETS.items():
        if TARGET_ROWS in results:
            targets.at_most(f"{name}: the host's share", results[TARGET_ROWS][name], target)
        if len(results) > 1:
            fall = results[max(results)][name] / results[min(results)][name]
            targets.at_most(f"{name}: that with the most rows over that with the fewest", fall, 1)
    targets.exit()
