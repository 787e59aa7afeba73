"""A fit's errors on rows that it has not seen, by leaving each out in turn.

For a row with the leverage h, that error is the residual over 1 - h. It still flatters a model
whose terms and priors were chosen on the same rows, so each such choice is counted as a further
degree of freedom, as is all that lies outside the core. Among few rows luck plays too large a part
for that; there the whole search is repeated without each fold of the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anova_gpu.features.sample import Sample
from anova_gpu.selection.core import Core
from anova_gpu.selection.evidence import Posterior
from anova_gpu.selection.search import Search

_EXACT_ROWS = 2_500  # each costs a solve with the core's factor; the others get their average
_FOLDS = 5
_FOLDS_SAY = 0.75  # the folds err the other way, as each search lacks some of the rows
_MOST_LEVERAGE = {np.float64: 0.999, np.float32: 0.95}  # that the factor resolves
_FARTHEST = 1.25  # ranges of the target, by which a bounded prediction can miss
_LEAST_ROOM = 0.1  # the share of the rows that is taken to be left over, at the least


class Validation(NamedTuple):
    """On the sample's scale, by row."""

    errors: np.ndarray
    noises: np.ndarray  # the same, without the part that is due to the core's uncertainty
    r_squared: float
    spare_rows: float  # beyond the degrees of freedom


def validate(
    core: Core,
    posterior: Posterior,
    sample: Sample,
    residuals: np.ndarray,
    n_rows: float,
    other_freedom: float,
) -> Validation:
    """`n_rows` is the worth of all the rows on which the `residuals` were fitted."""
    backend, rows = core.backend, slice(min(_EXACT_ROWS, len(residuals)))
    block = core.rounded_engine().block(0, rows.stop)
    block *= backend.asarray(posterior.scale[:, None], core.precision)
    variances = (backend.solve_triangular(posterior.factor, block) ** 2).sum(axis=0)
    leverages = backend.to_host(variances * core.weights[rows]) * core.n_rows / n_rows
    spare_rows = n_rows * (1 - leverages.sum() / sample.weights[rows].sum())
    kept = 1 - np.minimum(leverages / sample.repeats[rows], _MOST_LEVERAGE[core.precision])
    room = max(1 - other_freedom / max(spare_rows, 1), _LEAST_ROOM)
    squares = sample.weights[rows] * residuals[rows] ** 2 + 1e-300

    reach = _FARTHEST * max(np.ptp(sample.y), np.abs(residuals).max())

    def inflated(factors: np.ndarray) -> np.ndarray:
        every = np.full(len(residuals), np.average(factors**2, weights=squares) ** 0.5)
        every[rows] = factors
        return (residuals * every / room).clip(-reach, reach)

    errors = inflated(1 / kept)
    r_squared = _r_squared(errors, sample, n_rows)
    return Validation(errors, inflated(kept**-0.5), r_squared, max(spare_rows * room, 1))


def by_folds(
    optimistic: Validation, sample: Sample, search: Callable[[Sample], Search]
) -> Validation:
    """`optimistic`, scaled towards the errors of searches that did not see the rows."""
    order, weights = np.argsort(sample.y, kind="stable"), sample.weights
    errors = np.empty(len(order))
    for fold in range(_FOLDS):
        held = order[fold::_FOLDS]
        others = sample.take(np.delete(np.arange(len(order)), held))
        errors[held] = sample.y[held] - search(others).predict(sample.take(held))
    n_rows = weights.sum()
    ratio = np.sqrt((weights @ errors**2) / (weights @ optimistic.errors**2 + 1e-300))
    ratio **= _FOLDS_SAY
    r_squared = _r_squared(optimistic.errors * ratio, sample, n_rows)
    return Validation(optimistic.errors * ratio, optimistic.noises * ratio, r_squared, n_rows / 2)


def _r_squared(errors: np.ndarray, sample: Sample, n_rows: float) -> float:
    """Against the error that the mean makes on unseen rows."""
    y, weights = sample.y, sample.weights
    variance = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    variance *= (n_rows / max(n_rows - 1, 1)) ** 2
    return float(1 - np.average(errors**2, weights=weights) / variance) if variance > 0 else np.nan
