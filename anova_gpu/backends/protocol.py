"""What the rest of the package may ask of a device.

Batches of vectors are rows of a C-ordered array: coefficients are (batch, size) and values at
the nodes are (batch, nodes).
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from anova_gpu.series.axes import Axis
from anova_gpu.series.column_maps import Piecewise, WaveMix
from anova_gpu.series.grid_layout import GridLayout
from anova_gpu.series.layout import Layout

# A NumPy or CuPy array. Only what both have is used, so NumPy's types check either.
Array: TypeAlias = np.ndarray
Item = TypeVar("Item")
Result = TypeVar("Result")


class Costs(NamedTuple):
    """Seconds per unit of work. Only the ratios matter: they steer the choice of route."""

    coefficient: float  # one real coefficient at one node, in a direct product
    table_row: float  # one basis function of one variable at one node
    nufft_node: tuple[float, float, float]  # one node of one term, by order
    nufft_cell: float  # one cell of a term's fine grid, round the whole circle
    nufft_call: float  # which many terms may share
    product_call: float
    dense_flop: float  # in a float64 matrix product
    grid_node: float  # finding one node's cell in one grid
    grid_line: float  # one line of the points under a node's window
    grid_point: float  # and each point in it
    cache_bytes: float  # beyond which a grid's points cost up to 1 + `cache_penalty` times that
    cache_penalty: float
    window: float  # one weight of one axis at one node
    grid_cell: float  # clearing and moving one cell of a grid
    grid_call: float


class GridLimits(NamedTuple):
    work_bytes: int  # of the grids that are held at once
    widest_matrix: int  # ladder rows that are put on a grid by a matrix
    widest_axis: float  # and at all


class NufftLimits(NamedTuple):
    most_tiles: float  # terms that gain by sharing a call
    cells_per_node: float  # beyond which a lone term is faster by the library's whole transform
    widest_matrix: int  # the bandwidth beyond which an FFT fills a tile faster than a matrix
    error_per_tolerance: float  # the most by which the library misses what it is asked for


class NufftShape(NamedTuple):
    """What a NUFFT plan is made for."""

    shape: tuple[int, ...]
    tolerance: float
    precision: np.dtype
    is_grid: bool  # if not, the array holds centred modes


class ScaledSolution(NamedTuple):
    """Of (I + S G S) z = S b. After a failure, all else means nothing."""

    factor: Array  # Cholesky's
    z: Array  # by the factor, and so with its rounding
    residual: Array  # S b - (I + S G S) z, in double precision
    correction: Array  # the solution for that
    diagonal: Array  # of the factor
    failure: Array  # one number; not 0 if rounding has left the matrix indefinite


class Sums(Protocol):
    """Products with a matrix B at fixed nodes."""

    def forward(self, coefficients: Array) -> Array:
        """B c."""

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        """B^T (w (B c + v)), in float64. A missing c or v counts as 0, a missing w as 1."""


class DirectSums(Sums, Protocol):
    """For the real matrix that a `Layout` describes."""

    def block(self, start: int, stop: int) -> Array:
        """The transpose of rows start..stop of B."""

    def at(self, angles: Array) -> "DirectSums":
        """The same layout at other nodes, of the same precision."""


class GridSums(Sums, Protocol):
    """For the terms that a `GridLayout` describes."""

    def tabulate(self, coefficients: Array) -> Callable[[Array, Array], Array]:
        """Fill the grids once, for `forward` at any angles and codes."""


class DirectParts(Protocol):
    """For several series, each with a `Layout` of its own."""

    def forward(self, coefficients: Array) -> Array:
        """(batch, series, nodes), from vectors that hold all series' coefficients end to end."""

    def pull_back(self, values: Array, weights: Array | None) -> Array:
        """The transpose of `forward`, for weighted values, in float64."""

    def at(self, angles: Array) -> "DirectParts":
        """The same layouts at other nodes, of the same precision."""


class NufftPlan(Protocol):
    """Sums of exp(i k.t) over modes k at points t, for a batch of fixed length.

    If the array is a grid, the plan only interpolates it. It spans -pi to pi on each axis, and its
    waves must have four cells or more.
    """

    def set_points(self, points: Sequence[Array]) -> None:
        """One vector for each axis. They are kept, and must not change."""

    def forward(self, arrays: Array) -> Array:
        """Type 2: (batch, points) from (batch, *shape)."""

    def adjoint(self, values: Array) -> Array:
        """Type 1."""


class ColumnKernels(Protocol):
    """Each serves all columns at once. Those are float64 vectors of one length, on this device."""

    def transposed(self, rows: Array) -> Array:
        """(columns, rows) in float64, from a matrix that may still be on the host."""

    def ranges(self, columns: Sequence[Array], weights: np.ndarray | None) -> np.ndarray:
        """(columns, 3): the least and greatest value, and whether there is a NaN.

        Rows without weight do not count. No value gives (inf, -inf).
        """

    def take(self, columns: Sequence[Array], rows: np.ndarray) -> list[np.ndarray]:
        """These rows of each, on the host."""

    def mapped(
        self, columns: Sequence[Array], maps: Sequence[Piecewise | None], precision: Any = float
    ) -> Array:
        """(columns, rows): each through its map, and 0 without one."""

    def waves(self, angles: Array, rows: range, mixes: Sequence[WaveMix]) -> Array:
        """(waves, rows) in float32: those of all mixes, one after another."""


class Backend(Protocol):
    name: str
    xp: ModuleType  # the array namespace
    columns: ColumnKernels
    is_slow_in_double: bool
    runs_ahead: bool  # the host only queues the work, and waits whenever it needs a result
    check_every: int  # iterations between two looks at a solver's stopping test
    stream_values: int  # how many array elements to handle in one vectorised step
    unplanned_work: float  # rows times coefficients that direct sums finish before a plan is made

    @property
    def nufft_problem(self) -> str | None:
        """Why there is no NUFFT on this device, or None if there is one."""

    @property
    def special(self) -> Any:
        """The namespace of `scipy.special`."""

    def __hash__(self) -> int: ...

    def describe(self) -> str: ...

    def activate(self) -> AbstractContextManager[Any]:
        """Make this device current for the calls inside."""

    def on_stream(self, handle: int) -> AbstractContextManager[Any]:
        """Queue the calls inside on another library's CUDA stream."""

    def costs(self, precision: np.dtype) -> Costs: ...

    def free_bytes(self, for_nufft: bool = False) -> float:
        """All that could be allocated; a NUFFT cannot use what the arrays' own pool has cached."""

    def is_crowded(self) -> bool:
        """Whether further rows should wait in the host's memory."""

    def spare_bytes(self) -> int:
        """Memory that one cache or dense block may take."""

    def batch_values(self) -> int:
        """How many values one of a few temporary arrays may have."""

    def workers(self) -> int: ...

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply `function` to the items, as many at once as there are workers."""

    def spares_compiling(self, work: float) -> bool:
        """Whether so many products of a prediction are better left to plain array operations."""

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        """The array on this device, copied only if it is elsewhere or of another type."""

    def to_host(self, values: Array) -> np.ndarray: ...

    def place_together(self, arrays: Sequence[np.ndarray]) -> list[Array]:
        """The host's arrays on this device; small ones take one upload."""

    def to_host_together(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Small ones take one wait."""

    def sparse(self, matrix: Any) -> Any:
        """A SciPy CSR matrix on this device, for `@` with dense matrices."""

    def direct_sums(self, angles: Array, layout: Layout) -> DirectSums: ...

    def direct_parts(self, angles: Array, layouts: Sequence[Layout]) -> DirectParts: ...

    def grid_limits(self) -> GridLimits: ...

    def grid_sums(
        self, angles: Array, codes: Array, layout: GridLayout, axes: Sequence[Axis]
    ) -> GridSums: ...

    def locate(self, values: Array, knots: Array, dtype: Any) -> Array:
        """For each value, the last of the rising knots that is not above it, or else the first."""

    def count_quantiles(self, chances: Array, size: Array, success: Array) -> Array:
        """Of the negative binomial law, as `scipy.stats.nbinom.ppf` gives them."""

    def nufft_limits(self) -> NufftLimits: ...

    def nufft_plan(self, call: NufftShape, batch: int) -> NufftPlan: ...

    def products(self, left: Array, right: Array) -> Array:
        """left right^T, for real matrices of one type."""

    def squared_lengths(self, matrix: Array, block: Array, columns: Array) -> Array:
        """Those of the columns of matrix block[:, columns], in float64. The `columns` rise."""

    def wave_sums(
        self, waves: Array, left: Array, right: Array, score: Array, noise: Array
    ) -> Array:
        """(2, left, right): the sums over the rows of score p and of noise p^2, from float32.

        p is the product of the waves whose numbers are in a column of `left` and one of `right`.
        """

    def cross_entropy(
        self, f: Array, unit: float, origins: np.ndarray, observed: Array
    ) -> tuple[Array, Array, Array]:
        """The rows' losses, their negative derivatives in f, and their second ones.

        The chances are the softmax of unit f + origins over the classes, which are the rows of f.
        """

    def gram(self, blocks: Any, size: int) -> Array:
        """The sum of B B^T over an iterable of real blocks B with `size` rows, in float64."""

    def cholesky(self, matrix: Array) -> Array | None:
        """L with L L^H = matrix, which may be overwritten; None if it is not positive definite."""

    def solve_triangular(self, factor: Array, columns: Array, adjoint: bool = False) -> Array:
        """L^-1 columns, or L^-H columns."""

    def cholesky_solve(self, factor: Array, columns: Array) -> Array:
        """(L L^H)^-1 columns."""

    def solve_scaled(
        self, gram: Array, scale: np.ndarray, right_side: Array, precision: np.dtype
    ) -> ScaledSolution:
        """For a symmetric G and a vector b in float64, by a factor of this precision."""

    def cholesky_inverse(self, factor: Array) -> Array:
        """(L L^T)^-1 for a real L."""
