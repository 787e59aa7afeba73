"""What the benchmarks share: options, timing, and a verdict against each target."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.backends import choose_backend

ROOT = Path(__file__).parents[1]  # of the checkout
CACHE = ROOT / "bench" / ".cache"
TURNS = 4


def options(description: str | None, *parts: str, needs_data: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    if needs_data:
        parser.add_argument(
            "--data", type=Path, help="the folder of CSV files; see docs/benchmarks.md"
        )
    return parser.parse_args()


def on_device(array: np.ndarray, device: str) -> Any:
    backend = choose_backend(device)
    with backend.activate():
        return backend.asarray(array)


def seconds(job: Callable[[], Any], device: str = "cpu", repeats: int = 1) -> float:
    """The best of `repeats` runs, each waited for to its end on the device."""
    backend, times = choose_backend(device), []
    with backend.activate():
        for _ in range(repeats):
            start = time.perf_counter()
            job()
            backend.to_host(backend.xp.zeros(1))
            times.append(time.perf_counter() - start)
    return min(times)


def race(jobs: Sequence[Callable[[], Any]], device: str = "cpu") -> list[float]:
    """Each job's best time. They take turns, so that a slow spell of the machine hits them all.

    One that is slow and has clearly lost drops out after two runs.
    """
    best = [seconds(job, device) for job in jobs]  # this may include compiling or planning
    for turn in range(TURNS):
        for index, job in enumerate(jobs):
            if turn == 0 or best[index] < max(1.0, 1.5 * min(best)):
                time.sleep(0.1)  # BLAS and OpenMP threads spin for a while after a call
                repeats = 1 + int(0.1 / best[index])
                best[index] = min(best[index], seconds(job, device, repeats))
    return best


class Targets:
    """Prints each figure beside its target; the exit status tells whether all were met."""

    def __init__(self) -> None:
        self.missed = 0

    def at_least(self, label: str, value: float, target: float) -> None:
        self._judge(f"{label}: {value:.4g} (at least {target:g})", value >= target)

    def at_most(self, label: str, value: float, target: float) -> None:
        self._judge(f"{label}: {value:.4g} (at most {target:g})", value <= target)

    def exit(self) -> None:
        sys.exit(1 if self.missed else 0)

    def _judge(self, text: str, met: bool) -> None:
        self.missed += not met
        print(f"{'met   ' if met else 'MISSED'} {text}", flush=True)
