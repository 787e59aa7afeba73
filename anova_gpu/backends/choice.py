"""Which backend serves a call, and which one holds an array."""

import re
import warnings
from functools import cache
from typing import Any

import numpy as np

from anova_gpu.backends.cpu.backend import CpuBackend
from anova_gpu.backends.cuda.backend import CudaBackend, as_cupy, is_device_array
from anova_gpu.backends.cuda.libraries import NoGpuError, load_cupy
from anova_gpu.backends.protocol import Array, Backend
from anova_gpu.backends.selfcheck import check_kernels

CPU: Backend = CpuBackend()


def check_device(device: Any) -> str:
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N'; got {device!r}")
    return device


def choose_backend(device: str, data: Any = None) -> Backend:
    """Without a number, the GPU is the one that holds `data`, or else CuPy's current one."""
    if check_device(device) == "cpu" or (device == "auto" and _gpu_count() == 0):
        return CPU
    cupy, count = load_cupy()
    if ":" in device:
        index = int(device.removeprefix("cuda:"))
        if index >= count:
            raise RuntimeError(f"device={device!r} does not exist; use cuda:0 to cuda:{count - 1}")
        return _cuda_backend(index)
    index = (as_cupy(cupy, data).device if is_device_array(data) else cupy.cuda.Device()).id
    if device == "auto" and (problem := _self_check(index)):
        message = f"using the CPU, because cuda:{index} failed its self-check: {problem}"
        warnings.warn(f"{message}; `anova-gpu doctor` tells more", RuntimeWarning, stacklevel=2)
        return CPU
    return _cuda_backend(index)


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
def _self_check(index: int) -> str | None:
    try:
        return check_kernels(_cuda_backend(index))
    except RuntimeError as error:
        return str(error)
