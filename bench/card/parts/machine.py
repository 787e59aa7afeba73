"""What the check runs on. Without a card it fails, and nothing else is started."""

import platform
from importlib import metadata
from pathlib import Path

from anova_gpu.backends import CPU
from bench.card.measuring import card, is_stand_in, report

_PACKAGES = ("cupy-cuda12x", "cupy-cuda13x", "cufinufft", "finufft", "numba", "numpy")


def run() -> None:
    found = [own for name in _PACKAGES for own in metadata.distributions(name=name)]
    packages = ", ".join(f"{own.name} {own.version}" for own in found)
    report("machine", {"Python": platform.python_version(), "packages": packages})
    report("machine", {"processor": f"{_processor()}, {CPU.describe()}"})
    driver = card().xp.cuda.runtime.driverGetVersion()
    report("machine", {"card": card().describe(), "driver": driver, "is a stand-in": is_stand_in()})


def _processor() -> str:
    with Path("/proc/cpuinfo").open() as lines:
        names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
        return next(names, platform.machine())
