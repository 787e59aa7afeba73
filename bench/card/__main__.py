"""Check and time a CUDA card. It installs nothing, and writes its results as it goes."""

import argparse
import os
import signal
import sys
import time
from pathlib import Path

from anova_gpu.backends import CPU
from bench.card.report import Report
from bench.card.sanitizer import sanitizer_tasks
from bench.card.tasks import DRIVER_VARIABLE, Task, run_side_by_side, worker_command

# Each part's share of the time; what it leaves goes to those after it. The first fills the caches.
SHARES = {"engines": 7, "correctness": 18, "kernels": 4, "products": 7, "fits": 9, "real_input": 7}
_MOST_TEST_PROCESSES = 6  # each takes its own context on the card


def parse_arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make card-check", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("build/card-check"), help="the folder for the results")
    add("--data", type=Path, help="the folder of public tables; see docs/benchmarks.md")
    add("--seconds", type=float, default=510, help="for all parts together (default: %(default)s)")
    add("--only", nargs="+", choices=list(SHARES), default=list(SHARES))
    add("--driver", help="to rehearse: a module that stands in for the CUDA driver")
    arguments = parser.parse_args(words)
    if arguments.data and not (arguments.data / "california.csv").is_file():
        parser.error(f"{arguments.data} has no california.csv; see docs/benchmarks.md for the data")
    return arguments


def tasks_of(part: str, data: Path | None, report: Report) -> list[Task]:
    """Only those of `correctness` run side by side, since they time nothing."""
    if part == "real_input":
        return [Task(part, worker_command(part, data))]
    if part != "correctness":
        return [Task(part, worker_command(part))]
    count = min(_MOST_TEST_PROCESSES, CPU.workers())
    tests = [
        Task(f"tests {n + 1}/{count}", worker_command("tests", n, count)) for n in range(count)
    ]
    if report.is_rehearsal:  # the program that it would watch must still run
        report.skip("sanitizer", "it cannot watch a stand-in")
        return [*tests, Task("launches", worker_command("launches"))]
    sanitizers = sanitizer_tasks(worker_command("launches"))
    if not sanitizers:
        report.skip("sanitizer", "compute-sanitizer is not installed")
    return tests + sanitizers


def main(words: list[str] | None = None) -> int:
    arguments = parse_arguments(words)
    deadline = time.monotonic() + arguments.seconds
    if arguments.driver:
        os.environ[DRIVER_VARIABLE] = arguments.driver
    report = Report(arguments.out)
    run_side_by_side([Task("machine", worker_command("machine"))], arguments.seconds / 4, report)
    parts = [part for part in SHARES if part in arguments.only]
    if "real_input" in parts and not arguments.data:
        parts.remove("real_input")
        report.skip("real_input", "needs DATA, the folder of public tables")
    while parts and report.has_card:
        share = SHARES[parts[0]] / sum(SHARES[part] for part in parts)
        tasks = tasks_of(parts.pop(0), arguments.data, report)
        run_side_by_side(tasks, share * (deadline - time.monotonic()), report)
    report.finish()
    print(f"\n{report.table()}\nThe results are in {arguments.out}")
    return 0 if report.has_passed else 1


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwinding ends the workers
    sys.exit(main())
