"""Targets that must not be negative, and totals over an exposure."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import real_number
from anova_gpu.boundary.warning import warn
from anova_gpu.partitions.collection import Chunk, Partitions
from anova_gpu.partitions.sources import column_names
from anova_gpu.transform.arrays import real_vector, row_weights


class Exposure(NamedTuple):
    """Marks a model whose predictions are rates."""

    column: str | None  # if the fit was given a name


def exposure_column(X: Any, name: str | None) -> str | None:
    """Find the fit's column among rows that have a target, or else warn."""
    if name is not None and name in column_names(X):
        return name
    lack = "none is given here" if name is None else f"X has no column {name!r}"
    warn(
        f"the model was fitted with an exposure and predicts rates, but {lack}, so y is taken for "
        "rates; if it holds totals, pass exposure=, or keep it in X and fit with its name"
    )
    return None


def as_rates(chunks: Partitions, family: str, *, allows_zero: bool) -> Partitions:
    """A total over an exposure is a rate with so much more weight."""
    return chunks.map(
        partial(Chunk.read, reader=partial(_as_rates, family, allows_zero=allows_zero))
    )


def over_exposure(chunks: Partitions) -> Partitions:
    """Likewise, but rows without an exposure stay as they are."""
    return chunks.map(partial(Chunk.read, reader=_over_exposure))


def _over_exposure(chunk: Chunk) -> Chunk:
    return chunk if chunk.exposure is None else _as_rates(None, chunk, allows_zero=True)


def _as_rates(family: str | None, chunk: Chunk, *, allows_zero: bool) -> Chunk:
    n_rows, first = len(chunk.X), chunk.origin_row
    y = move(real_vector("y", chunk.y, n_rows, "row of X", first), CPU)
    weights = row_weights(chunk.weights, n_rows, CPU, first)
    weights = np.ones(n_rows) if weights is None else weights
    is_outside = (weights > 0) & (y < 0 if allows_zero else y <= 0)
    if is_outside.any():
        row = int(is_outside.argmax())
        rule = "0 or more" if allows_zero else "positive"
        reason = f"for family={family!r}" if family else "with an exposure"
        raise ValueError(
            f"y must be {rule} {reason}, but row {first + row} has {y[row]:g}; "
            f"correct it, or use family={'tweedie' if y[row] == 0 else 'gaussian'!r}"
        )
    y = np.where(weights > 0, y, 1.0)
    if chunk.exposure is None:
        return replace(chunk, y=y, weights=None if chunk.weights is None else weights)
    exposure = move(real_vector("exposure", chunk.exposure, n_rows, "row of X", first), CPU)
    if (is_wrong := (weights > 0) & ((exposure < 0) | ((exposure == 0) & (y > 0)))).any():
        row = int(is_wrong.argmax())
        raise ValueError(
            f"exposure must be positive, or 0 where y is 0, but row {first + row} has the exposure "
            f"{exposure[row]:g} and y = {y[row]:g}; correct or remove the row"
        )
    usable = np.where(exposure > 0, exposure, 1.0)
    return replace(chunk, y=y / usable, weights=weights * usable * (exposure > 0), exposure=usable)


def checked_exposures(exposure: Any, n_rows: int, first_row: int) -> np.ndarray | float:
    """One number, or one for each row on the host."""
    if not np.ndim(exposure):
        number = exposure if np.isscalar(exposure) else move(exposure, CPU).item()
        return float(real_number("exposure", number, np.finfo(float).tiny))
    values = move(real_vector("exposure", exposure, n_rows, "row of X", first_row), CPU)
    if values.min() <= 0:
        row = int(values.argmin())
        raise ValueError(
            f"exposure must be positive, but row {first_row + row} has {values[row]:g}; drop it"
        )
    return values
