"""Imports CuPy and cufinufft, and says what is missing when they cannot be used."""

import contextlib
import ctypes
import importlib
import importlib.util
import os
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

INSTALL = 'pip install ".[cuda]", or ".[cuda13]" for CUDA 13, in the anova-gpu checkout'
# The wheels of CUDA 12, each after those that it needs.
_CUDA_12 = {
    "cuda-runtime": ("cudart",),
    "nvjitlink": ("nvJitLink",),
    "cuda-nvrtc": ("nvrtc-builtins", "nvrtc"),
    "cublas": ("cublasLt", "cublas"),
    "cusparse": ("cusparse",),
    "cusolver": ("cusolver",),
    "cufft": ("cufft",),
}


class NoGpuError(RuntimeError):
    """There is no CUDA device to use, as opposed to one that misbehaves."""


def load_cupy() -> tuple[Any, int]:
    """CuPy, and the number of devices, which is at least one."""
    try:
        if _is_installed("cupy-cuda12x") and _is_installed("nvidia-cublas"):  # that is CUDA 13's
            _load_cuda_12()
        if "cupy" not in sys.modules and importlib.util.find_spec("cupy"):
            _find_room_for_kernels()
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise NoGpuError(f"CUDA needs CuPy, which is missing ({error}); run {INSTALL}") from None
    except OSError as error:
        raise NoGpuError(
            f"CuPy does not start ({error}); point CUPY_CACHE_DIR at a folder that you may write"
        ) from None
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())  # is_available() raises in some versions
    except RuntimeError as error:
        raise NoGpuError(
            f"CUDA needs a GPU and an NVIDIA driver for it, and found none ({error}); "
            "check nvidia-smi, start containers with --gpus, spawn child processes rather than "
            "fork them, or use device='cpu'"
        ) from None
    if count == 0:
        raise NoGpuError("no CUDA GPU is visible; check CUDA_VISIBLE_DEVICES or use device='cpu'")
    return cupy, count


def load_cufinufft() -> Any:
    """The wheel links against two libraries of CUDA 12, but does not know where they are."""
    if _is_installed("cupy-cuda13x") and _is_installed("nvidia-cufft-cu12"):
        # CuPy takes whichever version is loaded already, so its own must come first.
        for library in ("cudart", "nvJitLink", "cufft"):
            _find_and_load(library)
    for library in ("cudart", "cufft"):
        _library_of_cufinufft(library)
    return importlib.import_module("cufinufft")


def cufinufft_advice() -> str:
    extra = "cuda13" if _is_installed("cupy-cuda13x") else "cuda"  # never both
    return f'on x86-64, run pip install ".[{extra}]" in the anova-gpu checkout'


def clear_cufinufft_error() -> None:
    """Its CUDA runtime is not CuPy's, and repeats an error to every call until it is asked."""
    _library_of_cufinufft("cudart").cudaGetLastError()


@cache
def _library_of_cufinufft(name: str) -> ctypes.CDLL:
    loaded = _load_cuda_12(("cuda-runtime", "nvjitlink", "cufft"))
    return loaded.get(name) or _find_and_load(name)


def _find_and_load(name: str) -> ctypes.CDLL:
    pathfinder = importlib.import_module("cuda.pathfinder")
    return ctypes.CDLL(pathfinder.load_nvidia_dynamic_lib(name).abs_path)


@cache
def _load_cuda_12(wheels: tuple[str, ...] = tuple(_CUDA_12)) -> dict[str, ctypes.CDLL]:
    """By path: beside the wheels of CUDA 13, as PyTorch brings them, a search finds those first."""
    loaded = {}
    for wheel in (own for own in wheels if _is_installed(f"nvidia-{own}-cu12")):
        files = metadata.files(f"nvidia-{wheel}-cu12") or []
        for name in _CUDA_12[wheel]:
            own = (file for file in files if file.name.startswith((f"lib{name}.so", f"{name}64_")))
            if file := next(own, None):
                loaded[name] = ctypes.CDLL(str(file.locate()))
    return loaded


@cache
def _is_installed(package: str) -> bool:
    return any(metadata.distributions(name=package))


def _find_room_for_kernels() -> None:
    """CuPy makes its cache folder on import, even if it is told to keep kernels in memory."""
    usual = os.path.expanduser("~/.cupy/kernel_cache")  # noqa: PTH111 (a user may have no home)
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or usual)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=sys.prefix)  # it exists
