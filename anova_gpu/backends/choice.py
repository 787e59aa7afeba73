"""Which backend serves a call, and which one holds an array."""

import os
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from anova_gpu.backends.cpu.backend import CpuBackend
from anova_gpu.backends.cuda.backend import CudaBackend
from anova_gpu.backends.cuda.crossing import as_cupy, is_device_array
from anova_gpu.backends.cuda.libraries import NoGpuError, load_cupy
from anova_gpu.backends.protocol import Array, Backend, Result
from anova_gpu.backends.selfcheck import check_kernels
from anova_gpu.boundary.warning import warn

CPU: Backend = CpuBackend()
_LEAST_FREE_BYTES = 2**28  # the libraries' own workspaces and kernels take about as much


def check_device(device: Any) -> str:
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N'; got {device!r}")
    return device


def choose_backend(device: str, data: Any = None) -> Backend:
    """Without a number, the GPU is the one that holds `data`, or else CuPy's current one."""
    if check_device(device) == "cpu" or (device == "auto" and _gpu_count() == 0):
        return CPU
    if device != "auto":
        return _card(device, data)
    try:
        card = _card(device, data)
        problem = _why_unusable(card)
    except (MemoryError, RuntimeError) as error:  # even its context may find no room
        problem = f"CUDA does not start: {error}"
    if problem is None:
        return card
    _warn_of_cpu(problem)
    return CPU


def with_fallback(device: str, backend: Backend, job: Callable[[Backend], Result]) -> Result:
    """If "auto" chose a card whose memory then runs out, the job starts again on the CPU."""
    try:
        with CPU.activate():  # a card's job has a share on the host too
            return job(backend)
    except MemoryError as error:
        if device != "auto" or backend is CPU:
            raise
        _warn_of_cpu(str(error))
    return job(CPU)


def _card(device: str, data: Any) -> Backend:
    cupy, count = load_cupy()
    if ":" not in device:
        own = as_cupy(cupy, data).device if is_device_array(data) else cupy.cuda.Device()
        return _cuda_backend(own.id)
    if (index := int(device.removeprefix("cuda:"))) >= count:
        raise RuntimeError(f"device={device!r} does not exist; use cuda:0 to cuda:{count - 1}")
    return _cuda_backend(index)


def _why_unusable(card: Backend) -> str | None:
    if (free := card.free_bytes()) < _LEAST_FREE_BYTES:
        return f"{card.name} has only {free / 2**20:.0f} MiB free"
    problem = _self_check(card.name)
    return problem and f"{card.name} failed its self-check: {problem}"


def _warn_of_cpu(reason: str) -> None:
    message = f"using the CPU, because {reason}; `anova-gpu doctor` tells more"
    warn(message, RuntimeWarning)


def device_for(device: str, data: Any, is_small: bool) -> str:
    """A small job on host data ends on the CPU before a GPU would have started."""
    return (
        "cpu"
        if check_device(device) == "auto" and is_small and not is_device_array(data)
        else device
    )


def portable(device: str) -> str:
    """The device for a model that may wake up on a machine without this GPU."""
    return "cpu" if device == "cpu" else "auto"


def home_of(array: Any) -> Backend:
    """The backend in whose memory `array` lies."""
    if isinstance(array, np.ndarray) or not is_device_array(array):
        return CPU
    return _cuda_backend(as_cupy(load_cupy()[0], array).device.id)


def move(array: Array, target: Backend, dtype: Any = None) -> Array:
    """`array` on the target's device, wherever it is now."""
    return target.asarray(home_of(array).to_host(array) if target is CPU else array, dtype)


@cache
def _gpu_count() -> int:
    try:
        return load_cupy()[1]
    except NoGpuError:
        return 0


@cache
def _cuda_backend(index: int) -> Backend:
    return CudaBackend(load_cupy()[0], index)


@cache
def _self_check(device: str) -> str | None:
    return check_kernels(_card(device, None))


if hasattr(os, "register_at_fork"):  # CUDA refuses a forked child, whatever it told the parent
    os.register_at_fork(after_in_child=_gpu_count.cache_clear)
