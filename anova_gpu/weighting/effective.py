"""From scanned rows to a sample whose weights sum to its effective size."""

from dataclasses import replace

import numpy as np

from anova_gpu.families.family import Family
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.weighting.copies import count_independent_copies, count_outstanding
from anova_gpu.weighting.distinct import AUTO, COUNTS, RELATIVE, DistinctRows, merge_copies, ranks
from anova_gpu.weighting.summed import given_dispersion, is_summed

_LEAST_WEIGHT = 1e-6  # of an independent row; a row with less is left out
_CLEAR_GAIN = 2  # in effective rows


def build_sample(
    scan: Scan, scale: TargetScale, family: Family, weight_type: str, seed: int
) -> Sample:
    """Merge and weigh the scanned rows, and shuffle them.

    Their order depends neither on that of the table nor on its units.
    """
    tame = np.flatnonzero((scale.low <= scan.y) & (scan.y <= scale.high))
    rows = merge_copies(scan, tame, scale, weight_type)
    sample = _weigh(scan, rows, family)
    if weight_type == AUTO and rows.has_fractions:
        # Unless counts would say far more, the unit of such weights should play no part.
        as_relative = merge_copies(scan, tame, scale, RELATIVE)
        relative = _weigh(scan, as_relative, family)
        if sample.total_size < _CLEAR_GAIN * relative.total_size:
            rows, sample = as_relative, relative
    return _shuffle(sample, rows, seed)


def _weigh(scan: Scan, rows: DistinctRows, family: Family) -> Sample:
    observed, size, dispersion = _count_observations(rows, family)
    is_counted = size is None  # and not a table of sums
    repeats = np.maximum(observed, count_outstanding(rows, family)) if is_counted else observed

    # Of a row's independent observations, the sample holds some share; each stands for 1 / chance.
    held = np.maximum(rows.draw.drawn_shares, 1 / repeats)
    chances = rows.draw.chances(repeats)
    emphasis = np.where(rows.draw.is_rare, 1 / chances, 1)
    times = 1 / (chances * emphasis)
    summed_squares = np.maximum(rows.squared_weights * rows.counts, rows.weights**2)
    if size is None:
        squares = summed_squares / repeats
        size = _kish_size(rows.weights * held, squares * held, 1 / chances, 1)
        total_size = _kish_size(rows.weights * held, squares * held, 1, times)
    else:
        total_size = size * np.mean(times)

    stakes = rows.weights * rows.exposures * held
    weights = stakes / chances
    unit = total_size / np.sum(weights / emphasis)
    # Passes go over the merged rows if those are all, and else over the table's.
    passed_squares = rows.weights**2 if scan.is_whole else rows.row_squares
    copies = (summed_squares / observed) @ (held * times) / (passed_squares @ (held * times))
    sample = Sample(
        table=rows.table,
        y=rows.y,
        weights=weights * (size / weights.sum()),
        repeats=np.maximum(repeats * held, 1),
        exposures=rows.exposures,
        numbers=np.arange(len(rows)),
        emphasis=emphasis,
        stakes=stakes * unit,
        weight_unit=unit / rows.weight_scale,
        total_size=float(scan.total_weight * unit / rows.weight_scale),
        copies=float(copies),
        dispersion=dispersion,
        groups=rows.groups,
        grouping=scan.grouping,
        offsets=None if rows.offsets is None else rows.offsets / family.unit,
        weight_type=_reading(rows, observed if is_counted else rows.counts)
        if rows.has_weights
        else None,
    )
    if scan.grouping is not None and not scan.is_whole:
        sample = sample.with_group_stakes(scan.grouping.weights * sample.weight_unit)
    return sample


def _count_observations(
    rows: DistinctRows, family: Family
) -> tuple[np.ndarray, float | None, float | None]:
    """Count each row's independent observations.

    For a table of sums, also give its effective size, and any dispersion that it cannot learn.
    """
    if not is_summed(rows, family):
        return count_independent_copies(rows, family), None, None
    if not (given := given_dispersion(rows, family)):
        return np.ones(len(rows)), len(rows), None
    weights = rows.weights * rows.exposures
    return np.maximum(weights * given[0] / weights.sum(), 1), *given


def _reading(rows: DistinctRows, observed: np.ndarray) -> str:
    """Say how the weights were read: as counts, if most of what they claim was believed."""
    n_copies = rows.draw.n_copies
    claimed, believed = np.sum(rows.counts - n_copies), np.maximum(observed - n_copies, 0).sum()
    if rows.weight_type == AUTO:
        return COUNTS if 0 < claimed < 2 * believed else RELATIVE
    return rows.weight_type


def _kish_size(
    weights: np.ndarray, squares: np.ndarray, factors: np.ndarray | int, times: np.ndarray | int
) -> float:
    """Compute (sum w)^2 / sum w^2 over independent observations with the weights w (Kish, 1965).

    Each row gives sums over its own, which are scaled by its factor and counted so many times.
    Exposures play no part: a longer one makes its row more precise, and no other row less so.
    """
    return float(np.sum(times * factors * weights) ** 2 / np.sum(times * factors**2 * squares))


def _shuffle(sample: Sample, rows: DistinctRows, seed: int) -> Sample:
    """Order the rows by hashes of their ranks, and drop those with next to no weight."""
    kept = np.flatnonzero(sample.weights >= _LEAST_WEIGHT)
    levels = (
        rows.levels if len(kept) == len(rows) else [ranks(column[kept]) for column in rows.levels]
    )
    keys = [np.full(1, seed), *levels, *(ranks(part[kept]) for part in (rows.y, *rows.known_parts))]
    order = kept[np.argsort(row_hashes(keys), kind="stable")]
    return replace(sample.take(order), numbers=np.arange(len(order)))
