"""Watches a long job: a bar that appears once it has proved long, its steps, and its time."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from anova_gpu.boundary.arguments import real_number
from anova_gpu.boundary.deadline import Result, attempt
from anova_gpu.boundary.warning import warn

DELAY_SECONDS = 2.0
_LOG_SECONDS = 5.0
_TELLING_SHARE = 0.1  # of the time limit, after which the pace of reading is known
_log = logging.getLogger("anova_gpu")

Listener = Callable[[dict[str, Any]], object]


class Progress:
    def __init__(
        self, bar: Any = None, listener: Listener | None = None, limit: float = math.inf
    ) -> None:
        self._bar, self._stage, self._unit = bar, "", ""
        self._start, self._limit = time.monotonic(), limit
        self._listener, self._reserved = listener, 0.0
        self._first_block: tuple[float, int] | None = None
        self._has_read = False
        self.cut_by: str | None = None  # the argument that has ended the search early

    def stage(self, description: str, total: int | None = None, unit: str = "") -> None:
        if self._bar is not None:
            self._stage, self._unit = description, unit
            self._bar.n, self._bar.last_print_n, self._bar.total = 0, 0, total
            self.advance(0)

    def advance(self, steps: int = 1, note: str = "") -> None:
        if self._bar is not None:
            count = self._bar.n + steps
            parts = self._stage, f"{self._unit} {count:,}" if count else "", note
            self._bar.set_description_str(", ".join(filter(None, parts)), refresh=False)
            self._bar.update(steps)

    def at_row(self, row: int, n_rows: int) -> None:
        """Note a block of a pass. The first pass is timed, but for a first block that compiles."""
        self.advance(0, f"row {row:,} of {n_rows:,}")
        self._has_read |= self._first_block is not None and row <= self._first_block[1]
        if self._limit == math.inf or self._has_read or not row:
            return
        moment, first = self._first_block = self._first_block or (time.monotonic(), row)
        if row > first and (taken := time.monotonic() - moment) > _TELLING_SHARE * self._limit:
            if (needed := taken * n_rows / (row - first)) > self._limit:
                raise ValueError(
                    f"one pass over the {n_rows:,} rows takes about {needed:.2g} s, and a fit "
                    f"needs several, but max_seconds is {self._limit:.3g}; raise it, or give "
                    "fewer rows"
                )
            self._has_read = True

    def report(self, step: dict[str, Any]) -> None:
        """Tell of a finished step. The listener may end the search."""
        record = step | {"seconds": self.seconds}
        _log.info("%(step)s: %(n_terms)d terms, %(n_coefficients)d coefficients", record)
        try:
            if self._listener:
                self._listener(record)
        except StopIteration:
            self.cut_by = self.cut_by or "progress"

    def reserve(self, factor: float) -> None:
        """Keep this multiple of the time so far for the job's end. Only the first call counts."""
        self._reserved = self._reserved or factor * self.seconds

    def within(self, share: float, step: Callable[[], Result]) -> Result | None:
        """Take the step, unless it would go on past this share of the time limit."""
        seconds = min(share * self._limit, self._limit - self._reserved)
        if (result := attempt(step, self._start + seconds)) is None:
            self.cut_by = self.cut_by or "max_seconds"
        return result

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    @property
    def is_stopped(self) -> bool:
        return self.cut_by == "progress"


SILENT = Progress()


class _LogLines:
    """In a log file, each state of the bar gets a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(show: bool | None, *others: Any) -> Iterator[Progress]:
    """None shows the bar in a terminal or notebook only. The `others` are those of `Progress`."""
    if show not in (True, False, None):
        raise ValueError(f"progress must be True, False or None; got {show!r}")
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_watched = in_notebook or bool(sys.stderr and sys.stderr.isatty())
    if not (is_watched if show is None else show):
        yield Progress(None, *others)
        return
    from tqdm import tqdm

    look: dict[str, Any] = {"bar_format": "[{elapsed}] {bar:20} {desc}", "leave": False}
    if not is_watched:
        look = {
            "bar_format": "[{elapsed}] {desc}",
            "file": _LogLines(),
            "mininterval": _LOG_SECONDS,
        }
    with tqdm(delay=DELAY_SECONDS, miniters=0, **look) as bar:
        yield Progress(bar, *others)


@contextmanager
def watching(progress: bool | Listener | None, max_seconds: float | None) -> Iterator[Progress]:
    """Watch a fit, by the estimator's parameters."""
    if not (callable(progress) or progress in (True, False, None)):
        raise ValueError(f"progress must be True, False, None or a function; got {progress!r}")
    if max_seconds is not None and not real_number("max_seconds", max_seconds):
        raise ValueError("max_seconds must be positive; omit it for no limit")
    show, listener = (False, progress) if callable(progress) else (progress, None)
    with progress_bar(show, listener, max_seconds or math.inf) as watcher:
        yield watcher
    if watcher.cut_by == "max_seconds":
        warn(
            f"the search was cut short by max_seconds={max_seconds:.3g}, and the fit took "
            f"{watcher.seconds:.2g} s; more time would give a better model"
        )
