"""Messages on standard error, which leave standard output to the results."""

import sys

from anova_gpu.boundary.text import printable


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)
