"""A lazy result that can become a column of the Dask data frame that it came from."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import dask.dataframe as dd


class LazyColumn(da.Array):
    """An array, whose partitions are fixed, cannot follow a frame that Dask's optimiser recuts.

    But `assign` calls whatever is callable with the frame. So this array then gives its values as
    a part of that frame's own expression.
    """

    _rows: Any
    _values: Callable[[Any], Any]

    @classmethod
    def of(cls, array: da.Array, rows: Any, values: Callable[[Any], Any]) -> "LazyColumn":
        """`values` makes a block of the array from a partition of the `rows`."""
        column = cls(array.dask, array.name, array.chunks, meta=array)
        column._rows, column._values = rows, values
        return column

    def __call__(self, frame: Any) -> Any:
        if not isinstance(frame, dd.DataFrame):
            return self.compute()
        if self.ndim > 1:
            raise ValueError("the predictions have several columns; assign one, as in [:, 0]")
        if frame.npartitions != self._rows.npartitions:
            raise ValueError("the frame is partitioned unlike the predicted rows; predict on it")
        kind, values = type(frame._meta.iloc[:, 0]), self._values
        return dd.map_partitions(
            lambda rows, index: kind(values(rows), index=index),
            self._rows,
            frame.index,
            meta=kind([], dtype=self.dtype, index=frame._meta.index),
            align_dataframes=False,
        )

    def __getitem__(self, key: Any) -> Any:
        part, values = super().__getitem__(key), self._values
        first = key[0] if isinstance(key, tuple) and key else None
        if not (isinstance(first, slice) and first == slice(None)):
            return part
        return LazyColumn.of(part, self._rows, lambda rows: values(rows)[key])
