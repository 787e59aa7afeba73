"""Finds, compiles and launches the CUDA C kernels."""

from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.stages import DEFINITIONS, THREADS

OPTIONS = ("--std=c++17", *DEFINITIONS)
_C_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
INSTANCES = tuple(
    f"{name}<{c_type}>"
    for name in ("forward", "adjoint", "dense_block")
    for c_type in _C_TYPES.values()
)


def source() -> str:
    package = Path(__file__).parents[2]
    # A wheel carries the folder inside the package; a checkout has it beside.
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    return (folder / "direct.cu").read_text(encoding="utf-8")


class Kernels:
    """Compiled at the first launch on a device; CuPy caches the result on disk."""

    def __init__(self, cupy: Any) -> None:
        self._module = cupy.RawModule(code=source(), options=OPTIONS, name_expressions=INSTANCES)

    def launch(
        self, name: str, precision: np.dtype, grid: tuple[int, ...], *arguments: Any
    ) -> None:
        """On the current stream. CuPy checks nothing: pass C-ordered arrays and NumPy scalars."""
        self._module.get_function(f"{name}<{_C_TYPES[precision]}>")(grid, (THREADS,), arguments)
