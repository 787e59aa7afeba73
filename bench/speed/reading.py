"""`anova-gpu predict` on a 300 MB CSV, beside pyarrow's copying of it; and Parquet's dates."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

import anova_gpu as ag
from bench.harness import Targets, options, seconds

ROWS = 1_420_000  # of 11 numbers with all their digits
REPEATS = 3
COPY = "import sys; from pyarrow import csv; csv.write_csv(csv.read_csv(sys.argv[1]), sys.argv[2])"


def program(*arguments: object) -> tuple[float, float]:
    """The seconds from start to exit, and the peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def predict_csv(folder: Path, device: str, targets: Targets) -> None:
    path, model, names = folder / "rows.csv", folder / "model", [f"x{i}" for i in range(10)]
    with path.open("wb") as file:
        for part in range(20):
            X, y = ag.datasets.friedman1(ROWS // 20, seed=part)
            table = pa.table([*X.T, y], [*names, "y"])
            csv.write_csv(table, file, csv.WriteOptions(include_header=part == 0))
    ag.ANOVARegressor().fit(table[:20_000], "y").save(model)
    commands = [
        ("-c", COPY, folder / "same.csv", folder / "copy.csv"),
        (
            "-m",
            "anova_gpu",
            "predict",
            model,
            path,
            "--out",
            folder / "p.csv",
            "--device",
            device,
            "--quiet",
        ),
    ]
    (folder / "same.csv").write_bytes(path.read_bytes())
    for about, ending in (("", ""), (" with a comment at the end", "# the end\n")):
        with path.open("a") as text:
            text.write(ending)
        runs = np.array([[program(*command) for command in commands] for _ in range(REPEATS)])
        peer, ours = runs[..., 0].min(axis=0)
        print(f"{path.stat().st_size / 1e6:.0f} MB: pyarrow {peer:.2f} s, predict {ours:.2f} s")
        targets.at_most(f"time over pyarrow's{about}", ours / peer, 1.5)
        targets.at_most(f"peak memory{about}, GB", runs[:, 1, 1].max(), 1)


def predict_dates(folder: Path, device: str, targets: Targets) -> None:
    days, times = np.datetime64("2020-01-01") + np.arange(2_000_000) % 1000, []
    model = ag.ANOVARegressor(device=device).fit(pa.table({"day": days[:300]}), np.arange(300))
    for column in (days, days.astype("datetime64[us]")):
        pq.write_table(pa.table({"day": column}), folder / "days.parquet")
        times.append(seconds(lambda: model.predict(folder / "days.parquet"), device, REPEATS))
    targets.at_most("Parquet dates over timestamps", times[0] / times[1], 1.5)


if __name__ == "__main__":
    arguments, targets = options(__doc__), Targets()
    with tempfile.TemporaryDirectory() as scratch:
        for part in (predict_csv, predict_dates):
            part(Path(scratch), arguments.device, targets)
    targets.exit()
