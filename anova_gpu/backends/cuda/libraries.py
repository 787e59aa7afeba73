"""Imports CuPy and cufinufft, and says what is missing when they cannot be used."""

import importlib
from importlib import metadata
from typing import Any

INSTALL = 'pip install ".[cuda]" in the anova-gpu checkout'
_NEWEST_WHEEL_WITHOUT_BLACKWELL = (2, 5, 1)


class NoGpuError(RuntimeError):
    """There is no CUDA device to use, as opposed to one that misbehaves."""


def load_cupy() -> tuple[Any, int]:
    """CuPy, and the number of devices, which is at least one."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise NoGpuError(f"CUDA needs CuPy, which is missing ({error}); run {INSTALL}") from None
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())  # is_available() raises in some versions
    except RuntimeError as error:
        raise NoGpuError(
            f"CUDA needs a GPU and an NVIDIA driver for CUDA 12, and found none ({error}); "
            "check nvidia-smi, start containers with --gpus, or use device='cpu'"
        ) from None
    if count == 0:
        raise NoGpuError("no CUDA GPU is visible; check CUDA_VISIBLE_DEVICES or use device='cpu'")
    return cupy, count


def load_cufinufft() -> Any:
    """The wheel links against these two CUDA libraries, but does not know where they are."""
    pathfinder = importlib.import_module("cuda.pathfinder")
    for library in ("cudart", "cufft"):
        pathfinder.load_nvidia_dynamic_lib(library)
    return importlib.import_module("cufinufft")


def cufinufft_lacks_code_for(compute_capability: int) -> bool:
    """Published wheels hold machine code up to sm_90 and no PTX; a source build may do more."""
    package = metadata.distribution("cufinufft")
    version = tuple(int(part) for part in package.version.split(".")[:3] if part.isdigit())
    is_published = "manylinux" in (package.read_text("WHEEL") or "")
    return compute_capability >= 100 and is_published and version <= _NEWEST_WHEEL_WITHOUT_BLACKWELL
