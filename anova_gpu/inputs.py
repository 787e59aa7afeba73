"""Checks of array arguments, on whichever device they lie."""

from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, home_of, move


def numeric_array(name: str, values: Any, allow_complex: bool = False) -> Array:
    """`values` as an array of numbers on the device that holds it; not copied if it is one."""
    if hasattr(values, "tocsr"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; remove or fill them")
    home = home_of(values)
    try:
        array = home.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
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


def weight_vector(
    name: str, values: Any, length: int, per: str, backend: Backend = CPU, positive: bool = False
) -> Array:
    array = numeric_array(name, values)
    if array.shape != (length,):
        raise ValueError(f"{name} must have shape ({length},), one per {per}; got {array.shape}")
    require_finite(name, array)
    weights = move(array, backend, np.float64)
    smallest = float(weights.min())
    if smallest < 0 or (positive and smallest == 0):
        rule = "be positive (1e-8 is almost free)" if positive else "not be negative"
        raise ValueError(f"{name} must {rule}, but entry {int(weights.argmin())} is {smallest:g}")
    return weights


def sample_weights(values: Any, n_rows: int, backend: Backend = CPU) -> Array | None:
    if values is None:
        return None
    weights = weight_vector("sample_weight", values, n_rows, "row of X", backend)
    if not bool(weights.any()):
        raise ValueError("sample_weight is zero for all rows; give some row a positive weight")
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
