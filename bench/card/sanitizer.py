"""compute-sanitizer's four tools, each over one launch of every kernel."""

import os
import shutil
from pathlib import Path

from bench.card.report import FAILED, OK, SKIPPED
from bench.card.tasks import Task, Verdict

TOOLS = ("memcheck", "racecheck", "initcheck", "synccheck")
_REFUSAL = "Device not supported"  # as in some sandboxes


def sanitizer_tasks(command: list[str]) -> list[Task]:
    """Empty where it is not installed."""
    toolkit = Path(os.environ.get("CUDA_HOME") or "/usr/local/cuda", "bin")
    folders = os.pathsep.join([*os.get_exec_path(), str(toolkit)])
    if not (program := shutil.which("compute-sanitizer", path=folders)):
        return []
    # Failed calls of the runtime are left to CuPy, which raises for them or expects them.
    options = "--error-exitcode", "1", "--report-api-errors", "no"
    return [Task(tool, [program, "--tool", tool, *options, *command], judge) for tool in TOOLS]


def judge(status: int, output: str) -> Verdict:
    if _REFUSAL in output:
        return SKIPPED, f"compute-sanitizer says: {_REFUSAL}"
    lines = output.strip().splitlines() or ["no output"]
    summary = next((line.lstrip("= ") for line in lines if "SUMMARY" in line), None)
    if status == 0 and summary:
        return OK, summary
    return FAILED, f"exit status {status}: {summary or lines[-1]}"
