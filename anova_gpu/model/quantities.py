"""All that a model computes for some rows."""

import math
from typing import Any

import numpy as np

from anova_gpu.backends import (
    CPU,
    Array,
    Backend,
    choose_backend,
    device_for,
    home_of,
    move,
    share_out,
    with_fallback,
)
from anova_gpu.features.columns import ranges_of
from anova_gpu.features.exposure import checked_exposures
from anova_gpu.model.fitted import Model
from anova_gpu.model.predictive_law import PredictiveLaw
from anova_gpu.model.surprises import warn_of_negatives, warn_of_surprises

SMALL_TABLE = 500_000  # values; the host's own share of the work leaves a GPU nothing to gain
_PIECE_ROWS = 2**14  # that one of the host's threads takes from codes to results, within its cache


def evaluate(
    model: Model,
    quantity: str,
    device: str,
    X: Any,
    first_row: int = 0,
    warned: set[str] | None = None,
    **given: Any,
) -> Array:
    """Call a method of `PredictiveLaw` for a block of a table; the kind of array stays the same.

    An `offset` or `exposure` is as the user gave it for these rows. The blocks of a user's batch
    share the set `warned`, so that each surprise in it is told once.
    """
    if "exposure" in given:
        given["exposure"] = checked_exposures(given["exposure"], len(X), first_row)
    given["offset"] = model.offsets(given.get("offset"), len(X), first_row)

    def evaluate_on(backend: Backend) -> Array:
        codes = model.encoder.read(X, first_row, warns=True, backend=backend)
        values = evaluate_codes(model, quantity, backend, codes, warned=warned, **given)
        return move(values, home_of(X))

    return with_fallback(device, backend_for(device, X), evaluate_on)


def evaluate_codes(
    model: Model,
    quantity: str,
    backend: Backend,
    codes: list[Array],
    offset: np.ndarray | None = None,
    warned: set[str] | None = None,
    **given: Any,
) -> Array:
    """Call a method of `PredictiveLaw` for rows that the model's encoder has read."""
    with backend.activate():
        ranges = ranges_of(codes)
        if warned is not None:
            warn_of_surprises(model, codes, ranges, warned)

        def evaluate_rows(rows: slice) -> Array:
            offsets = None if offset is None else offset[rows]
            quantities = PredictiveLaw(
                model, [own[rows] for own in codes], backend, offsets, ranges
            )
            by_row = {name: own[rows] for name, own in given.items() if getattr(own, "ndim", 0)}
            return getattr(quantities, quantity)(**given | by_row)

        n_pieces = len(codes[0]) // _PIECE_ROWS if backend is CPU else 1
        if n_pieces > 1:
            edges = np.linspace(0, len(codes[0]), n_pieces + 1).astype(int).tolist()
            values = np.concatenate(share_out(evaluate_rows, list(map(slice, edges, edges[1:]))))
        else:
            values = evaluate_rows(slice(None))
        if warned is not None and quantity == "predictions":
            warn_of_negatives(model, values, warned)
        return values


def backend_for(device: str, X: Any) -> Backend:
    """Choose where a table in memory is evaluated."""
    return choose_backend(device_for(device, X, math.prod(X.shape) < SMALL_TABLE), X)
