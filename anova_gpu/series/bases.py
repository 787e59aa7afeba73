"""The orthonormal bases of one variable, all written as waves in an angle.

cos:  sqrt(2) cos(k t), t = pi x          cheb: sqrt(2) cos(k t), t = arccos(2 x - 1)
exp:  exp(i k t),       t = 2 pi x       normal: sqrt(2) cos(k t), t = pi Phi(x)

Inside the package there is also `WAVES`: cos(t), sin(t), cos(2 t), ... with t = 2 pi x, which
keeps a model with periodic variables real; and `LEVELS`: [t = 0], [t = 1], ... for labels, whose
"angle" t is the number of the level. No NUFFT serves these two.
"""

import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import one_of

BASES = ("cos", "cheb", "exp", "normal")
WAVES, LEVELS = "waves", "levels"
Basis = str | Sequence[str]


def per_variable(basis: Basis, dimension: int) -> tuple[str, ...]:
    if isinstance(basis, str) or not isinstance(basis, Iterable):
        return (one_of("basis", basis, BASES),) * dimension
    bases = tuple(str(one_of("basis", name, BASES)) for name in basis)
    if len(bases) != dimension:
        raise ValueError(
            f"basis has {len(bases)} entries for {dimension} variables; "
            "give one name, or one per column of X"
        )
    return bases


def check_basis(basis: Basis) -> str | tuple[str, ...]:
    """Check it where the number of variables is not known yet."""
    if isinstance(basis, str) or not isinstance(basis, Iterable):
        return one_of("basis", basis, BASES)
    return per_variable(basis, len(basis))


def frequencies(basis: str, bandwidth: int) -> np.ndarray:
    if basis == "exp":
        return np.delete(np.arange(bandwidth) - bandwidth // 2, bandwidth // 2)
    return np.arange(1, bandwidth)


def angle(basis: str, x: Any, xp: ModuleType) -> Any:
    """The angle of each node, in [-pi, pi]. For "normal", x is Phi of the node."""
    if basis == LEVELS:
        return x
    if basis in ("exp", WAVES):
        return 2 * math.pi * (x - xp.rint(x))
    inside = xp.minimum(xp.maximum(x, 0.0), 1.0)
    return math.pi * inside if basis != "cheb" else xp.arccos(2 * inside - 1)
