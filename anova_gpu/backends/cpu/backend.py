"""The `Backend` protocol with NumPy arrays."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from anova_gpu.backends.cpu import algebra, kernels
from anova_gpu.backends.cpu.columns import CACHED_VALUES, CpuColumns
from anova_gpu.backends.cpu.finufft_plan import FinufftPlan, finufft_problem
from anova_gpu.backends.cpu.grid_sums import WORK_BYTES, CpuGridSums
from anova_gpu.backends.cpu.simd import REGISTER_BYTES
from anova_gpu.backends.cpu.squared_lengths import squared_lengths
from anova_gpu.backends.cpu.sums import CpuParts, CpuSums
from anova_gpu.backends.cpu.threads import WITHIN_QUOTA, thread_count, thread_map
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


class CpuBackend:
    name = "cpu"
    xp: ModuleType = np
    special: Any = special
    columns: ColumnKernels = CpuColumns()
    is_slow_in_double = False
    runs_ahead = False
    check_every = 1
    stream_values = CACHED_VALUES
    unplanned_work = 2e7
    _uncompiled_work = 0.0

    products = staticmethod(algebra.products)
    gram = staticmethod(algebra.gram)
    cholesky = staticmethod(algebra.cholesky)
    solve_triangular = staticmethod(algebra.solve_triangular)
    cholesky_solve = staticmethod(algebra.cholesky_solve)
    cholesky_inverse = staticmethod(algebra.cholesky_inverse)
    solve_scaled = staticmethod(algebra.solve_scaled)

    @property
    def nufft_problem(self) -> str | None:
        return finufft_problem()

    def describe(self) -> str:
        return f"{thread_count()} threads, {8 * REGISTER_BYTES}-bit vectors"

    def activate(self) -> AbstractContextManager[Any]:
        return WITHIN_QUOTA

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
        return not kernels.sweep.overloads and self._uncompiled_work < _LOADING_WORK

    def asarray(self, values: Array, dtype: Any = None) -> np.ndarray:
        return np.asarray(values, dtype)

    def to_host(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values)

    def place_together(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(arrays)

    def to_host_together(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(arrays)

    def sparse(self, matrix: Any) -> Any:
        return matrix

    def direct_sums(self, angles: np.ndarray, layout: Layout) -> CpuSums:
        return CpuSums(angles, layout)

    def direct_parts(self, angles: np.ndarray, layouts: Sequence[Layout]) -> CpuParts:
        edges = np.cumsum([0, *(len(own.panels) for own in layouts)])
        return CpuParts(CpuSums(angles, joined(layouts), edges))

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

    def cross_entropy(
        self, f: np.ndarray, unit: float, origins: np.ndarray, observed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        logs = special.log_softmax(unit * f + origins[:, None].astype(f.dtype), axis=0)
        chances, is_observed = np.exp(logs), np.arange(len(f))[:, None] == observed
        losses = -(logs * is_observed).sum(axis=0)
        return losses, unit * (is_observed - chances), unit**2 * chances * (1 - chances)
