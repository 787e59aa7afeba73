"""Reads any supported array or data frame into a `Table`."""

import datetime
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import check_array

from anova_gpu.backends import CPU, Array, home_of
from anova_gpu.boundary.arguments import require_columns
from anova_gpu.features.columns import (
    CATEGORY,
    DATE,
    MAX_COLUMNS,
    NUMBER,
    Column,
    Table,
    label_of,
    parse_label,
)
from anova_gpu.transform.arrays import any_array, node_matrix


def is_frame(X: Any) -> bool:
    frame = nw.from_native(X, pass_through=True)
    return isinstance(frame, nw.DataFrame)


def as_tabular(X: Any) -> Any:
    """A data frame as it is; anything else as a two-dimensional array. No value is read."""
    if isinstance(nw.from_native(X, pass_through=True), nw.LazyFrame):
        raise TypeError("X is a lazy frame; pass X.collect(), or the path of its Parquet files")
    if is_frame(X) or (isinstance(X, np.memmap) and X.ndim == 2):
        if X.shape[1] == 0:
            raise ValueError("X has no columns; pass at least one")
        return X
    if home_of(X) is not CPU:
        return node_matrix(X)
    array = any_array("X", X)
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.array(X, object)  # NumPy would turn the numbers of a mixed list into text
    return check_array(array, dtype=None, ensure_all_finite=False, input_name="X")


def read_table(X: Any, first_row: int = 0, only: Sequence[str] | None = None) -> Table:
    """With `only`, other columns of a data frame are not looked at."""
    X = as_tabular(X)
    if X.shape[1] > MAX_COLUMNS:
        raise ValueError(f"X has {X.shape[1]:,} columns, and the limit is {MAX_COLUMNS:,}")
    table = _from_frame(nw.from_native(X, eager_only=True), only) if is_frame(X) else _from_array(X)
    for title, column in zip(table.titles, table.columns, strict=True):
        home = home_of(column.values)
        with home.activate():
            if bool((infinite := home.xp.isinf(column.values)).any()):
                row = first_row + int(infinite.argmax())
                raise ValueError(
                    f"column {title!r} contains infinity at row {row}; "
                    "replace it by a number, or by NaN if it is missing"
                )
    return table


def _from_array(X: Array) -> Table:
    if X.dtype.kind == "M":
        return Table(None, [Column(DATE, _seconds(values)) for values in X.T])
    if X.dtype.kind not in "biuf":
        return Table(
            None, [_from_objects(values, text_may_be_numbers=True) for values in X.T.tolist()]
        )
    home = home_of(X)
    with home.activate():
        rows, step = home.xp.empty(X.shape[::-1]), max(64, home.stream_values // X.shape[1])
        for start in range(0, len(X), step):  # in pieces, the transposition stays in the cache
            rows[:, start : start + step] = X[start : start + step].T
    return Table(None, [Column(NUMBER, values) for values in rows])


def _from_frame(frame: Any, only: Sequence[str] | None) -> Table:
    names = list(frame.columns)
    is_named = all(isinstance(name, str) for name in names)
    if is_named and only is not None:
        require_columns(names := list(only), frame.columns)
    columns = [_from_series(frame.get_column(name)) for name in names]
    return Table(tuple(map(str, names)) if is_named else None, columns)


def _from_series(series: Any) -> Column:
    dtype, native = series.dtype, series.to_native()
    if dtype.is_numeric() or dtype == nw.Boolean:
        return Column(NUMBER, np.asarray(series.cast(nw.Float64).to_numpy(), float))
    if dtype == nw.Duration:
        return Column(NUMBER, series.to_numpy() / np.timedelta64(1, "s"))
    if dtype == nw.Datetime:
        local = series.dt.replace_time_zone(None) if dtype.time_zone else series
        return Column(DATE, _seconds(local.to_numpy()))
    if dtype.is_nested() or getattr(getattr(native, "dtype", None), "kind", "") == "c":
        raise TypeError(f"column {series.name!r} holds neither numbers, text nor dates; drop it")
    is_category = dtype in (nw.Categorical, nw.Enum)
    if hasattr(native, "factorize"):  # pandas, which alone knows all its marks for a missing value
        codes, levels = native.factorize()
        distinct = _from_objects(list(levels), is_category=is_category)
        return distinct._replace(values=np.append(distinct.values, np.nan)[codes])
    if is_category or dtype == nw.String:
        text = series.cast(nw.String)
        if labels := text.drop_nulls().unique().to_list():
            codes = text.replace_strict(
                labels, list(map(float, range(len(labels)))), return_dtype=nw.Float64
            )
            return Column(CATEGORY, np.asarray(codes.to_numpy(), float), tuple(labels))
    return _from_objects(series.to_list())


def _from_objects(
    values: Iterable[Any], is_category: bool = False, text_may_be_numbers: bool = False
) -> Column:
    cells = [None if _is_missing(value) else value for value in values]
    present = [cell for cell in cells if cell is not None]
    if (
        present
        and not is_category
        and all(isinstance(c, datetime.date | np.datetime64) for c in present)
    ):
        local = [c.replace(tzinfo=None) if isinstance(c, datetime.datetime) else c for c in cells]
        return Column(DATE, _seconds(np.array(local, "datetime64[us]")))
    if not is_category and all(isinstance(c, Real | Decimal | np.bool_) for c in present):
        return Column(NUMBER, np.array([np.nan if c is None else c for c in cells], float))
    code: dict[str, int] = {}
    codes = [np.nan if c is None else code.setdefault(label_of(c), len(code)) for c in cells]
    column = Column(CATEGORY, np.array(codes, float), tuple(code))
    if text_may_be_numbers and all(parse_label(label, NUMBER) is not None for label in code):
        return column.as_kind(NUMBER, "")
    return column


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or (value != value) in (True, np.True_)


def _seconds(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
