"""One task of the check: `python -m bench.card.worker PART ARGUMENTS...`."""

import importlib
import os
import sys

from bench.card.tasks import DRIVER_VARIABLE

if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    if driver := os.environ.get(DRIVER_VARIABLE):
        importlib.import_module(driver)  # it must come before CuPy
    importlib.import_module(f"bench.card.parts.{part}").run(*arguments)
