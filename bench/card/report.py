"""The results so far, as JSON and as Markdown tables. Both are rewritten whenever more come in."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from anova_gpu.boundary.files import replacing

OK, FAILED, SKIPPED, RUNNING = "ok", "FAILED", "skipped", "running"
REHEARSAL = "A rehearsal on a stand-in for the driver: the times mean nothing."

Record = dict[str, Any]  # a row: its "table", its cells by heading, and mostly a "verdict"


class Report:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._stem = folder / "card-check"
        self._tables: dict[str, list[Record]] = {}
        self._tasks: dict[str, Record] = {}
        self._is_finished = False
        self._stem.with_suffix(".log").write_text("")
        self._write()

    @property
    def has_card(self) -> bool:
        return "card" in self._machine

    @property
    def is_rehearsal(self) -> bool:
        return bool(self._machine.get("is a stand-in"))

    @property
    def has_passed(self) -> bool:
        rows = [*self._tasks.values(), *(row for rows in self._tables.values() for row in rows)]
        return self.has_card and all(row.get("verdict") != FAILED for row in rows)

    def start(self, task: str) -> None:
        self._tasks[task] = {"task": task, "verdict": RUNNING}
        self._write()

    def skip(self, task: str, reason: str) -> None:
        self.start(task)
        self.end(task, SKIPPED, reason, 0, "")

    def add(self, records: list[Record]) -> None:
        for record in records:
            self._tables.setdefault(record.pop("table"), []).append(record)
        if records:
            self._write()

    def end(self, task: str, verdict: str, reason: str, seconds: float, output: str) -> None:
        self._tasks[task] |= {"verdict": verdict, "seconds": round(seconds), "reason": reason}
        with self._stem.with_suffix(".log").open("a", encoding="utf-8") as log:
            log.write(f"===== {task}: {verdict} =====\n{output}\n")
        print(f"{task}: {verdict} after {seconds:.0f} s  {reason}", flush=True)
        self._write()

    def finish(self) -> None:
        self._is_finished = True
        self._write()

    def table(self) -> str:
        machine = [{"what": name, "is": value} for name, value in self._machine.items()]
        tables = self._tables | {"machine": machine, "tasks": list(self._tasks.values())}
        if "tests" in tables:
            tables["tests"] = _summarise_tests(tables["tests"])
        sections = (f"## {name}\n\n{_markdown(rows)}\n" for name, rows in tables.items() if rows)
        outcome = f"**Card check: {self._outcome}.** {self._caveat or ''}".strip()
        return "\n".join([f"{outcome}\n", *sections, f"{outcome}\n"])

    @property
    def _machine(self) -> Record:
        return {name: own for row in self._tables.get("machine", ()) for name, own in row.items()}

    @property
    def _caveat(self) -> str | None:
        return REHEARSAL if self.is_rehearsal else None

    @property
    def _outcome(self) -> str:
        if not self._is_finished:
            return "unfinished"
        return "passed" if self.has_passed else FAILED

    def _write(self) -> None:
        tasks = list(self._tasks.values())
        found = {"outcome": self._outcome, "caveat": self._caveat, "tasks": tasks, **self._tables}
        for suffix, text in ((".json", json.dumps(found, indent=1)), (".md", self.table())):
            with replacing(self._stem.with_suffix(suffix)) as temporary:
                temporary.write_text(text, encoding="utf-8")


def _summarise_tests(tests: list[Record]) -> list[Record]:
    """Each failure by its name, and the others by their number."""
    counts = Counter((own["verdict"], own["reason"]) for own in tests if own["verdict"] != FAILED)
    rows = [{"test": f"{n} in all", "verdict": v, "reason": why} for (v, why), n in counts.items()]
    return rows + [own for own in tests if own["verdict"] == FAILED]


def _markdown(rows: list[Record]) -> str:
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, ["---"] * len(headings)]
    lines += [[_cell(row.get(heading)) for heading in headings] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"
    return " ".join(str("" if value is None else value).replace("|", "\\|").split())
