"""Everything that differs between devices, behind `protocol.Backend`."""

from anova_gpu.backends.choice import (
    CPU,
    check_device,
    choose_backend,
    device_for,
    home_of,
    move,
    portable,
    with_fallback,
)
from anova_gpu.backends.cpu.threads import share_out
from anova_gpu.backends.fusion import fused
from anova_gpu.backends.matrices import diagonal_of
from anova_gpu.backends.protocol import Array, Backend
from anova_gpu.backends.reductions import by_row
from anova_gpu.backends.transfers import download, move_together

__all__ = [
    "CPU",
    "Array",
    "Backend",
    "by_row",
    "check_device",
    "choose_backend",
    "device_for",
    "diagonal_of",
    "download",
    "fused",
    "home_of",
    "move",
    "move_together",
    "portable",
    "share_out",
    "with_fallback",
]
