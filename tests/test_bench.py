"""The command that lists and runs the benchmarks."""

import re
import subprocess
import sys

from bench.__main__ import find_benchmarks
from bench.harness import ROOT


def run(*arguments):
    command = [sys.executable, "-m", "bench", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_the_list_has_every_benchmark_and_the_manual_names_no_other():
    listed = {line.split()[0] for line in run().stdout.splitlines() if line.startswith("  ")}
    assert listed == find_benchmarks().keys() >= {"robustness", "engines", "same_answers"}
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]
    named = {name for page in pages for name in re.findall(r"-m bench (\w+)", page.read_text())}
    assert {"peers", "same_answers"} <= named <= listed


def test_a_benchmark_runs_by_its_name():
    assert "float32" in run("roofline").stdout
    refused = run("roofs")
    assert refused.returncode == 1 and "choose one of" in refused.stderr
