"""Which backend serves a call, and which one holds an array."""

from typing import Any

from anova_gpu.arguments import one_of
from anova_gpu.backends.cpu.backend import CpuBackend
from anova_gpu.backends.protocol import Array, Backend

CPU: Backend = CpuBackend()


def choose_backend(device: str, data: Any = None) -> Backend:
    one_of("device", device, ("auto", "cpu"))
    return CPU


def home_of(array: Any) -> Backend:
    """The backend in whose memory `array` lies."""
    return CPU


def move(array: Array, target: Backend, dtype: Any = None) -> Array:
    """`array` on the target's device, wherever it is now."""
    return target.asarray(array, dtype)
