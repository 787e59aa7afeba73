"""Time and memory of two engines from 1e5 to 1e7 rows, and the time to a first fit."""

import subprocess
import sys
import tracemalloc

import numpy as np

import anova_gpu as ag
from bench.harness import Targets, on_device, options, seconds

TERMS = {"direct": ag.Terms.up_to(10, (8, 8)), "grid": ag.Terms.up_to(10, (32, 32))}
GRID_BYTES = 2**24  # the grids, and a table of weights for each thread
FIRST_FIT = """
import anova_gpu as ag
ag.approximate(*ag.datasets.friedman1(), ag.Terms.up_to(10, (4, 2)), device={device!r}).ranking()
"""


def measure(rows: int, method: str, device: str, targets: Targets) -> float:
    """Seconds per row of the set-up and both products."""
    X = np.random.default_rng(0).random((rows, 10))
    c = on_device(np.ones(TERMS[method].size), device)

    def job() -> None:
        F = ag.GroupedTransform(X, TERMS[method], method=method, device=device)
        F.H @ (F @ c)

    elapsed = seconds(job, device, repeats=3 if rows < 10**7 else 1)
    tracemalloc.start()  # sees every NumPy array, and the kernels allocate nothing themselves
    job()
    peak = X.nbytes + tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    label = f"{method}, {rows:.0e} rows, {elapsed:.3f} s: peak memory, X included, over X"
    targets.at_most(label, peak / X.nbytes, 2.5 + GRID_BYTES * (method == "grid") / X.nbytes)
    return elapsed / rows


if __name__ == "__main__":
    arguments, targets = options(__doc__), Targets()
    for method in TERMS:
        per_row = [measure(10**power, method, arguments.device, targets) for power in (5, 6, 7)]
        targets.at_most("time per row at 1e7 over that at 1e5", per_row[2] / per_row[0], 1.25)
    command = [sys.executable, "-c", FIRST_FIT.format(device=arguments.device)]
    start_up = seconds(lambda: subprocess.run(command, check=True), repeats=2)
    targets.at_most("seconds to import and fit, with compiled code cached", start_up, 3)
    targets.exit()
