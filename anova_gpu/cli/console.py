"""Messages on standard error, which leave standard output to the results."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from anova_gpu.boundary.credentials import without_credentials
from anova_gpu.boundary.text import printable


def say(message: str) -> None:
    print(printable(without_credentials(message)), file=sys.stderr, flush=True)


@contextmanager
def saying(name: str) -> Iterator[None]:
    """Say what this logger tells meanwhile."""
    logger, handler = logging.getLogger(name), logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class Notes:
    """Says each note once. From its making on it also takes the warnings, until `main` ends."""

    def __init__(self) -> None:
        self.said: list[str] = []
        warnings.showwarning = self

    def __call__(self, message: object, *_: Any, **__: Any) -> None:
        if str(message) not in self.said:
            self.said.append(str(message))
            say(f"note: {message}")
