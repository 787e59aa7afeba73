"""Reads any supported array or data frame into a `Table`."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from anova_gpu.backends import CPU, Array, Backend, home_of, move
from anova_gpu.boundary.arguments import listed, require_columns
from anova_gpu.features.columns import MAX_COLUMNS, NUMBER, Column, Table, ranges_of
from anova_gpu.features.dtypes import from_plain_pandas, from_series, from_values
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.collection import Uploads
from anova_gpu.partitions.records import from_records
from anova_gpu.partitions.sources import Source, is_path
from anova_gpu.transform.arrays import any_array, node_matrix

Labelled = Callable[[Sequence[str]], Collection[int]]  # from the titles, the columns of labels


_FEW_ROWS = 1000  # of a frame, which cost less to copy than its columns cost to look at
_WRAPPERS: dict[type, type] = {}  # by type, since asking narwhals takes longer than a prediction


def is_frame(X: Any) -> bool:
    return issubclass(_wrapper(X), nw.DataFrame)


def _wrapper(X: Any) -> type:
    if type(X) not in _WRAPPERS:
        wrapped = nw.from_native(X, pass_through=True)
        if wrapped is X and hasattr(X, "columns"):  # a frame with a fault, such as a repeated name
            return type(X)
        _WRAPPERS[type(X)] = type(wrapped)
    return _WRAPPERS[type(X)]


def as_rows(X: Any) -> Any:
    """Anything that `open_rows` takes."""
    if isinstance(X, list | tuple) and not X:  # a batch without records
        return np.empty((0, 1))
    return X if is_path(X) or is_dask(X) or isinstance(X, Source) else as_tabular(from_records(X))


def with_blanks(X: Any, places: Sequence[int]) -> Any:
    """Copy a table without names, with gaps in these columns."""
    if hasattr(type(X), "iloc"):
        X = X.copy()
        for place in places:
            X.isetitem(place, np.full(len(X), np.nan))
        return X
    with home_of(X).activate():
        copy = X.astype(float if X.dtype.kind in "biuf" else object)
        copy[:, list(places)] = np.nan
    return copy


def as_tabular(X: Any) -> Any:
    """A data frame as it is; anything else as a two-dimensional array. No value is read."""
    if issubclass(_wrapper(X), nw.LazyFrame):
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
    if array.ndim == 2 and array.shape[1] and array.dtype.kind != "c":
        return array
    from sklearn.utils import check_array  # slow to import, and needed only for its messages

    return check_array(array, dtype=None, ensure_all_finite=False, input_name="X")


def read_table(
    X: Any,
    first_row: int = 0,
    only: Sequence[str] = (),
    labelled: Labelled = lambda _: (),
    backend: Backend = CPU,
    uploads: Uploads | None = None,
) -> Table:
    """With `only`, other columns of a data frame are not looked at.

    Numbers go to the `backend` as they come, unless that is the CPU. `uploads` keeps them there for
    the next reading of the same rows.
    """
    X, uploads = as_tabular(X), {} if uploads is None else uploads
    was_checked = bool(uploads)
    if X.shape[1] > MAX_COLUMNS:
        raise ValueError(f"X has {X.shape[1]:,} columns, and the limit is {MAX_COLUMNS:,}")
    if not is_frame(X):
        table = _from_array(X, labelled([f"x{i}" for i in range(X.shape[1])]), backend, uploads)
    else:
        table = _few_numbers(X, only, labelled) or _from_frame(
            nw.from_native(X, eager_only=True), only, labelled
        )
    if backend is not CPU:
        table = _sent_to(backend, table, uploads)
    if not was_checked:
        _require_no_infinity(table, first_row)
    return table


def _sent_to(backend: Backend, table: Table, uploads: Uploads) -> Table:
    """Labels and dates need the host for their texts and zones."""
    columns = []
    for title, column in zip(table.titles, table.columns, strict=True):
        if column.kind == NUMBER:
            uploads[title] = move(uploads.get(title, column.values), backend)
            column = column._replace(values=uploads[title])
        columns.append(column)
    return replace(table, columns=columns)


def _require_no_infinity(table: Table, first_row: int) -> None:
    lows, highs, _ = ranges_of([own.values for own in table.columns])
    if (are_infinite := (lows == -np.inf) | (highs == np.inf)).any():
        index = int(are_infinite.argmax())
        row = first_row + int(np.isinf(move(table.columns[index].values, CPU)).argmax())
        raise ValueError(
            f"column {table.titles[index]!r} contains infinity at row {row}; "
            "replace it by a number, or by NaN if it is missing"
        )


def _from_array(X: Array, labelled: Collection[int], backend: Backend, uploads: Uploads) -> Table:
    if X.dtype.kind not in "biuf":
        return Table(
            None, [from_values(values, as_labels=i in labelled) for i, values in enumerate(X.T)]
        )
    home = home_of(X) if backend is CPU else backend
    numbers: list[Any] = [uploads.get(f"x{i}") for i in range(X.shape[1])]
    if any(own is None and i not in labelled for i, own in enumerate(numbers)):
        with home.activate():
            numbers = list(home.columns.transposed(X))
    columns = [
        from_values(move(X[:, i], CPU), as_labels=True) if i in labelled else Column(NUMBER, values)
        for i, values in enumerate(numbers)
    ]
    return Table(None, columns)


def _from_frame(frame: Any, only: Sequence[str], labelled: Labelled) -> Table:
    keys = frame.columns
    own = {str(key): key for key in keys}
    if twice := [name for name, count in Counter(map(str, keys)).items() if count > 1]:
        raise ValueError(f"more than one column is named {listed(twice)}; rename them")
    names, is_named = tuple(own), any(isinstance(key, str) for key in own.values())
    is_numbered = keys == list(range(len(own)))
    if only and (own.keys() >= set(only) or (not is_numbered and (is_named or own.keys() & only))):
        require_columns(names := tuple(only), list(own))
    as_labels = labelled(names if is_named else [f"x{i}" for i in range(len(names))])
    native = frame.to_native() if frame.implementation.is_pandas() else None
    columns = [
        (native is not None and from_plain_pandas(native[own[name]], as_labels=i in as_labels))
        or from_series(frame.get_column(own[name]), as_labels=i in as_labels)
        for i, name in enumerate(names)
    ]
    return Table(names, columns) if is_named else Table(None, columns, names)


def _few_numbers(X: Any, names: Sequence[str], labelled: Labelled) -> Table | None:
    """A quick way for a few rows of just the columns that a model knows as numbers."""
    keys: Any = getattr(X, "columns", ()) if names and hasattr(type(X), "to_numpy") else ()
    keys = keys.tolist() if hasattr(keys, "tolist") else list(keys)  # an index iterates slowly
    if len(X) > _FEW_ROWS or not names or keys != list(names) or labelled(names):
        return None
    is_plain = hasattr(type(X), "iloc") or all(own.is_numeric() for own in X.dtypes)
    if not is_plain or (matrix := X.to_numpy()).dtype.kind not in "iuf":
        return None
    return Table(tuple(names), [Column(NUMBER, own) for own in matrix.T.astype(float, order="C")])


def has_text_names(X: Any) -> bool:
    return is_frame(X) and any(isinstance(name, str) for name in nw.from_native(X).columns)
