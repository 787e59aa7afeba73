"""A process with no compiled code, over one that finds it in the cache: from start to exit."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import anova_gpu as ag
from bench.harness import Targets, options
from bench.problems.kinked_functions import hinges

REPEATS = 3
START = "import numpy as np, anova_gpu as ag; X, y = np.load('X.npy'), np.load('y.npy');"
JOBS = {
    "a fit of 2,000 rows": ("ag.ANOVARegressor(device={!r}).fit(X, y)", 2),
    "load, and one prediction": ("ag.load('model').set_params(device={!r}).predict(X[:1])", 1.3),
}


def process_seconds(code: str, folder: Path, cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "CUPY_CACHE_DIR": cache}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)
    return time.perf_counter() - start


def cold_and_warm(code: str, folder: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        return process_seconds(code, folder, cache), process_seconds(code, folder, cache)


if __name__ == "__main__":
    arguments, targets = options(__doc__), Targets()
    for generate in (ag.datasets.friedman1, hinges):
        with tempfile.TemporaryDirectory() as scratch:
            folder, (X, y) = Path(scratch), generate(2000, noise=1, seed=0)
            np.save(folder / "X.npy", X)
            np.save(folder / "y.npy", y)
            ag.ANOVARegressor().fit(X, y).save(folder / "model")
            for name, (job, target) in JOBS.items():
                code = START + job.format(arguments.device)
                cold, warm = np.min([cold_and_warm(code, folder) for _ in range(REPEATS)], axis=0)
                label = f"{generate.__name__}, {name}: {cold:.1f} s over {warm:.1f} s"
                targets.at_most(label, cold / warm, target)
    targets.exit()
