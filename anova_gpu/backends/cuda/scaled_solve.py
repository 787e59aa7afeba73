"""`Backend.solve_scaled` on a card: two launches around the libraries' calls, and no wait."""

import importlib
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.protocol import Array, ScaledSolution


def solve_scaled(
    cupy: Any, kernels: Kernels, gram: Array, scale: Array, right_side: Array, precision: np.dtype
) -> ScaledSolution:
    size = len(gram)
    gram = gram.T if gram.flags.f_contiguous else gram  # it is symmetric
    system = np.int32(size), *map(cupy.ascontiguousarray, (gram, scale, right_side))
    matrix, residual = cupy.empty((size, size), precision), cupy.empty(size)
    z, correction, diagonal = (cupy.empty(size, precision) for _ in range(3))
    kernels.launch("scaled_system", precision, (size,), *system, matrix, z)
    factor = matrix.T
    failure = _factor_in_place(cupy, factor)
    z = solve_in_place(factor, z)
    outputs = residual, correction, diagonal
    kernels.launch("scaled_residual", precision, (size,), *system, matrix, z, *outputs)
    correction = solve_in_place(factor, correction)
    return ScaledSolution(factor, z, residual, correction, diagonal, failure)


def solve_in_place(factor: Array, columns: Array) -> Array:
    """Give (L L^H)^-1 columns. They are overwritten, if their order and type allow it."""
    solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
    half = solve(factor, columns, trans="N", lower=True, overwrite_b=True)
    return solve(factor, half, trans="C", lower=True, overwrite_b=True)


def _factor_in_place(cupy: Any, lower: Any) -> Array:
    """Give cuSOLVER's status on the card. CuPy's `cholesky` would wait for it, or else drop it."""
    library, cuda = cupy.cuda.cusolver, cupy.cuda
    name = "spotrf" if lower.dtype == np.float32 else "dpotrf"
    handle, size = cuda.Device().cusolver_handle, len(lower)
    matrix = handle, cuda.cublas.CUBLAS_FILL_MODE_LOWER, size, lower.data.ptr, size
    work = cupy.empty(getattr(library, f"{name}_bufferSize")(*matrix), lower.dtype)
    failure = cupy.empty(1, np.int32)
    getattr(library, name)(*matrix, work.data.ptr, len(work), failure.data.ptr)
    return failure
