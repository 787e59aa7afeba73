"""What the parts share: the card, a clock that waits for it, and the way to report."""

import json
import os
import statistics
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.backends import Backend, choose_backend
from bench.card.report import FAILED, OK, Record
from bench.card.tasks import DRIVER_VARIABLE, RECORDS_VARIABLE

_ENOUGH_SECONDS = 0.01  # of runs in a row, so that the wait at their end does not count
_LONG_SECONDS = 1.0  # a run that takes so long is timed only once


def card() -> Backend:
    return choose_backend("cuda")


@cache
def is_stand_in() -> bool:
    """One that was named; or one that came another way, and has no multiprocessors."""
    properties = card().xp.cuda.runtime.getDeviceProperties(0)
    return bool(os.environ.get(DRIVER_VARIABLE)) or not properties["multiProcessorCount"]


def sized(on_card: int, in_rehearsal: int) -> int:
    return in_rehearsal if is_stand_in() else on_card


def report(table: str, cells: Record) -> None:
    with Path(os.environ[RECORDS_VARIABLE]).open("a") as records:
        records.write(json.dumps({"table": table, **cells}) + "\n")


@contextmanager
def row_of(table: str, **cells: Any) -> Iterator[Record]:
    """Reports the cells that the block has filled in. An error fails this row alone."""
    try:
        yield cells
    except Exception as error:
        traceback.print_exc()
        cells |= {"verdict": FAILED, "reason": f"{type(error).__name__}: {error}"}
    report(table, cells)


def agreement(found: Any, expected: Any, tolerance: float) -> Record:
    found, expected = (
        card().to_host(own) if hasattr(own, "get") else own for own in (found, expected)
    )
    error = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    if error <= tolerance:
        return {"off the CPU by": error, "verdict": OK}
    return {"verdict": FAILED, "reason": f"off the CPU by {error:.1e}, beyond {tolerance:.0e}"}


def run_once(job: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The job's result, and the seconds for each run until the card has finished."""
    device = card().xp.cuda.Device()
    device.synchronize()
    start = time.perf_counter()
    for _ in range(repeats):
        result = job()
    device.synchronize()
    return result, (time.perf_counter() - start) / repeats


def run_warm(job: Callable[[], Any]) -> tuple[Any, float]:
    """The same, as the median of three. A first run has compiled and planned."""
    result, _ = run_once(job)
    _, seconds = run_once(job)
    if seconds > _LONG_SECONDS:
        return result, seconds
    repeats = 1 + int(_ENOUGH_SECONDS / seconds)
    return result, statistics.median(run_once(job, repeats)[1] for _ in range(3))
