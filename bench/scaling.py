"""Time and memory of a direct transform from 1e5 to 1e7 rows, and the time to a first fit."""

import subprocess
import sys
import tracemalloc

import numpy as np
from harness import Targets, on_device, options, seconds

import anova_gpu as ag

TERMS = ag.Terms.up_to(10, (8, 8))
FIRST_FIT = """
import anova_gpu as ag
ag.approximate(*ag.datasets.friedman1(), ag.Terms.up_to(10, (4, 2)), device={device!r}).ranking()
"""


def measure(rows: int, device: str, targets: Targets) -> float:
    """Seconds per row of the set-up and both products."""
    X = np.random.default_rng(0).random((rows, 10))
    c = on_device(np.ones(TERMS.size), device)

    def job() -> None:
        F = ag.GroupedTransform(X, TERMS, method="direct", device=device)
        F.H @ (F @ c)

    elapsed = seconds(job, device, repeats=3)
    tracemalloc.start()  # sees every NumPy array, and the kernels allocate nothing themselves
    job()
    peak = X.nbytes + tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    targets.at_most(
        f"{rows:.0e} rows, {elapsed:.3f} s: peak memory, X included, over X", peak / X.nbytes, 3
    )
    return elapsed / rows


if __name__ == "__main__":
    arguments, targets = options(__doc__), Targets()
    per_row = [measure(rows, arguments.device, targets) for rows in (10**5, 10**6, 10**7)]
    targets.at_most("time per row at 1e7 over that at 1e5", per_row[2] / per_row[0], 1.25)
    command = [sys.executable, "-c", FIRST_FIT.format(device=arguments.device)]
    start_up = seconds(lambda: subprocess.run(command, check=True), repeats=2)
    targets.at_most("seconds to import and fit, with compiled code cached", start_up, 3)
    targets.exit()
