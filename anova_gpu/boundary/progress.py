"""A progress bar on standard error, which appears only once a job has proved long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DELAY_SECONDS = 2.0
_LOG_SECONDS = 5.0


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar, self._stage, self._unit = bar, "", ""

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


SILENT = Progress()


class _LogLines:
    """In a log file, each state of the bar gets a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(show: bool | None) -> Iterator[Progress]:
    """None shows the bar in a terminal or notebook only."""
    if show not in (True, False, None):
        raise ValueError(f"progress must be True, False or None; got {show!r}")
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_watched = in_notebook or bool(sys.stderr and sys.stderr.isatty())
    if not (is_watched if show is None else show):
        yield SILENT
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
        yield Progress(bar)
