"""Reads one column of any library's type. With `as_labels`, its values keep their identity."""

import datetime
import uuid
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from operator import attrgetter
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from anova_gpu.boundary.extras import import_extra
from anova_gpu.features.columns import (
    CATEGORY,
    CLOCK,
    DATE,
    DURATION,
    NUMBER,
    Column,
    dated,
    labelled,
)
from anova_gpu.features.labels import label_of
from anova_gpu.features.times import parse_durations, seconds_of, zone_name

_FEW_CATEGORIES = 200  # cost less to list than to pick from
_SECOND = np.timedelta64(1, "s")


def from_series(series: Any, *, as_labels: bool) -> Column:
    series = _without_extension(series)
    dtype, native = series.dtype, series.to_native()
    if dtype.is_nested() or getattr(getattr(native, "dtype", None), "kind", "") == "c":
        raise TypeError(f"column {series.name!r} holds neither numbers, text nor dates; drop it")
    if as_labels and (dtype.is_integer() or dtype == nw.Float32):
        is_null = series.is_null().to_numpy()
        numbers = series.fill_null(0).to_numpy()
        return labelled(numbers, is_null | (numbers != numbers))
    if dtype.is_integer():  # Arrow refuses to round large integers, and NumPy does not
        return Column(NUMBER, np.asarray(series.to_numpy(), float))
    if (dtype.is_numeric() and not (as_labels and dtype == nw.Decimal)) or dtype == nw.Boolean:
        return Column(NUMBER, np.asarray(series.cast(nw.Float64).to_numpy(), float))
    if dtype == nw.Duration:
        return Column(NUMBER, series.to_numpy() / _SECOND, unit=DURATION)
    if dtype in (nw.Date, nw.Datetime):
        return _from_dates(series.cast(nw.Datetime("us")) if dtype == nw.Date else series)
    if dtype == nw.Time and not as_labels:
        return Column(NUMBER, _nanoseconds(series) / 1e9, unit=CLOCK)
    if hasattr(getattr(native, "array", None), "to_timestamp") and not as_labels:  # periods
        return Column(DATE, seconds_of(native.array.to_timestamp().to_numpy()))
    is_category = dtype in (nw.Categorical, nw.Enum)
    is_ordered = dtype == nw.Enum or (
        is_category and getattr(getattr(native, "type", None), "ordered", False)
    )
    order = tuple(map(label_of, series.cat.get_categories().to_list())) if is_ordered else ()
    if series.implementation.is_polars() and (is_category or dtype == nw.String):
        text = series.cast(nw.String)
        labels = text.drop_nulls().unique().to_list()
        places = list(map(float, range(len(labels))))
        codes = text.replace_strict(labels, places, return_dtype=nw.Float64) if labels else text
        values = np.asarray(codes.to_numpy(), float)
        return Column(CATEGORY, values, tuple(labels), is_text=not is_category, order=order)
    column = _from_distinct(*_factorized(series), as_labels=as_labels, is_category=is_category)
    return column._replace(order=order)


def from_plain_pandas(series: Any, *, as_labels: bool) -> Column | None:
    """Read the commonest types of pandas, as `from_series` does but with less overhead."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not as_labels:
        return Column(NUMBER, np.asarray(series.values, float))
    if dtype.name in ("object", "str") and as_labels:
        return _from_distinct(*_factorized_pandas(series), as_labels=True, is_category=False)
    if dtype.name != "category" or dtype.ordered:
        return None
    codes = series.array.codes
    is_used = np.bincount(codes.astype(np.intp) + 1, minlength=1)[1:] > 0
    used, categories = np.flatnonzero(is_used), dtype.categories
    if len(categories) <= _FEW_CATEGORIES:
        levels = list(map(categories.tolist().__getitem__, used))
    else:
        levels = categories.take(used).tolist()
    places = np.append(np.cumsum(is_used) - 1, -1).take(codes)
    return _from_distinct(places, levels, as_labels=as_labels, is_category=True)


def from_values(values: np.ndarray, *, as_labels: bool) -> Column:
    """One column of a host array."""
    kind = values.dtype.kind
    if kind in "biuf":
        return labelled(values) if as_labels else Column(NUMBER, values.astype(float))
    if kind in "Mm":
        return (
            Column(DATE, seconds_of(values))
            if kind == "M"
            else Column(NUMBER, values / _SECOND, unit=DURATION)
        )
    column = _from_distinct(
        *factorized_cells(values.tolist()), as_labels=as_labels, is_category=False
    )
    # An array has one type for all its columns, so its text is no sign of labels.
    spelled = column.spelled() if column.is_text and not as_labels else None
    return spelled if spelled and spelled.kind == NUMBER else column


def _without_extension(series: Any) -> Any:
    """Give an Arrow extension type's stored values; but a UUID as its usual text."""
    native = series.to_native()
    kind = getattr(native, "type", None) if series.implementation.is_pyarrow() else None
    kind = kind or getattr(getattr(native, "dtype", None), "pyarrow_dtype", None)
    if kind is None or not hasattr(kind, "storage_type"):
        return series
    arrow = import_extra("pyarrow", "parquet")
    values = (native if series.implementation.is_pyarrow() else arrow.array(native)).cast(
        kind.storage_type
    )
    if kind.extension_name == "arrow.uuid":
        texts = [raw and str(uuid.UUID(bytes=raw)) for raw in values.to_pylist()]
        values = arrow.array(texts, arrow.string())
    return nw.from_native(arrow.table({str(series.name): values}), eager_only=True)[
        str(series.name)
    ]


def _from_dates(series: Any) -> Column:
    if not (zone := series.dtype.time_zone):
        return Column(DATE, seconds_of(series.to_numpy()))
    clocks, instants = (
        seconds_of(own.dt.replace_time_zone(None).to_numpy())
        for own in (series, series.dt.convert_time_zone("UTC"))
    )
    return dated(clocks, np.round(clocks - instants), zone_name(zone))


def _nanoseconds(times: Any) -> np.ndarray:
    if times.implementation.is_polars():
        return np.asarray(times.cast(nw.Int64).to_numpy(), float)
    counts = times.to_arrow().cast("time64[ns]").cast("int64")
    return np.asarray(counts.to_numpy(zero_copy_only=False), float)


def _factorized(series: Any) -> tuple[np.ndarray, list[Any]]:
    """Indices into the distinct values; -1 is missing."""
    native = series.to_native()
    if hasattr(native, "factorize"):
        return _factorized_pandas(native)
    if not series.implementation.is_pyarrow():
        return factorized_cells(series.to_list())
    if not hasattr(native.type, "index_type"):
        native = native.cast("string") if native.null_count == len(native) else native
        native = native.dictionary_encode()
    coded = native.unify_dictionaries().combine_chunks()
    try:
        levels = coded.dictionary.to_pylist()
    except UnicodeDecodeError:  # some writers call any bytes a string
        levels = coded.dictionary.cast("large_binary").to_pylist()
    return coded.indices.cast("int64").fill_null(-1).to_numpy(), levels


def _factorized_pandas(series: Any) -> tuple[np.ndarray, list[Any]]:
    """pandas alone knows all its marks for a missing value."""
    try:
        codes, levels = series.factorize()
    except TypeError:
        raise TypeError(
            f"column {series.name!r} holds neither numbers, text nor dates; drop it"
        ) from None
    return codes, levels.tolist()


def factorized_cells(cells: list[Any]) -> tuple[np.ndarray, list[Any]]:
    try:
        levels = list(dict.fromkeys(cells))
    except TypeError:
        return np.arange(len(cells)), cells
    places = dict(zip(levels, range(len(levels)), strict=True))
    return np.fromiter(map(places.__getitem__, cells), int, len(cells)), levels


def _from_distinct(
    codes: np.ndarray, levels: list[Any], *, as_labels: bool, is_category: bool
) -> Column:
    types = set(map(type, levels))
    present = np.ones(len(levels), bool)
    if not types <= {str, int, datetime.date, datetime.time, datetime.timedelta}:
        present = ~np.fromiter(map(is_missing, levels), bool, len(levels))
        levels = [level for level, is_there in zip(levels, present, strict=True) if is_there]
    distinct = None if is_category else _ordered(levels, as_labels=as_labels)
    if distinct is None:
        texts = levels if types == {str} else list(map(label_of, levels))
        places, labels = factorized_cells(texts)
        distinct = Column(CATEGORY, places.astype(float), tuple(labels), is_text=not is_category)
    rows = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes]
    offsets = None if distinct.offsets is None else np.append(distinct.offsets, np.nan)[rows]
    return distinct._replace(values=np.append(distinct.values, np.nan)[rows], offsets=offsets)


def _ordered(values: Sequence[Any], *, as_labels: bool) -> Column | None:
    """The numbers or dates that these objects are, if all are of one such kind."""
    types = set(map(type, values))

    def are(kinds: Any) -> bool:
        return all(issubclass(own, kinds) for own in types)

    if types and are(datetime.date | np.datetime64):
        return _from_date_objects(values)
    if as_labels:
        return None
    if types and are(datetime.timedelta | np.timedelta64):
        return Column(NUMBER, np.array(values, "timedelta64[us]") / _SECOND, unit=DURATION)
    if are(Real | Decimal | np.bool_):
        return Column(NUMBER, np.array(values, float))
    if are(datetime.time):
        clocks = [value.replace(tzinfo=None).isoformat() for value in values]
        seconds = parse_durations(clocks)
        assert seconds is not None
        return Column(NUMBER, seconds, unit=CLOCK)
    if all(own.__name__ == "Period" for own in types):
        return _from_date_objects(list(map(attrgetter("start_time"), values)))
    return None


def _from_date_objects(dates: Sequence[Any]) -> Column:
    zones = list(dict.fromkeys(str(getattr(date, "tzinfo", None)) for date in dates))
    if zones == ["None"]:
        return Column(DATE, seconds_of(np.array(dates, "datetime64[us]")))
    aware = [isinstance(date, datetime.datetime) and date.tzinfo for date in dates]
    clocks = [d.replace(tzinfo=None) if a else d for d, a in zip(dates, aware, strict=True)]
    offsets = [d.utcoffset() if a else None for d, a in zip(dates, aware, strict=True)]
    return dated(
        seconds_of(np.array(clocks, "datetime64[us]")),
        np.array(offsets, "timedelta64[us]") / _SECOND,
        zone_name(zones[0]) if len(zones) == 1 else "",
    )


def is_missing(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ == "NAType"
        or (value != value) is True
        or (isinstance(value, np.generic) and bool(value != value))
    )
