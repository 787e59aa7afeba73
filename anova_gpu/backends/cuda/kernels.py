"""Finds, compiles and launches the CUDA C kernels."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.stages import DEFINITIONS, THREADS
from anova_gpu.series.windows import WIDTHS

_SHARED_CELLS = 4096  # 32 KiB of a block's own sums
OPTIONS = ("--std=c++17", *DEFINITIONS, f"-DSHARED_CELLS={_SHARED_CELLS}")
_C_TYPES = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
# What is compiled together: a file, and instances of its templates.
MODULES = (
    (
        "direct.cu",
        tuple(
            f"{n}<{t}>" for n in ("forward", "adjoint", "dense_block") for t in _C_TYPES.values()
        ),
    ),
    (
        "columns.cu",
        (
            *(f"{n}<double>" for n in ("ranges", "take")),
            *(f"{n}<{t}>" for n in ("piecewise", "waves") for t in _C_TYPES.values()),
        ),
    ),
    *(
        (
            "grid.cu",
            (
                *(f"{n}<{c_type}>" for n in ("step", "weigh", "to_floating_point")),
                *(f"{n}<{c_type}, {w}>" for n in ("gather", "scatter") for w in WIDTHS[own]),
            ),
        )
        for own, c_type in _C_TYPES.items()
    ),
)


@cache
def source(file: str) -> str:
    package = Path(__file__).parents[2]
    # A wheel carries the folder inside the package; a checkout has it beside.
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    return (folder / file).read_text(encoding="utf-8")


def instance_of(name: str, precision: np.dtype, width: int = 0) -> str:
    return f"{name}<{_C_TYPES[precision]}{f', {width}' if width else ''}>"


class Kernels:
    """A module is compiled at its first launch on a device; CuPy caches the result on disk."""

    def __init__(self, cupy: Any) -> None:
        self._modules: dict[str, Any] = {}
        for file, instances in MODULES:
            module = cupy.RawModule(code=source(file), options=OPTIONS, name_expressions=instances)
            self._modules |= dict.fromkeys(instances, module)

    def launch(
        self, name: str, precision: np.dtype, grid: tuple[int, ...], *arguments: Any, width: int = 0
    ) -> None:
        """On the current stream. CuPy checks nothing: pass C-ordered arrays and NumPy scalars."""
        instance = instance_of(name, precision, width)
        self._modules[instance].get_function(instance)(grid, (THREADS,), arguments)
