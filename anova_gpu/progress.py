"""A progress bar on standard error, which appears only once a job has proved long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DELAY_SECONDS = 2.0


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def stage(self, description: str, total: int | None = None, unit: str = "steps") -> None:
        if self._bar is not None:
            bar = self._bar
            bar.set_description_str(description, refresh=False)
            bar.set_postfix_str("", refresh=False)
            bar.n, bar.last_print_n, bar.total, bar.unit = 0, 0, total, f" {unit}"
            bar.update(0)

    def advance(self, steps: int = 1, note: str | None = None) -> None:
        if self._bar is not None:
            if note is not None:
                self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)


SILENT = Progress()


@contextmanager
def progress_bar(show: bool | None) -> Iterator[Progress]:
    """None shows the bar in a terminal or notebook only."""
    if show not in (True, False, None):
        raise ValueError(f"progress must be True, False or None; got {show!r}")
    from tqdm import tqdm

    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (show or (show is None and (in_notebook or (sys.stderr and sys.stderr.isatty())))):
        yield SILENT
        return
    layout = "{desc}: {n:,}{unit}{postfix} [{elapsed}] {bar:20}"
    with tqdm(delay=DELAY_SECONDS, bar_format=layout, mininterval=0.5, miniters=0) as bar:
        yield Progress(bar)
