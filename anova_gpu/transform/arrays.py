"""Checks of array arguments, on whichever device they lie."""

from typing import Any

import numpy as np

from anova_gpu.backends import Array, Backend, home_of, move


def any_array(name: str, values: Any) -> Array:
    """`values` as an array on the device that holds it; not copied if it is one."""
    if hasattr(values, "tocsr"):
        raise TypeError(f"{name} is a sparse matrix, which is not supported; pass {name}.toarray()")
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        raise ValueError(f"{name} has masked values; remove or fill them")
    try:
        return home_of(values).asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None


def numeric_array(name: str, values: Any, allow_complex: bool = False) -> Array:
    array = any_array(name, values)
    if array.dtype.kind == "O":
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers: {error}") from None
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        kind = "numbers" if allow_complex else "real numbers"
        raise ValueError(f"{name} must hold {kind}, but its type is {array.dtype}")
    return array


def node_matrix(X: Any) -> Array:
    nodes = numeric_array("X", X)
    if nodes.ndim > 0 and nodes.shape[0] == 0:
        raise ValueError("X has no rows; pass at least one")
    if nodes.ndim != 2 or nodes.shape[1] == 0:
        raise ValueError(
            f"X must have shape (rows, variables), got {nodes.shape}; "
            "use X.reshape(-1, 1) for one variable or X.reshape(1, -1) for one row"
        )
    return nodes


def require_finite(name: str, array: Array, first_row: int = 0) -> None:
    home = home_of(array)
    with home.activate():
        finite = home.xp.isfinite(array)
        if bool(finite.all()):
            return
        index = np.unravel_index(int(finite.argmin()), array.shape)
        problem = "NaN" if bool(home.xp.isnan(array[index])) else "infinity"
    place = f"row {first_row + index[0]}" + (f", column {index[1]}" if len(index) > 1 else "")
    raise ValueError(f"{name} contains {problem} at {place}; remove or replace such values")


def vector_batch(
    name: str, values: Any, length: int, per: str, backend: Backend, first_row: int = 0
) -> tuple[Array, bool]:
    """One vector, or a matrix of columns, as finite rows on the backend; and if it was one."""
    array = numeric_array(name, values, allow_complex=True)
    if array.ndim not in (1, 2) or array.shape[0] != length or array.size == 0:
        raise ValueError(
            f"{name} must have shape ({length},) or ({length}, columns), one row per {per}; "
            f"got {array.shape}"
        )
    require_finite(name, array, first_row)
    return move(array, backend).reshape(length, -1).T, array.ndim == 1


def real_vector(name: str, values: Any, length: int, per: str, first_row: int = 0) -> Array:
    """Finite and in float64, on the device that holds it."""
    array = numeric_array(name, values)
    if array.shape != (length,):
        raise ValueError(f"{name} must have shape ({length},), one per {per}; got {array.shape}")
    require_finite(name, array, first_row)
    return home_of(array).asarray(array, np.float64)


def row_weights(
    values: Any, n_rows: int, backend: Backend, first_row: int = 0, name: str = "sample_weight"
) -> Array | None:
    if values is None:
        return None
    weights = move(real_vector(name, values, n_rows, "row of X", first_row), backend)
    with backend.activate():
        if (smallest := float(weights.min())) < 0:
            row = first_row + int(weights.argmin())
            raise ValueError(f"{name} must not be negative, but row {row} has {smallest:g}")
    return weights


def penalty_weights(values: Any, size: int, backend: Backend) -> Array | None:
    if values is None:
        return None
    weights = move(real_vector("penalty", values, size, "coefficient"), backend)
    with backend.activate():
        if (smallest := float(weights.min())) <= 0:
            raise ValueError(
                f"penalty must be positive, but entry {int(weights.argmin())} is {smallest:g}; "
                "use 1e-8 to leave a coefficient almost free"
            )
    return weights


def working_precision(dtype: Any, nodes: Array) -> np.dtype:
    """float32 if asked for, or if the nodes are float32 and nothing is asked for."""
    if dtype is None:
        return np.dtype(np.float32 if nodes.dtype == np.float32 else np.float64)
    try:
        if np.dtype(dtype).char in "fdFD":
            return np.finfo(dtype).dtype
    except TypeError:
        pass
    raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
