"""Offsets: a known part of each row's predictor, on the scale of the link."""

from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import column_names
from anova_gpu.transform.arrays import real_vector

# A factor or odds of 1e22. Sums of such weights stay within float32, and a larger offset is far
# likelier to be an amount whose logarithm was forgotten.
_LARGEST_LOGARITHM = 50.0


class Offset(NamedTuple):
    """Of a model that was fitted with one."""

    column: str | None  # if the fit was given a name
    typical: float = 0.0  # of the log odds; 0 for regression


def offset_for(needed: Offset | None, X: Any, given: Any) -> Any:
    """What a prediction for `X` takes: the offset that is given, or else the fit's column."""
    if given is not None or needed is None:
        return given
    if needed.column is not None and needed.column in column_names(X):
        return needed.column
    lack = "none is given" if needed.column is None else f"X has no column {needed.column!r}"
    raise ValueError(
        f"the model was fitted with an offset, but {lack}; pass offset= with its values or the "
        "name of a column, or offset=0 to leave it out"
    )


def require_one_predictor(n_predictors: int) -> None:
    if n_predictors > 1:
        raise ValueError(
            f"offset needs two classes, and there are {n_predictors}; omit it, or merge classes"
        )


def checked_offsets(offset: Any, n_rows: int, first_row: int, *, is_logarithm: bool) -> np.ndarray:
    """One for each row, on the host. `offset` may be one number."""
    if not np.ndim(offset):
        offset = np.full(n_rows, offset if np.isscalar(offset) else move(offset, CPU))
    values = move(real_vector("offset", offset, n_rows, "row of X", first_row), CPU)
    if is_logarithm and np.abs(values).max() > _LARGEST_LOGARITHM:
        row = int(np.abs(values).argmax())
        raise ValueError(
            f"offset is on the scale of the link, so it must lie within ±{_LARGEST_LOGARITHM:g}, "
            f"but row {first_row + row} has {values[row]:g}; pass its logarithm or log odds"
        )
    return values


def offsets_of_rows(
    given: Any, n_rows: int, first_row: int, n_predictors: int, *, is_logarithm: bool
) -> np.ndarray | None:
    """Check any offset that is given to a fitted model or a scorecard."""
    if given is None:
        return None
    require_one_predictor(n_predictors)
    return checked_offsets(given, n_rows, first_row, is_logarithm=is_logarithm)


def targets_and_offsets(chunk: Chunk, *, is_logarithm: bool) -> tuple[np.ndarray, np.ndarray]:
    """Both checked, and on the host."""
    n_rows, first = len(chunk.X), chunk.origin_row
    offsets = checked_offsets(chunk.offset, n_rows, first, is_logarithm=is_logarithm)
    return move(real_vector("y", chunk.y, n_rows, "row of X", first), CPU), offsets
