"""Sums, products and adjoints of operators, which are worked out only when they meet a vector.

These are SciPy's `LinearOperator`s. But SciPy's own methods turn each vector into a NumPy array, so
all of them are written anew here, and a vector stays on its device.
"""

from collections.abc import Sequence
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from anova_gpu.backends import CPU, Array, home_of, move
from anova_gpu.boundary.arguments import whole_number
from anova_gpu.boundary.user_types import ArrayInput
from anova_gpu.transform.arrays import numeric_array


class LazyMatrix(LinearOperator):
    """A subclass gives `_times` and `_adjoint_times`, for a vector or a matrix of columns."""

    shape: tuple[int, int]
    dtype: np.dtype

    def _times(self, columns: Any) -> Array:
        raise NotImplementedError

    def _adjoint_times(self, columns: Any) -> Array:
        raise NotImplementedError

    def matvec(self, vector: ArrayInput) -> Array:
        """Multiply a vector by this matrix, as `F @ c` does.

        Args:
            vector: One number for each column.

        Returns:
            One number for each row.

        Examples:
            >>> F.matvec(np.ones(43)).shape
            (100,)
        """
        return self._times(vector)

    def rmatvec(self, vector: ArrayInput) -> Array:
        """Multiply a vector by the conjugate transpose, as `F.H @ y` does.

        Args:
            vector: One number for each row.

        Returns:
            One number for each column.

        Examples:
            >>> F.rmatvec(np.ones(100)).shape
            (43,)
        """
        return self._adjoint_times(vector)

    def matmat(self, vector: ArrayInput) -> Array:
        """Multiply several vectors by this matrix at once.

        Args:
            vector: (columns, vectors).

        Returns:
            (rows, vectors).

        Examples:
            >>> F.matmat(np.ones((43, 2))).shape
            (100, 2)
        """
        return self._times(vector)

    def rmatmat(self, vector: ArrayInput) -> Array:
        """Multiply several vectors by the conjugate transpose at once.

        Args:
            vector: (rows, vectors).

        Returns:
            (columns, vectors).

        Examples:
            >>> F.rmatmat(np.ones((100, 2))).shape
            (43, 2)
        """
        return self._adjoint_times(vector)

    def dot(self, other: Any) -> Any:
        """Multiply by anything, as `F * other` and `F(other)` do.

        Args:
            other: An array; or a number, a sparse matrix or an operator.

        Returns:
            An array for an array, and else an operator.

        Examples:
            >>> F.dot(np.ones(43)).shape, F.H.dot(F).shape
            ((100,), (43, 43))
        """
        if (number := _as_number(other)) is not None:
            return _Scaled(self, number)
        if (matrix := _as_lazy(other)) is not None:
            return _multiply(self, matrix)
        return self._times(other)

    def conj(self) -> "LazyMatrix":
        """Conjugate each entry.

        Returns:
            An operator.

        Examples:
            >>> F.conj().shape
            (100, 43)
        """
        return _Conjugate(self) if self.dtype.kind == "c" else self

    @property
    def H(self) -> "LazyMatrix":
        """The conjugate transpose."""
        return self._adjoint()

    @property
    def T(self) -> "LazyMatrix":
        """The transpose."""
        return self._transpose()

    def _adjoint(self) -> "LazyMatrix":
        return _Adjoint(self)

    def _transpose(self) -> "LazyMatrix":
        return self.H.conj()

    def _gram(self) -> "LazyMatrix":
        return _Product([self.H, self])

    _matvec, _rmatvec, _matmat, _rmatmat = matvec, rmatvec, matmat, rmatmat

    def __call__(self, other: Any) -> Any:
        """The same as `dot`.

        Args:
            other: As there.

        Examples:
            >>> F(np.ones(43)).shape
            (100,)
        """
        return self.dot(other)

    def __mul__(self, other: Any) -> Any:
        return self.dot(other)

    def __matmul__(self, other: Any) -> Any:
        return self.dot(_refuse_number(other))

    def __rmul__(self, other: Any) -> Any:
        if (number := _as_number(other)) is not None:
            return _Scaled(self, number)
        if (matrix := _as_lazy(other)) is not None:
            return _multiply(matrix, self)
        return self.T._times(numeric_array("y", other, allow_complex=True).T).T

    def __rmatmul__(self, other: Any) -> Any:
        return self.__rmul__(_refuse_number(other))

    def __truediv__(self, other: Any) -> "LazyMatrix":
        number = _as_number(other)
        return NotImplemented if number is None else _Scaled(self, 1 / number)

    def __neg__(self) -> "LazyMatrix":
        return _Scaled(self, -1)

    def __add__(self, other: Any) -> "LazyMatrix":
        matrix = _as_lazy(other)
        return NotImplemented if matrix is None else _Sum(self, matrix)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "LazyMatrix":
        matrix = _as_lazy(other)
        return NotImplemented if matrix is None else _Sum(self, -matrix)

    def __rsub__(self, other: Any) -> "LazyMatrix":
        return (-self).__add__(other)

    def __pow__(self, power: int) -> "LazyMatrix":
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"only a square operator has powers, not one of shape {self.shape}")
        factors = [self] * whole_number("the power of an operator", power, 0)
        return (
            _Product(factors) if factors else _Foreign(sparse.identity(self.shape[0], self.dtype))
        )

    def __repr__(self) -> str:
        return f"<operator {self.shape[0]} x {self.shape[1]}, {self.dtype}>"


class _Adjoint(LazyMatrix):
    def __init__(self, matrix: LazyMatrix) -> None:
        super().__init__(matrix.dtype, matrix.shape[::-1])
        self._matrix = matrix

    def _times(self, columns: Any) -> Array:
        return self._matrix._adjoint_times(columns)

    def _adjoint_times(self, columns: Any) -> Array:
        return self._matrix._times(columns)

    def _adjoint(self) -> LazyMatrix:
        return self._matrix


class _Conjugate(LazyMatrix):
    def __init__(self, matrix: LazyMatrix) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def _times(self, columns: Any) -> Array:
        return _conjugate(self._matrix._times(_conjugate(columns)))

    def _adjoint_times(self, columns: Any) -> Array:
        return _conjugate(self._matrix._adjoint_times(_conjugate(columns)))


class _Scaled(LazyMatrix):
    def __init__(self, matrix: LazyMatrix, factor: complex) -> None:
        super().__init__(np.result_type(matrix.dtype, factor), matrix.shape)
        self._matrix, self._factor = matrix, factor

    def _times(self, columns: Any) -> Array:
        with home_of(columns).activate():
            return self._matrix._times(columns) * self._factor

    def _adjoint_times(self, columns: Any) -> Array:
        with home_of(columns).activate():
            return self._matrix._adjoint_times(columns) * self._factor.conjugate()


class _Sum(LazyMatrix):
    def __init__(self, first: LazyMatrix, second: LazyMatrix) -> None:
        if first.shape != second.shape:
            raise ValueError(f"cannot add operators of the shapes {first.shape} and {second.shape}")
        super().__init__(np.result_type(first.dtype, second.dtype), first.shape)
        self._first, self._second = first, second

    def _times(self, columns: Any) -> Array:
        with home_of(columns).activate():
            return self._first._times(columns) + self._second._times(columns)

    def _adjoint_times(self, columns: Any) -> Array:
        with home_of(columns).activate():
            return self._first._adjoint_times(columns) + self._second._adjoint_times(columns)


class _Product(LazyMatrix):
    def __init__(self, factors: Sequence[LazyMatrix]) -> None:
        dtype = np.result_type(*{factor.dtype for factor in factors})
        super().__init__(dtype, (factors[0].shape[0], factors[-1].shape[1]))
        self._factors = factors

    def _times(self, columns: Any) -> Array:
        for factor in reversed(self._factors):
            columns = factor._times(columns)
        return columns

    def _adjoint_times(self, columns: Any) -> Array:
        for factor in self._factors:
            columns = factor._adjoint_times(columns)
        return columns


class _Foreign(LazyMatrix):
    """An operator or a sparse matrix of another library. SciPy's get their vectors on the host."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._is_on_host = sparse.issparse(matrix) or isinstance(matrix, LinearOperator)
        self._matrix = aslinearoperator(matrix) if self._is_on_host else matrix

    def _times(self, columns: Any) -> Array:
        return self._apply(self._matrix, columns)

    def _adjoint_times(self, columns: Any) -> Array:
        return self._apply(self._own_adjoint, columns)

    @cached_property
    def _own_adjoint(self) -> Any:
        return self._matrix.H if hasattr(self._matrix, "rmatvec") else self._matrix.T.conj()

    def _apply(self, matrix: Any, columns: Any) -> Array:
        array, home = numeric_array("the vector", columns, allow_complex=True), home_of(columns)
        with home.activate():
            return move(matrix @ (move(array, CPU) if self._is_on_host else array), home)


def _multiply(left: LazyMatrix, right: LazyMatrix) -> LazyMatrix:
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"cannot multiply operators of the shapes {left.shape} and {right.shape}")
    if isinstance(left, _Adjoint) and left.H is right:
        return right._gram()
    return _Product([left, right])


def _as_lazy(other: Any) -> LazyMatrix | None:
    if isinstance(other, LazyMatrix):
        return other
    return _Foreign(other) if hasattr(other, "matvec") or hasattr(other, "tocsr") else None


def _as_number(other: Any) -> complex | None:
    """Give it as Python's own, which leaves a float32 product in float32."""
    if getattr(other, "ndim", None) == 0:
        other = other.item()
    return other if isinstance(other, int | float | complex) else None


def _refuse_number(other: Any) -> Any:
    if isinstance(other, Number) or getattr(other, "ndim", None) == 0:
        raise ValueError("@ needs an array or an operator; multiply by a number with *")
    return other


def _conjugate(columns: Any) -> Array:
    with home_of(columns).activate():
        return numeric_array("the vector", columns, allow_complex=True).conj()
