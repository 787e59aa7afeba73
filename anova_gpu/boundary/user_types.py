"""The kinds of argument that users pass, for type checkers and editors."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from anova_gpu.boundary.locations import FilePath


class Shaped(Protocol):
    """An array or a table of any library: NumPy, CuPy, pandas, Polars, Arrow or Dask."""

    @property
    def shape(self) -> Any: ...


class Distribution(Protocol):
    """The law of one input, from `scipy.stats`. Its quantiles are its `ppf`, or else its `icdf`."""

    def cdf(self, x: Any, /) -> Any: ...


ArrayInput: TypeAlias = Shaped | ArrayLike  # numbers in any array, or in nested lists
Records: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]]
# Rows, or Parquet files.
TableInput: TypeAlias = (
    Shaped | Sequence[Sequence[object]] | Records | FilePath | Sequence[FilePath]
)
RowValues: TypeAlias = Shaped | ArrayLike | Sequence[object]  # one a row; a text names a column

ColumnKey: TypeAlias = str | int  # a column's name, or its position
ColumnSets: TypeAlias = Sequence[ColumnKey | Sequence[ColumnKey]]  # single columns, or tuples
Distributions: TypeAlias = Sequence[Distribution | None] | Mapping[Any, Distribution | None]
Seed: TypeAlias = int | np.random.RandomState | None
