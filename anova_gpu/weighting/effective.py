"""From scanned rows to a sample whose weights sum to its effective size."""

import numpy as np

from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Scan
from anova_gpu.features.target import TargetScale
from anova_gpu.losses.families import Loss
from anova_gpu.weighting.copies import independent_copies
from anova_gpu.weighting.distinct import DistinctRows, distinct_rows
from anova_gpu.weighting.summed import given_dispersion, is_summed

_LEAST_WEIGHT = 1e-6  # of an independent row; a row with less is left out


def first_rows(
    scan: Scan, n_rows: int, scale: TargetScale, loss: Loss, per_class: int = 0
) -> Sample:
    """Later rows are added to any class that has fewer than `per_class`."""
    chosen = np.flatnonzero((scale.low <= scan.y[:n_rows]) & (scan.y[:n_rows] <= scale.high))
    for number in np.unique(scan.y) if per_class else ():
        chosen = np.union1d(chosen, np.flatnonzero(scan.y == number)[:per_class])
    rows = distinct_rows(scan, chosen, scale)
    weights, dispersion = rows.weights * rows.exposures, None

    if not is_summed(rows, loss):
        repeats = independent_copies(rows, loss)
        size = _kish_size(rows, repeats)
    elif given := given_dispersion(rows, loss):
        size, dispersion = given
        repeats = np.maximum(weights * size / weights.sum(), 1)
    else:
        size, repeats = len(rows), np.ones(len(rows))

    unit = size / weights.sum()
    sample = Sample(
        rows.table,
        rows.y,
        weights * unit,
        repeats,
        rows.exposures,
        unit / rows.weight_scale,
        dispersion,
    )
    return sample.take(np.flatnonzero(sample.weights >= _LEAST_WEIGHT))


def _kish_size(rows: DistinctRows, repeats: np.ndarray) -> float:
    """(sum w)^2 / sum w^2 over the independent observations (Kish, Survey Sampling, 1965).

    Exposures play no part: a longer one makes its row more precise, and no other row less so.
    """
    squares = np.maximum(rows.squared_weights * rows.counts, rows.weights**2) / repeats
    return float(rows.weights.sum() ** 2 / squares.sum())
