"""From scanned rows to a sample whose weights sum to its effective size."""

from dataclasses import replace

import numpy as np

from anova_gpu.families.family import Family
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.weighting.copies import count_independent_copies
from anova_gpu.weighting.distinct import DistinctRows, merge_copies, ranks
from anova_gpu.weighting.summed import given_dispersion, is_summed

_LEAST_WEIGHT = 1e-6  # of an independent row; a row with less is left out


def build_sample(scan: Scan, scale: TargetScale, family: Family, seed: int) -> Sample:
    """Merge and weigh the scanned rows, and shuffle them.

    Their order depends neither on that of the table nor on its units.
    """
    rows = merge_copies(scan, np.flatnonzero((scale.low <= scan.y) & (scan.y <= scale.high)), scale)
    weights, dispersion = rows.weights * rows.exposures, None

    if not is_summed(rows, family):
        repeats = count_independent_copies(rows, family)
        size = _kish_size(rows, repeats)
    elif given := given_dispersion(rows, family):
        size, dispersion = given
        repeats = np.maximum(weights * size / weights.sum(), 1)
    else:
        size, repeats = len(rows), np.ones(len(rows))

    unit = size / weights.sum()
    sample = Sample(
        table=rows.table,
        y=rows.y,
        weights=weights * unit,
        repeats=repeats,
        exposures=rows.exposures,
        numbers=np.arange(len(rows)),
        weight_unit=unit / rows.weight_scale,
        total_size=float(scan.total_weight * unit / rows.weight_scale),
        dispersion=dispersion,
        groups=rows.groups,
        offsets=None if rows.offsets is None else rows.offsets / family.unit,
    )
    kept = np.flatnonzero(sample.weights >= _LEAST_WEIGHT)
    levels = (
        rows.levels if len(kept) == len(rows) else [ranks(column[kept]) for column in rows.levels]
    )
    keys = [np.full(1, seed), *levels, *(ranks(part[kept]) for part in (rows.y, *rows.known_parts))]
    order = kept[np.argsort(row_hashes(keys), kind="stable")]
    return replace(sample.take(order), numbers=np.arange(len(order)))


def _kish_size(rows: DistinctRows, repeats: np.ndarray) -> float:
    """Compute (sum w)^2 / sum w^2 over independent observations with the weights w (Kish, 1965).

    Exposures play no part: a longer one makes its row more precise, and no other row less so.
    """
    squares = np.maximum(rows.squared_weights * rows.counts, rows.weights**2) / repeats
    return float(rows.weights.sum() ** 2 / squares.sum())
