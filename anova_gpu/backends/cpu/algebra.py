"""Dense linear algebra by LAPACK and BLAS, called directly: SciPy's checks outweigh small jobs."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from anova_gpu.backends.protocol import ScaledSolution

_SMALL_TRIANGLE = 128  # is inverted whole, since its halves would cost more in calls
_STRIP_VALUES = 2**15  # stay in the cache between two passes


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # By SciPy, like the factorisations: NumPy has its own BLAS, whose threads would compete.
    gemm, gemv = linalg.get_blas_funcs(["gemm", "gemv"], [left])
    is_plain = right.flags.f_contiguous
    if len(left) == 1 and right.size:
        return gemv(1.0, right if is_plain else right.T, left[0], trans=not is_plain)[None]
    return gemm(1.0, right if is_plain else right.T, left.T, trans_a=not is_plain).T


def gram(blocks: Iterable[np.ndarray], size: int) -> np.ndarray:
    total = np.zeros((size, size), order="F")
    for block in blocks:
        if block.dtype == np.float32:
            total += linalg.blas.ssyrk(1.0, block.T, trans=1, lower=1)
        else:
            total = linalg.blas.dsyrk(1.0, block.T, 1.0, total, trans=1, lower=1, overwrite_c=True)
    return _mirrored(total.T)


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    # LAPACK wants Fortran order, in which a Hermitian C-ordered matrix is its own conjugate.
    in_order = matrix if matrix.flags.f_contiguous else matrix.T.conj()
    (potrf,) = linalg.get_lapack_funcs(["potrf"], [matrix])
    factor, failure = potrf(in_order, lower=True, overwrite_a=True)
    return None if failure else factor


def solve_triangular(factor: np.ndarray, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
    (trsm,) = linalg.get_blas_funcs(["trsm"], [factor, columns])
    if columns.flags.f_contiguous or trsm.dtype.kind == "c" or not columns.size:
        trans = "C" if adjoint else "N"
        return linalg.solve_triangular(factor, columns, trans, lower=True, check_finite=False)
    # From the right, C-ordered columns need no transposing.
    return trsm(1.0, factor, columns.T, side=1, lower=True, trans_a=not adjoint).T


def cholesky_solve(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if columns.size == len(factor):  # for one vector, LAPACK's packing takes longer than the solve
        (trsv,) = linalg.get_blas_funcs(["trsv"], [factor, columns])
        factor = np.asfortranarray(factor, trsv.dtype)
        half = trsv(factor, columns.ravel(), lower=True)
        return trsv(factor, half, lower=True, trans=2, overwrite_x=True).reshape(columns.shape)
    return linalg.cho_solve((factor, True), columns, check_finite=False)


def solve_scaled(
    gram: np.ndarray, scale: np.ndarray, right_side: np.ndarray, precision: np.dtype
) -> ScaledSolution:
    size, gram = len(gram), gram.T if gram.flags.f_contiguous else gram
    upper, rounded = np.zeros((size, size), precision), scale.astype(precision)
    step = min(size, _STRIP_VALUES // size + 1)
    is_upper = np.tri(step, dtype=bool).T
    for start in range(0, size, step):
        rows, columns = slice(start, start + step), slice(start, None)
        strip = upper[rows, columns]
        strip[:] = gram[rows, columns]
        strip *= rounded[columns]
        strip *= rounded[rows, None]
        strip[:, : len(strip)] *= is_upper[: len(strip), : len(strip)]
    upper.ravel()[:: size + 1] += 1
    (potrf,) = linalg.get_lapack_funcs(["potrf"], [upper])
    factor, failure = potrf(upper.T, lower=True, clean=False, overwrite_a=True)
    if failure:
        factor = np.eye(size, dtype=precision)
    z = cholesky_solve(factor, (scale * right_side).astype(precision))
    residual = scale * right_side - scale * linalg.blas.dsymv(1.0, gram.T, scale * z, lower=1) - z
    correction = cholesky_solve(factor, residual.astype(precision))
    return ScaledSolution(factor, z, residual, correction, factor.diagonal(), np.array([failure]))


def cholesky_inverse(factor: np.ndarray) -> np.ndarray:
    inverse = np.array(factor, order="F")
    _invert_triangle(inverse)
    (lauum,) = linalg.get_lapack_funcs(["lauum"], [inverse])
    return _mirrored(lauum(inverse, lower=True, overwrite_c=True)[0].T)


def _invert_triangle(lower: np.ndarray) -> None:
    """In place, by halves; OpenBLAS's own routine takes half as long again."""
    if len(lower) <= _SMALL_TRIANGLE:
        (trtri,) = linalg.get_lapack_funcs(["trtri"], [lower])
        lower[:] = trtri(lower, lower=True)[0]
        return
    top, bottom = slice(len(lower) // 2), slice(len(lower) // 2, None)
    _invert_triangle(lower[top, top])
    _invert_triangle(lower[bottom, bottom])
    (trmm,) = linalg.get_blas_funcs(["trmm"], [lower])
    corner = trmm(1.0, lower[top, top], lower[bottom, top], side=1, lower=True)
    lower[bottom, top] = trmm(-1.0, lower[bottom, bottom], corner, lower=True, overwrite_b=True)


def _mirrored(matrix: np.ndarray, step: int = 128) -> np.ndarray:
    """Copy the upper triangle to the lower one in place, in strips that stay in the cache."""
    is_below = np.tri(step, k=-1, dtype=bool)
    for start in range(0, len(matrix), step):
        strip, rest = slice(start, start + step), slice(start + step, None)
        corner = matrix[strip, strip]
        np.copyto(corner, corner.T.copy(), where=is_below[: len(corner), : len(corner)])
        matrix[rest, strip] = matrix[strip, rest].T
    return matrix
