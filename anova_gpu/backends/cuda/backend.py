"""The `Backend` protocol with CuPy arrays on one device."""

import importlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.bundles import download_together, upload_together
from anova_gpu.backends.cuda.columns import CudaColumns
from anova_gpu.backends.cuda.cross_entropy import cross_entropy
from anova_gpu.backends.cuda.crossing import (
    ForeignStream,
    as_cupy,
    is_device_array,
    on_current_card,
)
from anova_gpu.backends.cuda.cufinufft_plan import CufinufftPlan
from anova_gpu.backends.cuda.dense_sums import DenseSums
from anova_gpu.backends.cuda.grid_sums import CudaGridSums
from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.cuda.libraries import (
    clear_cufinufft_error,
    cufinufft_advice,
    load_cufinufft,
)
from anova_gpu.backends.cuda.memory import is_out_of_memory, power_of_two, room_on_card
from anova_gpu.backends.cuda.scaled_solve import solve_in_place, solve_scaled
from anova_gpu.backends.cuda.sums import CudaParts, CudaSums, Schedules
from anova_gpu.backends.cuda.tuning import Rates, costs_of, rates_of
from anova_gpu.backends.cuda.upload import is_long_vector
from anova_gpu.backends.cuda.wave_sums import wave_sums
from anova_gpu.backends.matrices import diagonal_of, plain_squared_lengths
from anova_gpu.backends.protocol import (
    Array,
    ColumnKernels,
    Costs,
    GridLimits,
    Item,
    NufftLimits,
    NufftShape,
    Result,
    ScaledSolution,
)
from anova_gpu.backends.selfcheck import check_nufft
from anova_gpu.series.axes import Axis
from anova_gpu.series.grid_layout import GridLayout
from anova_gpu.series.layout import Layout

_SLOW_RATIO = 8  # of float32 to float64; cards for computing have 2, and others 32 or 64
_BATCH_BYTES = 16  # for each value of a batch: a few arrays in float32
_MOST_COUNT = 2.0**62
_WIDEST_MATRIX = 2048  # with its transpose, it takes about 130 MB
_WIDEST_TILE_MATRIX = 512  # one launch, where an FFT takes ten but a fortieth of the arithmetic


class CudaBackend:
    check_every = 8
    runs_ahead = True
    stream_values = 2**23
    unplanned_work = 2e9

    def __init__(self, cupy: Any, index: int) -> None:
        self.xp, self.name, self._index = cupy, f"cuda:{index}", index
        self._attributes = cupy.cuda.Device(index).attributes
        self._capability = int(cupy.cuda.Device(index).compute_capability)
        self.is_slow_in_double = self._attributes["SingleToDoublePrecisionPerfRatio"] >= _SLOW_RATIO
        self._kernels = Kernels(cupy, busy_blocks=8 * self._attributes["MultiProcessorCount"])
        self._schedules = Schedules(cupy)
        self.columns: ColumnKernels = CudaColumns(cupy, self._kernels)
        self._rates: dict[np.dtype, Rates] = {}

    def describe(self) -> str:
        properties = self.xp.cuda.runtime.getDeviceProperties(self._index)
        memory = properties["totalGlobalMem"] / 2**30
        return f"{properties['name'].decode()}, sm_{self._capability}, {memory:.0f} GiB"

    @contextmanager
    def activate(self) -> Iterator[None]:
        try:
            with self.xp.cuda.Device(self._index):
                yield
        except (self.xp.cuda.memory.OutOfMemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            raise MemoryError(
                f"{self.name} is out of memory ({error}); use float32, fewer coefficients, or "
                "rows in blocks (a memory-mapped array or Dask)"
            ) from error

    def on_stream(self, handle: int) -> AbstractContextManager[Any]:
        streams = self.xp.cuda.Stream
        return streams.from_external(ForeignStream(handle)) if handle else streams.null

    @cached_property
    def nufft_problem(self) -> str | None:
        try:
            self._cufinufft = load_cufinufft()
        except (ImportError, OSError, RuntimeError) as error:
            return f"cufinufft does not import ({error}); {cufinufft_advice()}"
        if problem := check_nufft(self):
            clear_cufinufft_error()
            return (
                f"cufinufft fails on sm_{self._capability} ({problem}); build it for this card "
                "with pip install --force-reinstall --no-deps --no-binary cufinufft cufinufft"
            )
        return None

    def costs(self, precision: np.dtype) -> Costs:
        return costs_of(self.rates(precision), self.rates(np.dtype(np.float64)), precision)

    def rates(self, precision: np.dtype) -> Rates:
        if precision not in self._rates:
            driver = self.xp.cuda.runtime.driverGetVersion()
            card = f"{self.describe()} {driver} {self.xp.__version__} {self.nufft_problem is None}"
            self._rates[precision] = rates_of(self, precision, card)
        return self._rates[precision]

    def free_bytes(self, for_nufft: bool = False) -> int:
        with self.activate():
            return self.xp.cuda.Device().mem_info[0] if for_nufft else room_on_card(self.xp).free

    def spare_bytes(self) -> int:
        return self.free_bytes() // 4

    def batch_values(self) -> int:
        return power_of_two(self.spare_bytes() // _BATCH_BYTES)

    def is_crowded(self) -> bool:
        with self.activate():
            room = room_on_card(self.xp)
        return room.free < room.total / 2

    def workers(self) -> int:
        return 1

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return [function(item) for item in items]

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        if is_device_array(values):
            values = as_cupy(self.xp, values)
        else:
            values = np.asarray(values)
            if values.dtype.char in "gG" or not values.dtype.isnative:  # types that CuPy lacks
                values = values.astype(complex if values.dtype.kind == "c" else float)
        with self.activate():
            if not isinstance(values, np.ndarray):
                values = on_current_card(self.xp, values)
            elif is_long_vector(values):  # CuPy would pin a new buffer of its whole size
                values = self.columns.transposed(values[:, None])[0]
            return self.xp.asarray(values, dtype)

    def to_host(self, values: Array) -> np.ndarray:
        with self.activate():
            return self.xp.asnumpy(self.asarray(values))

    def place_together(self, arrays: Sequence[np.ndarray]) -> list[Array]:
        if any(map(is_long_vector, arrays)):
            return [self.asarray(array) for array in arrays]
        with self.activate():
            return upload_together(self.xp, arrays)

    def to_host_together(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        with self.activate():
            return download_together(self.xp, arrays)

    @property
    def special(self) -> Any:
        return importlib.import_module("cupyx.scipy.special")

    def sparse(self, matrix: Any) -> Any:
        matrix.sum_duplicates()
        return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)

    def direct_sums(self, angles: Array, layout: Layout) -> DenseSums:
        kernels = self.kernel_sums(angles, layout)
        return DenseSums(
            self.xp, kernels, lambda: self.rates(angles.dtype).dense_batch, self.spare_bytes
        )

    def direct_parts(self, angles: Array, layouts: Sequence[Layout]) -> CudaParts:
        return CudaParts(self.kernel_sums(angles, *layouts))

    def kernel_sums(self, angles: Array, *layouts: Layout) -> CudaSums:
        return CudaSums(self.xp, self._kernels, angles, self._schedules(layouts))

    def grid_limits(self) -> GridLimits:
        return GridLimits(self.spare_bytes() // 2, _WIDEST_MATRIX, _WIDEST_MATRIX)

    def grid_sums(
        self, angles: Array, codes: Array, layout: GridLayout, axes: Sequence[Axis]
    ) -> CudaGridSums:
        work_bytes = self.grid_limits().work_bytes
        return CudaGridSums(self.xp, self._kernels, angles, codes, layout, work_bytes)

    def spares_compiling(self, work: float) -> bool:
        return False

    def squared_lengths(self, matrix: Array, block: Array, columns: Array) -> Array:
        return plain_squared_lengths(matrix, block, columns)

    def locate(self, values: Array, knots: Array, dtype: Any) -> Array:
        return self.xp.maximum(self.xp.searchsorted(knots, values, "right") - 1, 0).astype(dtype)

    def count_quantiles(self, chances: Array, size: Array, success: Array) -> Array:
        """By bisection, from Cantelli's bound: CuPy has only the distribution function."""
        xp, mean = self.xp, size * (1 - success) / success
        quantiles = xp.ceil(mean + xp.sqrt(mean / success * chances / (1 - chances)))
        largest = min(float(quantiles.max()), _MOST_COUNT)
        for power in reversed(range(int(largest).bit_length())):
            lower = xp.maximum(quantiles - 2.0**power, 0)
            is_enough = self.special.betainc(size, lower + 1, success) >= chances
            quantiles = xp.where(is_enough, lower, quantiles)
        return quantiles

    def nufft_limits(self) -> NufftLimits:
        return NufftLimits(
            most_tiles=math.inf,
            cells_per_node=0,
            widest_matrix=_WIDEST_TILE_MATRIX,
            error_per_tolerance=4,
        )

    def nufft_plan(self, call: NufftShape, batch: int) -> CufinufftPlan:
        return CufinufftPlan(self.xp, self._cufinufft, call, batch)

    def products(self, left: Array, right: Array) -> Array:
        return left @ right.T

    def wave_sums(
        self, waves: Array, left: Array, right: Array, score: Array, noise: Array
    ) -> Array:
        arrays = waves, left, right, score, noise
        return wave_sums(self.xp, self._kernels, self.batch_values(), *arrays)

    def cross_entropy(
        self, f: Array, unit: float, origins: np.ndarray, observed: Array
    ) -> tuple[Array, Array, Array]:
        return cross_entropy(self.xp, self._kernels, f, unit, origins, observed)

    def gram(self, blocks: Iterable[Array], size: int) -> Array:
        cublas, total = importlib.import_module("cupy.cublas"), self.xp.zeros((size, size))
        for block in blocks:
            own = total if block.dtype == np.float64 else self.xp.zeros((size, size), np.float32)
            cublas.syrk("N", self.xp.ascontiguousarray(block), own, 1.0, 1.0, True)
            if own is not total:
                total += own
        total = total + total.T
        diagonal = diagonal_of(total)
        diagonal *= 0.5
        return total

    def cholesky(self, matrix: Array) -> Array | None:
        try:
            # Without this, CuPy returns an invalid factor of an indefinite matrix.
            with importlib.import_module("cupyx").errstate(linalg="raise"):
                factor = self.xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        return self.xp.asfortranarray(factor)  # or every triangular solve would copy it

    def solve_triangular(self, factor: Array, columns: Array, adjoint: bool = False) -> Array:
        # CuPy casts the right side to the factor's type, which would drop an imaginary part.
        factor = factor.astype(np.result_type(factor.dtype, columns.dtype), copy=False)
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        return solve(factor, columns, trans="C" if adjoint else "N", lower=True)

    def cholesky_solve(self, factor: Array, columns: Array) -> Array:
        dtype = np.result_type(factor.dtype, columns.dtype)
        return solve_in_place(factor.astype(dtype, copy=False), columns.astype(dtype, order="F"))

    def solve_scaled(
        self, gram: Array, scale: np.ndarray, right_side: Array, precision: np.dtype
    ) -> ScaledSolution:
        placed = self.asarray(scale)
        return solve_scaled(self.xp, self._kernels, gram, placed, right_side, precision)

    def cholesky_inverse(self, factor: Array) -> Array:
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        identity = self.xp.eye(len(factor), dtype=factor.dtype).T
        half = solve(factor, identity, trans="N", lower=True, overwrite_b=True)
        return half.T @ half
