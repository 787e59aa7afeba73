"""One share of the tests marked `gpu`, each reported as it ends."""

import os
import sys
from pathlib import Path

import pytest

from bench.card.measuring import report
from bench.card.report import FAILED, OK, SKIPPED


class _Recorder:
    def __init__(self, number: int, count: int) -> None:
        self._share = slice(number, None, count)

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items[:] = items[self._share]

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            _record(report)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" or not report.passed:
            _record(report)


def _record(result: pytest.CollectReport | pytest.TestReport) -> None:
    verdict, reason = OK, ""
    if isinstance(result.longrepr, tuple):
        verdict, reason = SKIPPED, result.longrepr[2].removeprefix("Skipped: ")
    elif result.failed:
        print(result.longreprtext)  # now, since the time may run out before pytest's summary
        errors = (line[1:] for line in result.longreprtext.splitlines() if line.startswith("E "))
        verdict, reason = FAILED, next(errors, "see the log")
    report("tests", {"test": result.nodeid, "verdict": verdict, "reason": reason})


def run(number: str, count: str) -> None:
    os.chdir(Path(__file__).parents[3])
    os.environ.pop("CI", None)  # there, a missing package fails a test
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    options = "-m gpu -v --tb=short --continue-on-collection-errors -p no:cacheprovider"
    sys.exit(pytest.main(options.split(), plugins=[_Recorder(int(number), int(count))]))
