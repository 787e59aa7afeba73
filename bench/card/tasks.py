"""Runs tasks as processes, passes their records on as they come, and ends those that overrun."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from bench.card.report import FAILED, OK, Record, Report

RECORDS_VARIABLE = "CARD_CHECK_RECORDS"  # names the file to which a worker adds its records
DRIVER_VARIABLE = "CARD_CHECK_DRIVER"
_ROOT = Path(__file__).parents[2]
_POLL_SECONDS = 0.2
_DYING_SECONDS = 2  # a process that hangs in the driver may outlive even SIGKILL

Verdict = tuple[str, str]  # and its reason


def by_exit_status(status: int, output: str) -> Verdict:
    if status == 0:
        return OK, ""
    last_line = output.strip().rpartition("\n")[2]
    return FAILED, f"exit status {status}: {last_line}"


class Task(NamedTuple):
    name: str
    command: list[str]
    judge: Callable[[int, str], Verdict] = by_exit_status


def worker_command(part: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", "bench.card.worker", part, *map(str, arguments)]


def run_side_by_side(tasks: Sequence[Task], seconds: float, report: Report) -> None:
    deadline = time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        running = []
        for number, task in enumerate(tasks):
            running.append(_Process(task, Path(folder, str(number)), is_alone=len(tasks) == 1))
            cleanup.callback(running[-1].kill)
            report.start(task.name)
        while running:
            time.sleep(_POLL_SECONDS)
            is_late = time.monotonic() > deadline
            running = [process for process in running if process.attend(report, is_late=is_late)]


class _Process:
    def __init__(self, task: Task, stem: Path, *, is_alone: bool) -> None:
        self._task, self._start, self._n_read = task, time.monotonic(), 0
        self._records, self._log = stem.with_suffix(".jsonl"), stem.with_suffix(".log")
        self._records.touch()
        paths = [str(_ROOT), os.environ.get("PYTHONPATH")]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            "PYTHONUNBUFFERED": "1",
            RECORDS_VARIABLE: str(self._records),
        }
        if not is_alone:
            environment["OMP_NUM_THREADS"] = "1"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                task.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                process_group=0,
            )

    def attend(self, report: Report, *, is_late: bool) -> bool:
        """Pass on what is new, and tell whether the task goes on."""
        status = self._process.poll()
        if is_late and status is None:
            self.kill()
        report.add(self._new_records())
        if status is None and not is_late:
            return True
        output = self._log.read_text(errors="replace")
        verdict = (FAILED, "out of time") if status is None else self._task.judge(status, output)
        report.end(self._task.name, *verdict, time.monotonic() - self._start, output)
        return False

    def kill(self) -> None:
        """With its children, such as the program under the sanitizer."""
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_DYING_SECONDS)

    def _new_records(self) -> list[Record]:
        *lines, _unfinished = self._records.read_text().split("\n")
        new, self._n_read = lines[self._n_read :], len(lines)
        return [json.loads(line) for line in new]
