"""Imports of optional packages."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module.partition(".")[0]} ({error}); run pip install ".[{extra}]" '
            "in the anova-gpu checkout"
        ) from None
