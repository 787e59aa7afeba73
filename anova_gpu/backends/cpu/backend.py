"""The `Backend` protocol with NumPy arrays."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any

import numpy as np
from scipy import linalg, special

from anova_gpu.backends.cpu import kernels
from anova_gpu.backends.cpu.columns import CACHED_VALUES, CpuColumns
from anova_gpu.backends.cpu.finufft_plan import FinufftPlan, finufft_problem
from anova_gpu.backends.cpu.grid_sums import WORK_BYTES, CpuGridSums
from anova_gpu.backends.cpu.simd import REGISTER_BYTES
from anova_gpu.backends.cpu.squared_lengths import squared_lengths
from anova_gpu.backends.cpu.sums import CpuParts, CpuSums
from anova_gpu.backends.cpu.threads import thread_count, thread_map
from anova_gpu.backends.cpu.wave_sums import wave_sums
from anova_gpu.backends.matrices import plain_squared_lengths
from anova_gpu.backends.protocol import (
    Array,
    ColumnKernels,
    Costs,
    GridLimits,
    Item,
    NufftLimits,
    NufftShape,
    Result,
)
from anova_gpu.series.axes import Axis
from anova_gpu.series.column_maps import Piecewise
from anova_gpu.series.grid_layout import GridLayout
from anova_gpu.series.layout import Layout, joined

_WIDEST_MATRIX = 128  # beyond it, an FFT is faster
_CELLS_PER_NODE = 16  # beyond it the FFT outweighs the nodes, and FINUFFT takes a coarser grid
_LOADING_WORK = 5e7  # products that NumPy does while Numba starts and reads its cache
_SMALL_TRIANGLE = 128  # is inverted whole, since its halves would cost more in calls


class CpuBackend:
    name = "cpu"
    xp: ModuleType = np
    special: Any = special
    columns: ColumnKernels = CpuColumns()
    is_slow_in_double = False
    check_every = 1
    stream_values = CACHED_VALUES
    unplanned_work = 2e7
    _uncompiled_work = 0.0

    @property
    def nufft_problem(self) -> str | None:
        return finufft_problem()

    def describe(self) -> str:
        return f"{thread_count()} threads, {8 * REGISTER_BYTES}-bit vectors"

    def activate(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def on_stream(self, handle: int) -> AbstractContextManager[Any]:
        return nullcontext()

    def costs(self, precision: np.dtype) -> Costs:
        """Fitted to the benchmark `engines` on one AVX2 core; wider registers speed direct sums."""
        single = precision == np.float32
        lanes = REGISTER_BYTES / precision.itemsize
        return Costs(
            coefficient=0.235e-9 / lanes,
            table_row=1.75e-9 / lanes,
            nufft_node=(17e-9, 44e-9, 130e-9) if single else (32e-9, 102e-9, 900e-9),
            nufft_cell=6e-9 if single else 15e-9,
            nufft_call=100e-6,
            product_call=150e-6,
            dense_flop=0.8e-9 / REGISTER_BYTES,
            grid_node=1.5e-9,
            grid_line=0.35e-9,
            grid_point=0.045e-9 if single else 0.44e-9 / lanes,
            cache_bytes=2**17,
            cache_penalty=0.8,
            window=0.7e-9,
            grid_cell=4e-10 * precision.itemsize,
            grid_call=1e-3,
        )

    def free_bytes(self, for_nufft: bool = False) -> float:
        return math.inf  # the stated limits of size guard the host

    def is_crowded(self) -> bool:
        return False

    def spare_bytes(self) -> int:
        return 2**30

    def batch_values(self) -> int:
        return 2**22

    def workers(self) -> int:
        return thread_count()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return thread_map(function, items)

    def spares_compiling(self, work: float) -> bool:
        """So it is until the kernels are at hand, or NumPy has lost what loading them costs."""
        self._uncompiled_work += work
        return not kernels.sweep.signatures and self._uncompiled_work < _LOADING_WORK

    def asarray(self, values: Array, dtype: Any = None) -> np.ndarray:
        return np.asarray(values, dtype)

    def to_host(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values)

    def sparse(self, matrix: Any) -> Any:
        return matrix

    def direct_sums(self, angles: np.ndarray, layout: Layout) -> CpuSums:
        return CpuSums(angles, layout)

    def direct_parts(self, angles: np.ndarray, layouts: Sequence[Layout]) -> CpuParts:
        edges = np.cumsum([0, *(len(own.panels) for own in layouts)])
        return CpuParts(CpuSums(angles, joined(layouts)), edges)

    def grid_limits(self) -> GridLimits:
        return GridLimits(WORK_BYTES, _WIDEST_MATRIX, math.inf)

    def grid_sums(
        self, angles: np.ndarray, codes: np.ndarray, layout: GridLayout, axes: Sequence[Axis]
    ) -> CpuGridSums:
        return CpuGridSums(angles, codes, layout, axes)

    def locate(self, values: np.ndarray, knots: np.ndarray, dtype: Any) -> np.ndarray:
        numbers = Piecewise.steps(knots, np.arange(len(knots)), 0)
        return self.columns.mapped([values], [numbers])[0].astype(dtype)

    def count_quantiles(
        self, chances: np.ndarray, size: np.ndarray, success: np.ndarray
    ) -> np.ndarray:
        from scipy.stats import nbinom  # slow to import

        return nbinom.ppf(chances, size, success)

    def nufft_limits(self) -> NufftLimits:
        """Calls are cheap here, and the threads of BLAS would compete with those of the plans."""
        return NufftLimits(
            most_tiles=1, cells_per_node=_CELLS_PER_NODE, widest_matrix=0, error_per_tolerance=2
        )

    def nufft_plan(self, call: NufftShape, batch: int) -> FinufftPlan:
        return FinufftPlan(call, batch)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        # By SciPy, like the factorisations: NumPy has its own BLAS, whose threads would compete.
        gemm, gemv = linalg.get_blas_funcs(["gemm", "gemv"], [left])
        is_plain = right.flags.f_contiguous
        if len(left) == 1 and right.size:
            return gemv(1.0, right if is_plain else right.T, left[0], trans=not is_plain)[None]
        return gemm(1.0, right if is_plain else right.T, left.T, trans_a=not is_plain).T

    def squared_lengths(
        self, matrix: np.ndarray, block: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        is_plain = self.spares_compiling(len(block) * len(columns))
        return (plain_squared_lengths if is_plain else squared_lengths)(matrix, block, columns)

    def wave_sums(
        self,
        waves: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        score: np.ndarray,
        noise: np.ndarray,
    ) -> np.ndarray:
        return wave_sums(waves, left, right, score, noise)

    def gram(self, blocks: Iterable[np.ndarray], size: int) -> np.ndarray:
        total = np.zeros((size, size), order="F")
        for block in blocks:
            if block.dtype == np.float32:
                total += linalg.blas.ssyrk(1.0, block.T, trans=1, lower=1)
            else:
                total = linalg.blas.dsyrk(
                    1.0, block.T, 1.0, total, trans=1, lower=1, overwrite_c=True
                )
        return _mirrored(total.T)

    def cholesky(self, matrix: np.ndarray) -> np.ndarray | None:
        # LAPACK wants Fortran order, in which a Hermitian C-ordered matrix is its own conjugate.
        in_order = matrix if matrix.flags.f_contiguous else matrix.T.conj()
        (potrf,) = linalg.get_lapack_funcs(["potrf"], [matrix])
        factor, failure = potrf(in_order, lower=True, overwrite_a=True)
        return None if failure else factor

    def solve_triangular(
        self, factor: np.ndarray, columns: np.ndarray, adjoint: bool = False
    ) -> np.ndarray:
        return linalg.solve_triangular(
            factor, columns, trans="C" if adjoint else "N", lower=True, check_finite=False
        )

    def cholesky_inverse(self, factor: np.ndarray) -> np.ndarray:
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
