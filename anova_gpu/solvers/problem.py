"""The problem that solvers see, and what they hand back."""

from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from anova_gpu.backends import Array, Backend, by_row


class ConvergenceWarning(UserWarning):
    """An iterative solver stopped before it reached its tolerance.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", ag.ConvergenceWarning)
    """


@dataclass(frozen=True)
class SolverReport:
    """How a solve ended.

    Attributes:
        solver: "direct", "dual", "svd", "lsqr", "cgls", "preconditioned cgls" or "fista".
        converged: Whether the tolerance, or the limit of the working precision, was reached.
        iterations: Iterations made; 0 for the direct solvers.
        residual: The norm of the objective's gradient, relative to that at zero. A preconditioned
            solver measures both in its own scaling.
        residuals: That after each iteration.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> f = ag.approximate(X, y, ag.Terms.up_to(10, (6, 3)))
        >>> f.report.converged
        True
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    solver: str
    converged: bool
    iterations: int
    residual: float
    residuals: tuple[float, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        ending = "converged" if self.converged else "stopped at max_iter"
        steps = f" after {self.iterations} iterations" if self.iterations else ""
        return f"{self.solver}, {ending}{steps}, relative residual {self.residual:.1e}"


class Solution(NamedTuple):
    coefficients: Array  # (alphas, outputs, size)
    reports: list[SolverReport]  # one per alpha


class Rows(Protocol):
    """F, y and the weights W, seen only through sums over the rows, wherever those lie."""

    backend: Backend
    n_rows: int
    size: int
    n_outputs: int
    is_complex: bool
    precision: np.dtype
    product_seconds: float  # the estimated cost of one product with F

    def pull_back(self, coefficients: Array | None, with_targets: bool) -> Array:
        """F^H W (F c + y), with y only if it is wanted."""

    def residual_sums(self, coefficients: Array) -> Array:
        """F^H W (y - F c), with y repeated along the batch, and no digits lost to the constant."""

    def gram(self) -> Array:
        """F^H W F."""

    def triangle(self) -> Array:
        """R of a QR factorisation of sqrt(W) [F y]."""

    def exact(self) -> "Rows":
        """The same rows with F exact in double precision, as `gram` and `triangle` have it."""

    def sample_gram(self, n_rows: int) -> Array:
        """An estimate of `gram` from about this many rows, the same at every call."""


@runtime_checkable
class RowsInReach(Rows, Protocol):
    """Rows in one memory, so that a solver may hold vectors with one entry per row."""

    def weighted_targets(self) -> Array:
        """sqrt(W) y."""

    def forward(self, coefficients: Array) -> Array:
        """sqrt(W) F c."""

    def residuals(self, coefficients: Array) -> Array:
        """sqrt(W) (y - F c), likewise."""

    def adjoint(self, values: Array) -> Array:
        """F^H sqrt(W) v."""

    def row_gram(self, scale: Array) -> Array:
        """sqrt(W) F diag(scale^2) F^H sqrt(W)."""


class Problem:
    """min |sqrt(W) (y - F c)|^2 + alpha sum(penalty |c|^2), in standard form.

    With c = scale z and scale = penalty^(-1/2) it reads min |b - A z|^2 + alpha |z|^2, where
    A = sqrt(W) F diag(scale). Solvers work with z, in double precision.
    """

    def __init__(self, rows: Rows, scale: Array) -> None:
        self.rows: Any = rows
        self.scale, self.backend, self.xp = scale, rows.backend, rows.backend.xp
        self.n_outputs = rows.n_outputs
        self.dtype = np.dtype(np.complex128 if rows.is_complex else np.float64)

    @cached_property
    def right_side(self) -> Array:
        """A^H b."""
        return self.rows.pull_back(None, with_targets=True) * self.scale

    def normal(self, z: Array) -> Array:
        """A^H A z."""
        return self.rows.pull_back(z * self.scale, with_targets=False) * self.scale

    def gradient(self, z: Array, alphas: Array | float) -> Array:
        """A^H (b - A z) - alpha z: more accurate than by `normal`, as b - A z is formed first."""
        return self.rows.residual_sums(z * self.scale) * self.scale - alphas * z

    def scaled(self, gram: Array) -> Array:
        """Turn F^H W F into A^H A, in place."""
        gram *= self.scale
        gram *= self.scale[:, None]
        return gram

    def exact(self) -> "Problem":
        rows = self.rows.exact()
        return self if rows is self.rows else Problem(rows, self.scale)

    def per_vector(self, alphas: np.ndarray) -> Array:
        """The alphas as a column, for a batch that holds all outputs of each alpha in turn."""
        return self.backend.asarray(np.repeat(alphas, self.n_outputs)[:, None])

    def solution(
        self, z: Array, solver: str, residuals: np.ndarray, tol: float | np.ndarray = np.inf
    ) -> Solution:
        """From a batch ordered as in `per_vector`, and one `tol` or one for each output.

        `residuals` has the vectors' at the start, and then after each iteration.
        """
        by_output = residuals.reshape(len(residuals), -1, self.n_outputs)
        are_converged = (by_output[-1] <= tol).all(axis=1).tolist()
        reports = [
            SolverReport(solver, is_converged, len(worst) - 1, worst[-1], tuple(worst[1:]))
            for is_converged, worst in zip(
                are_converged, by_output.max(axis=2).T.tolist(), strict=True
            )
        ]
        return Solution(z.reshape(len(reports), self.n_outputs, -1), reports)


def inner(a: Array, b: Array) -> Array:
    """The real part of the inner products of matching rows, as a column."""
    return by_row((a.conj() * b).real, "sum")


def ratio(numerator: Array | float, denominator: Array, xp: ModuleType) -> Array:
    """0 where the denominator is 0: a vector that is finished then stays as it is."""
    return numerator / xp.where(denominator != 0, denominator, np.inf)
