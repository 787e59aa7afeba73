"""Gives up a step when its time is over. Steps change no state, so nothing is left half done."""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")

_moment = ContextVar("deadline", default=math.inf)


class _OutOfTimeError(Exception):
    pass


def check_time() -> None:
    """Call it before each costly piece of work."""
    if time.monotonic() > _moment.get():
        raise _OutOfTimeError


def attempt(step: Callable[[], Result], until: float) -> Result | None:
    """Give None if the step is still at work at that moment of `time.monotonic`."""
    token = _moment.set(until)
    try:
        check_time()
        return step()
    except _OutOfTimeError:
        return None
    finally:
        _moment.reset(token)
