"""`make card-check`: its running of tasks, its report, and what it launches and compares."""

import json
import os
import sys
import time
from pathlib import Path

import dense
import numpy as np
import pytest

import anova_gpu as ag
from anova_gpu.backends.cuda.kernels import MODULES
from bench.card import plain, sanitizer
from bench.card import workloads as card_workloads
from bench.card.__main__ import main
from bench.card.report import FAILED, OK, SKIPPED, Report
from bench.card.tasks import RECORDS_VARIABLE, Task, run_side_by_side
from bench.card.workloads import launches_of, workloads


def task(name, record, then=""):
    lines = [
        "import os, time",
        f"with open(os.environ[{RECORDS_VARIABLE!r}], 'a') as records:",
        f"    print({json.dumps(record)!r}, file=records)",
        then,
    ]
    return Task(name, [sys.executable, "-c", "\n".join(lines)])


def written(folder):
    return json.loads((folder / "card-check.json").read_text())


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_a_part_that_fails_or_hangs_loses_no_other(tmp_path):
    report = Report(tmp_path)
    hang = "import subprocess; print(subprocess.Popen(['sleep', '99']).pid); time.sleep(99)"
    tasks = [
        task("hangs", {"table": "times", "ms": 1}, hang),
        task("crashes", {"table": "times", "ms": 2}, "os.abort()"),
        task("works", {"table": "machine", "card": "A|B"}),
    ]
    run_side_by_side(tasks, 4, report)
    found = written(tmp_path)
    assert sorted(row["ms"] for row in found["times"]) == [1, 2]
    assert [own["verdict"] for own in found["tasks"]] == [FAILED, FAILED, OK]
    assert found["tasks"][0]["reason"] == "out of time"
    assert found["outcome"] == "unfinished" and not report.has_passed
    assert "| card | A\\|B |" in (tmp_path / "card-check.md").read_text()
    child = int((tmp_path / "card-check.log").read_text().split()[-1])
    deadline = time.monotonic() + 10
    while is_alive(child) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not is_alive(child)


def test_records_are_written_while_their_task_runs(tmp_path):
    path = str(tmp_path / "card-check.json")
    wait = f"while 'seen' not in open({path!r}).read(): time.sleep(0.05)"
    run_side_by_side([task("waits", {"table": "seen"}, wait)], 30, Report(tmp_path))
    assert written(tmp_path)["tasks"][0]["verdict"] == OK


@pytest.mark.parametrize("is_stand_in", [False, True])
@pytest.mark.parametrize("verdict", [OK, SKIPPED, FAILED])
def test_the_outcome_and_the_caveat(tmp_path, is_stand_in, verdict):
    report = Report(tmp_path)
    report.add([{"table": "machine", "card": "Any", "is a stand-in": is_stand_in}])
    report.add([{"table": "tests", "test": "one", "verdict": verdict, "reason": "why"}])
    report.finish()
    assert written(tmp_path)["outcome"] == (FAILED if verdict == FAILED else "passed")
    for path in tmp_path / "card-check.json", tmp_path / "card-check.md":
        assert ("the times mean nothing" in path.read_text()) == is_stand_in


def test_without_a_card_it_fails_at_once_and_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert main(["--out", str(tmp_path), "--only", "engines"]) == 1
    (machine,) = written(tmp_path)["tasks"]
    assert machine["verdict"] == FAILED and "CUDA" in machine["reason"]


@pytest.mark.parametrize(
    ("output", "status", "verdict"),
    [
        ("========= ERROR SUMMARY: 0 errors", 0, OK),
        ("========= ERROR SUMMARY: 2 errors", 1, FAILED),
        ("", 0, FAILED),
        ("========= Error: Target application terminated", 255, FAILED),
        ("========= Error: Device not supported", 1, SKIPPED),
    ],
)
def test_the_sanitizer_runs_each_tool(tmp_path, monkeypatch, output, status, verdict):
    program = tmp_path / "compute-sanitizer"
    program.write_text(f'#!/bin/sh\necho "$@"\necho "{output}"\nexit {status}\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    run_side_by_side(sanitizer.sanitizer_tasks(["the-program"]), 30, Report(tmp_path))
    found = {own["task"]: own["verdict"] for own in written(tmp_path)["tasks"]}
    assert found == dict.fromkeys(sanitizer.TOOLS, verdict)
    assert (tmp_path / "card-check.log").read_text().count(" the-program\n") == 4


def test_the_workloads_launch_every_kernel_and_count_its_work(gpu, monkeypatch):
    monkeypatch.setattr(card_workloads, "TERMS", ag.Terms.up_to(2, (32, 32)))
    launched = set()
    with gpu.activate():
        for job, work in workloads(gpu, 40):
            launched |= (instances := set(launches_of(job)))
            assert {name.partition("<")[0] for name in instances} == work.keys()
    assert launched == {name for _, names in MODULES for name in names}


def test_the_plain_peer_solves_the_same_problem(rng, monkeypatch):
    monkeypatch.setattr(plain, "_BLOCK_VALUES", 2000)
    X, y, terms = rng.random((300, 3)), rng.normal(size=300), ag.Terms.up_to(3, (7, 4))
    D = dense.matrix(X, terms)
    expected = D @ dense.ridge(D, y, 1)
    assert dense.relative_error(plain.ridge_by_cg(np, X, y, terms, 1e-12), expected) < 1e-10
    gram, _ = plain.PlainTransform(np, X, terms).normal_equations(y)
    assert dense.relative_error(gram, D.T @ D) < 1e-13
