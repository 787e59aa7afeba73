"""Packages that a bare GPU machine may lack. A file with GPU tests takes them from here, so that
only the tests which use one are skipped."""

import importlib
import importlib.util
import os
from unittest.mock import MagicMock

import pytest


def need(is_there, what):
    """Skips a test, but never in CI."""
    if not is_there:
        if os.environ.get("CI"):
            pytest.fail(f"needs {what}")
        pytest.skip(f"needs {what}", allow_module_level=True)


def is_installed(package):
    return importlib.util.find_spec(package) is not None


class OnFirstUse:
    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")):  # pytest looks through all that a file imports
            raise AttributeError(name)
        package = self._module.partition(".")[0]
        need(is_installed(package), package)
        return getattr(importlib.import_module(self._module), name)


dask, da, dd, distributed = map(OnFirstUse, ["dask", "dask.array", "dask.dataframe", "distributed"])

if is_installed("hypothesis"):
    from hypothesis import HealthCheck, given, settings
    from hypothesis import strategies as st

    settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        max_examples=25,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")
else:
    st = MagicMock()

    def given(*_, **__):
        return pytest.mark.skip("needs hypothesis")

    settings = given
