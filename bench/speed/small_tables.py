"""The fit time on tables under 2,000 rows, over that of release a1d0a57, which holds no rows out.

It needs --data, and a clone of the project, from which it takes that release.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from bench.harness import ROOT, Targets, options
from bench.problems.public_tables import Table, cpu_seconds, geometric_mean, tables_in

RELEASE, SMALL = "a1d0a57", 1_600  # training rows


def fit_seconds(table: Table) -> float:
    """The better of two, since the first may load or compile kernels."""
    X, y, _, _ = table.rows(0)
    return min(cpu_seconds(partial(table.model().fit, X, y)) for _ in range(2))


def print_seconds(folder: str) -> None:
    small = [table for table in tables_in(Path(folder)) if len(table.rows(0)[1]) < SMALL]
    print(json.dumps({table.path.stem: fit_seconds(table) for table in small}))


def start_timing(package_folder: Path, data: Path) -> subprocess.Popen:
    code = "import sys, bench.speed.small_tables as timing; timing.print_seconds(sys.argv[1])"
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code, data.resolve()],
        cwd=package_folder,  # which comes first on the path
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
    )


if __name__ == "__main__":
    arguments, targets = options(__doc__, needs_data=True), Targets()
    if arguments.data is None:
        raise SystemExit("give --data, the folder of the tables")
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "anova_gpu"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=release, check=True)
        runs = {"now": ROOT, RELEASE: Path(release)}
        timings = {name: start_timing(folder, arguments.data) for name, folder in runs.items()}
        seconds = pd.DataFrame({n: json.loads(own.communicate()[0]) for n, own in timings.items()})
    seconds["ratio"] = seconds.now / seconds[RELEASE]
    print(seconds.round(2).to_string())
    targets.at_most(f"fit time over {RELEASE}'s", geometric_mean(seconds.ratio), 1.2)
    targets.exit()
