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
from anova_gpu.losses.families import Loss
from anova_gpu.selection.core import Core
from anova_gpu.selection.evidence import Posterior
from anova_gpu.selection.team import Team
from anova_gpu.training.uncertainty import LITTLE_R_SQUARED

# Rare events leave nearly all of the deviance unexplained, however clear their causes. So other
# losses are judged by their gain in log-likelihood.
_LITTLE_GAIN = 5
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


class Quality(NamedTuple):
    r_squared: float  # the share of the deviance explained on unseen rows; NaN if there is none
    is_faint: bool  # too little to trust the importances

    @classmethod
    def of_squares(cls, r_squared: float) -> "Quality":
        return cls(r_squared, r_squared < LITTLE_R_SQUARED)


def validate(
    core: Core,
    posterior: Posterior,
    sample: Sample,
    residuals: np.ndarray,
    n_rows: float,
    other_freedom: float,
    choices: float = 0,
) -> Validation:
    """`n_rows` is the worth of all the rows on which the `residuals` were fitted."""
    squares = sample.weights * residuals**2
    *factors, spare_rows = inflations(
        core, posterior, sample, squares, n_rows, other_freedom, choices
    )
    reach = _FARTHEST * max(np.ptp(sample.y), np.abs(residuals).max())
    errors, noises = ((residuals * own).clip(-reach, reach) for own in factors)
    return Validation(errors, noises, _r_squared(errors, sample, n_rows), spare_rows)


def inflations(
    core: Core, posterior: Posterior, sample: Sample, squares: np.ndarray, n_rows: float,
    other_freedom: float, choices: float,
) -> tuple[np.ndarray, np.ndarray, float]:  # fmt: skip
    """The factors that turn residuals into errors and into noises; and the spare rows.

    `squares` are the residuals' weighted ones.
    """
    backend, rows = core.backend, slice(min(_EXACT_ROWS, len(squares)))
    block = core.rounded_engine().block(0, rows.stop)
    block *= backend.asarray(posterior.scale[:, None], core.precision)
    variances = (backend.solve_triangular(posterior.factor, block) ** 2).sum(axis=0)
    leverages = backend.to_host(variances * core.weights[rows]) * core.n_rows / n_rows
    spare_rows = n_rows * (1 - leverages.sum() / sample.weights[rows].sum())
    kept = 1 - np.minimum(leverages / sample.repeats[rows], _MOST_LEVERAGE[core.precision])
    # Choices are tuned to all rows' errors, however few rows the coefficients leave over.
    taken = other_freedom / max(spare_rows, 1) + choices / max(spare_rows, n_rows / 2, 1)
    room = max(1 - taken, _LEAST_ROOM)

    def extended(factors: np.ndarray) -> np.ndarray:
        every = np.full(len(squares), np.average(factors**2, weights=squares[rows] + 1e-300) ** 0.5)
        every[rows] = factors
        return every / room

    return extended(1 / kept), extended(kept**-0.5), max(spare_rows * room, 1)


def deviance_explained(loss: Loss, sample: Sample, left_out: np.ndarray, n_rows: float) -> Quality:
    """`left_out` are the predictors without each row; `n_rows` is over the dispersion."""
    y, weights = sample.y, loss.within(sample.y, sample.weights)[1]
    ours, plain = (
        np.average(loss.slopes(y, f, np).values - loss.least(y), weights=weights)
        for f in (left_out, np.zeros_like(left_out))
    )
    if np.ptp(y) == 0 or plain <= 0:
        return Quality(np.nan, False)
    plain += loss.n_predictors / (2 * n_rows)  # the mean has to be learned too
    return Quality(float(1 - ours / plain), bool((plain - ours) * n_rows < _LITTLE_GAIN))


def by_folds(
    optimistic: Validation, sample: Sample, search: Callable[[Sample], Team]
) -> Validation:
    """`optimistic`, scaled towards the errors of searches that did not see the rows."""
    order, weights = np.argsort(sample.y, kind="stable"), sample.weights
    errors = np.empty(len(order))
    for fold in range(_FOLDS):
        held = order[fold::_FOLDS]
        others = sample.take(np.delete(np.arange(len(order)), held))
        (own,) = search(others).searches
        nodes = own.encoder.nodes(own.encoder.codes(sample.table.take(held)), own.nodes.backend)
        errors[held] = sample.y[held] - nodes.backend.to_host(own.values_at(nodes))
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
