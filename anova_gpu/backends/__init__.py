"""Everything that differs between devices, behind `protocol.Backend`."""

from anova_gpu.backends.choice import CPU, check_device, choose_backend, home_of, move, portable
from anova_gpu.backends.protocol import Array, Backend

__all__ = [
    "CPU",
    "Array",
    "Backend",
    "check_device",
    "choose_backend",
    "home_of",
    "move",
    "portable",
]
