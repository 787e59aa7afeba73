"""What the rest of the package may ask of a device.

Batches of vectors are rows of a C-ordered array: coefficients are (batch, size) and values at
the nodes are (batch, nodes).
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from anova_gpu.series.layout import Layout

Array: TypeAlias = Any  # a NumPy or CuPy array
Item = TypeVar("Item")
Result = TypeVar("Result")


class Costs(NamedTuple):
    """Seconds per unit of work. Only the ratios matter: they steer the choice of route."""

    coefficient: float  # one real coefficient at one node, in a direct product
    table_row: float  # one basis function of one variable at one node
    nufft_node: tuple[float, float, float]  # one node, by dimension; infinite without a NUFFT
    nufft_cell: float  # one cell of a NUFFT's oversampled grid
    nufft_call: float
    product_call: float
    dense_flop: float  # in a float64 matrix product


class DirectSums(Protocol):
    """Products with the real matrix B that a `Layout` describes at fixed nodes."""

    def forward(self, coefficients: Array) -> Array:
        """B c."""

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        """B^T (w (B c + v)), in float64. A missing c or v counts as 0, a missing w as 1."""

    def block(self, start: int, stop: int) -> Array:
        """The transpose of rows start..stop of B."""


class NufftPlan(Protocol):
    """Sums of exp(i k.t) over centred modes k, for a batch of fixed length."""

    def set_angles(self, angles: Sequence[Array]) -> None: ...

    def forward(self, modes: Array) -> Array: ...

    def adjoint(self, values: Array) -> Array: ...


class Backend(Protocol):
    name: str
    xp: Any  # the array namespace
    check_every: int  # iterations between two looks at a solver's stopping test
    stream_values: int  # how many array elements to handle in one vectorised step

    @property
    def nufft_problem(self) -> str | None:
        """Why there is no NUFFT on this device, or None if there is one."""

    def describe(self) -> str: ...

    def activate(self) -> AbstractContextManager[Any]:
        """Make this device current for the calls inside."""

    def costs(self, precision: np.dtype) -> Costs: ...

    def spare_bytes(self) -> int:
        """Memory that one cache or dense block may take."""

    def plan_bytes(self, n_nodes: int, grid_bytes: int) -> int:
        """Memory that a NUFFT plan holds between calls."""

    def workers(self) -> int: ...

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply `function` to the items, as many at once as there are workers."""

    def asarray(self, values: Array, dtype: Any = None) -> Array:
        """The array on this device, copied only if it is elsewhere or of another type."""

    def to_host(self, values: Array) -> np.ndarray: ...

    def sparse(self, matrix: Any) -> Any:
        """A SciPy CSR matrix on this device, for `@` with dense matrices."""

    def direct_sums(self, angles: Array, layout: Layout) -> DirectSums: ...

    def nufft_plan(
        self, modes: tuple[int, ...], batch: int, accuracy: float, precision: np.dtype
    ) -> NufftPlan: ...

    def products(self, left: Array, right: Array) -> Array:
        """left right^T, for real matrices of one type."""

    def gram(self, blocks: Any, size: int) -> Array:
        """The sum of B B^T over an iterable of real blocks B with `size` rows, in float64."""

    def cholesky(self, matrix: Array) -> Array | None:
        """L with L L^H = matrix, which may be overwritten; None if it is not positive definite."""

    def solve_triangular(self, factor: Array, columns: Array, adjoint: bool = False) -> Array:
        """L^-1 columns, or L^-H columns."""

    def cholesky_inverse(self, factor: Array) -> Array:
        """(L L^T)^-1 for a real L."""
