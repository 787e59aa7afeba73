"""The `anova-gpu` command."""

import gc
import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from types import ModuleType

from anova_gpu.cli.console import say
from anova_gpu.cli.parser import build_parser

_MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    owns_process = argv is None and threading.current_thread() is threading.main_thread()
    if owns_process:
        # Schedulers end jobs with SIGTERM; unwinding saves any checkpoint, and removes other files.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            load = _import_for_good if owns_process else importlib.import_module
            return load(f"anova_gpu.cli.{arguments.command}").run(arguments) or 0
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _MISTAKES as error:
        if arguments.traceback:
            raise
        say(f"anova-gpu: error: {error}")
        return 1


def _import_for_good(name: str) -> ModuleType:
    """Spares the garbage collector its walks through all of SciPy and scikit-learn."""
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
