"""Messages on standard error, which leave standard output to the results."""

import sys
import warnings
from typing import Any

from anova_gpu.boundary.text import printable


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


class Notes:
    """Says each note once. From its making on it also takes the warnings, until `main` ends."""

    def __init__(self) -> None:
        self.said: list[str] = []
        warnings.showwarning = self

    def __call__(self, message: object, *_: Any, **__: Any) -> None:
        if str(message) not in self.said:
            self.said.append(str(message))
            say(f"note: {message}")
