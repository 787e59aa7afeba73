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


def _in_both_types(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}<{c_type}>" for name in names for c_type in _C_TYPES.values())


# What is compiled together: a file, and instances of its templates.
MODULES = (
    ("direct.cu", _in_both_types("pack", "forward", "adjoint", "collect", "dense_block")),
    ("columns.cu", ("ranges<double>", "take<double>", *_in_both_types("piecewise", "waves"))),
    ("core.cu", _in_both_types("scaled_system", "scaled_residual")),
    ("rows.cu", ("wave_moments<float>", *_in_both_types("cross_entropy"))),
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

    def __init__(self, cupy: Any, busy_blocks: int) -> None:
        """`busy_blocks` is how many blocks it takes to keep the card busy."""
        self.busy_blocks = busy_blocks
        self._modules: dict[str, Any] = {}
        for file, instances in MODULES:
            module = cupy.RawModule(code=source(file), options=OPTIONS, name_expressions=instances)
            self._modules |= dict.fromkeys(instances, module)

    def grid(self, n_items: int, n_rows: int) -> tuple[int, int]:
        """Give each item as many groups of its rows as keep the card busy."""
        return n_items, max(1, min(-(-n_rows // THREADS), -(-self.busy_blocks // n_items)))

    def launch(
        self, name: str, precision: np.dtype, grid: tuple[int, ...], *arguments: Any, width: int = 0
    ) -> None:
        """On the current stream. CuPy checks nothing: pass C-ordered arrays and NumPy scalars."""
        instance = instance_of(name, precision, width)
        self._modules[instance].get_function(instance)(grid, (THREADS,), arguments)
