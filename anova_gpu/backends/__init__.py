"""Everything that differs between devices, behind `protocol.Backend`."""

from anova_gpu.backends.choice import (
    CPU,
    check_device,
    choose_backend,
    device_for,
    home_of,
    move,
    portable,
)
from anova_gpu.backends.protocol import Array, Backend
from anova_gpu.backends.reductions import by_row
from anova_gpu.backends.transfers import download

__all__ = [
    "CPU",
    "Array",
    "Backend",
    "by_row",
    "check_device",
    "choose_backend",
    "device_for",
    "download",
    "home_of",
    "move",
    "portable",
]
