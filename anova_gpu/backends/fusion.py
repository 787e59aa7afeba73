"""Formulas that go value by value, written once: NumPy runs them, and CuPy makes one kernel."""

from collections.abc import Callable
from functools import cache, partial, wraps
from types import ModuleType
from typing import Any

import numpy as np

Formula = Callable[..., Any]


def fused(formula: Formula) -> Formula:
    """For `formula(xp, array, *operands, **constants)`, of ufuncs and `where` alone.

    Operands that are numbers take the first array's type. Each set of constants is compiled anew,
    so the formula may branch on them.
    """

    @wraps(formula)
    def run(xp: ModuleType, array: Any, *operands: Any, **constants: Any) -> Any:
        if xp is np:
            return formula(np, array, *operands, **constants)
        typed = (array.dtype.type(own) if np.isscalar(own) else own for own in operands)
        return _kernel(formula, xp, **constants)(array, *typed)

    return run


@cache
def _kernel(formula: Formula, cupy: Any, **constants: Any) -> Formula:
    return cupy.fuse(kernel_name=formula.__name__.strip("_"))(partial(formula, cupy, **constants))
