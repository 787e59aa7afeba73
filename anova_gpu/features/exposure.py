"""Targets that must not be negative, and totals over an exposure."""

from dataclasses import replace
from functools import partial

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.partitions.collection import Chunk, Partitions
from anova_gpu.transform.arrays import real_vector, row_weights


def as_rates(chunks: Partitions, family: str) -> Partitions:
    """A total over an exposure is a rate with so much more weight."""
    return chunks.map(partial(Chunk.read, reader=partial(_as_rates, family)))


def over_exposure(chunks: Partitions) -> Partitions:
    """Likewise, but rows without an exposure stay as they are."""
    return chunks.map(partial(Chunk.read, reader=_over_exposure))


def _over_exposure(chunk: Chunk) -> Chunk:
    return chunk if chunk.exposure is None else _as_rates("tweedie", chunk)


def _as_rates(family: str, chunk: Chunk) -> Chunk:
    n_rows, first = len(chunk.X), chunk.origin_row
    y = move(real_vector("y", chunk.y, n_rows, "row of X", first), CPU)
    weights = row_weights(chunk.weights, n_rows, CPU, first)
    weights = np.ones(n_rows) if weights is None else weights
    is_outside = (weights > 0) & (y <= 0 if family == "gamma" else y < 0)
    if is_outside.any():
        row = int(is_outside.argmax())
        rule = "positive" if family == "gamma" else "0 or more"
        raise ValueError(
            f"y must be {rule} for family={family!r}, but row {first + row} has {y[row]:g}; "
            f"correct it, or use family={'tweedie' if y[row] == 0 else 'gaussian'!r}"
        )
    y = np.where(weights > 0, y, 1.0)
    if chunk.exposure is None:
        return replace(chunk, y=y)
    exposure = move(real_vector("exposure", chunk.exposure, n_rows, "row of X", first), CPU)
    if (is_wrong := (weights > 0) & ((exposure < 0) | ((exposure == 0) & (y > 0)))).any():
        row = int(is_wrong.argmax())
        raise ValueError(
            f"exposure must be positive, or 0 where y is 0, but row {first + row} has the exposure "
            f"{exposure[row]:g} and y = {y[row]:g}; correct or remove the row"
        )
    usable = np.where(exposure > 0, exposure, 1.0)
    return replace(chunk, y=y / usable, weights=weights * usable * (exposure > 0), exposure=usable)
