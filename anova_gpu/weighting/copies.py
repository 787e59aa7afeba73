"""Which copies of a row are independent observations, and which only repeat one.

Unless the user vouches for them, counts may be inflated, by survey weights or by oversampling. They
are scaled down if they share a divisor, if a class that most cells lack has no small count, or if
both the cells' sizes and their outcomes scatter at least twice as much as such counts allow, about
the model of `pilot`.
"""

import numpy as np

from anova_gpu.families.family import Family
from anova_gpu.weighting.distinct import COUNTS, DistinctRows, ranks
from anova_gpu.weighting.pilot import pilot_dispersion

LEAST_OCCUPANCY = 0.05  # from here on, a sample of some size is sure to hold chance repeats
PRIOR_DF = 5  # with fewer residual degrees of freedom, counts are taken nearly at face value
_TELLING_ROWS = 12  # the counts of so many share no divisor by chance
_CLEAR_INFLATION = 2  # less may be the pilot's own lack of fit
_EXACT_FIT = 0.01  # of the target's variance; less scatter within cells is no yardstick
_LIGHT_SHARE, _HEAVY_SHARE = 0.1, 0.99  # quantiles of the rows' weights
_OUTSTANDING = 5  # times a heavy row of its class


def count_independent_copies(rows: DistinctRows, family: Family) -> np.ndarray:
    """Count the independent observations that each row stands for."""
    counts = rows.counts
    if rows.weight_type == COUNTS:
        return np.where(repeats_by_chance(rows), counts, 1)
    if len(rows) >= _TELLING_ROWS:  # a table that is pasted twice says no more
        counts = counts / np.gcd.reduce(counts.astype(np.int64))
    believed = np.ones(len(rows))
    if counts.max() > 1:
        counts = np.where(repeats_by_chance(rows), counts, 1)
        if family.has_classes:
            counts = _undo_oversampling(rows, counts)
        # A cell's other outcomes may lie outside the sample, so only drawn copies scatter fairly.
        drawn = np.maximum(counts * rows.draw.drawn_shares, 1)
        believed = _deflate(rows, drawn, family) * counts / drawn
    return believed


def repeats_by_chance(rows: DistinctRows) -> np.ndarray:
    """Whether each row is so coarse that independent observations would coincide in it.

    That shows in its occupancy, or in other outcomes in its cell or in most rows' cells. If it
    holds for most copies, the table is one of counts, and it holds for all.
    """
    outcomes = ranks(rows.y)
    in_sample = occupancy([*rows.levels, outcomes, *map(ranks, rows.known_parts)])
    is_coarse = in_sample * np.mean(1 / rows.draw.chances(1)) >= LEAST_OCCUPANCY
    shares_cell = _others_alike(rows.cells) > 0
    is_coarse |= (shares_cell | (shares_cell.mean() > 0.5)) & (_others_alike(outcomes) > 0)
    extra = rows.counts - 1
    return is_coarse | (extra[is_coarse].sum() > extra.sum() / 2)


def occupancy(columns: list[np.ndarray]) -> np.ndarray:
    """Count the other rows that would equal each row, if the columns were shuffled."""
    n_others = max(len(columns[0]) - 1, 1)
    expected = np.full(len(columns[0]), float(n_others))
    for levels in columns:
        expected *= _others_alike(levels) / n_others
    return expected


def _others_alike(levels: np.ndarray) -> np.ndarray:
    return np.bincount(levels)[levels] - 1


def _undo_oversampling(rows: DistinctRows, counts: np.ndarray) -> np.ndarray:
    """Scale down the counts of a class that most cells lack, unless some of them are small."""
    cell_counts, result = np.bincount(rows.cells, counts), counts.copy()
    for number in np.unique(rows.y):
        in_class = rows.y == number
        if 2 * in_class.sum() < rows.n_cells:
            elsewhere = np.delete(cell_counts, rows.cells[in_class])
            factor = counts[in_class].min() / np.quantile(elsewhere, _LIGHT_SHARE)
            result[in_class] /= max(factor, 1)
    return result


def _deflate(rows: DistinctRows, counts: np.ndarray, family: Family) -> np.ndarray:
    """Scale down counts that scatter too much: k times, if they are k times too large."""
    sizes = np.sort(counts)
    lighter = np.cumsum(sizes**2)
    heavier = sizes.sum() - np.cumsum(sizes)
    # The design effect if each size in turn were that of one observation.
    design_effects = (lighter + sizes * heavier) / sizes.sum()
    inflation = design_effects[-1]
    for bound in (_scatter_of_counts, _scatter_of_outcomes):
        if inflation >= _CLEAR_INFLATION:
            inflation = min(inflation, bound(rows, counts, family))
    if inflation < _CLEAR_INFLATION:
        return counts
    if _CLEAR_INFLATION * inflation > design_effects[-1]:  # plain relative weights explain it
        return np.ones(len(counts))
    one_observation = np.interp(inflation, [0, *design_effects], [0, *sizes])
    return np.maximum(counts / one_observation, 1)


def _scatter_of_counts(rows: DistinctRows, counts: np.ndarray, _: Family) -> float:
    """Compute the deviance of independent columns, over its degrees of freedom."""
    total = counts.sum()
    log_ratios = np.log(np.bincount(rows.cells, counts)[rows.cells] / total)
    for levels in rows.levels:
        log_ratios -= np.log(np.bincount(levels, counts)[levels] / total)
    df = rows.n_cells - 1 - sum(levels.max() for levels in rows.levels)
    return float(2 * counts @ log_ratios / df) if df > 0 else np.inf


def _scatter_of_outcomes(rows: DistinctRows, counts: np.ndarray, family: Family) -> float:
    pilot = pilot_dispersion(rows, counts, family)
    within = max(pilot.within, _EXACT_FIT)
    inflation = pilot.shrink(within, PRIOR_DF) / within
    if pilot.allows_pairs or np.mean(np.bincount(rows.cells) > 1) < 0.5:
        return inflation
    # Here the scatter may be an interaction, but light rows show that counts are not inflated.
    return min(inflation, float(np.quantile(counts, _LIGHT_SHARE)))


def count_outstanding(rows: DistinctRows, family: Family) -> np.ndarray:
    """Count a few very heavy rows as common cases, so that they do not silence all others."""
    classes = rows.y if family.has_classes else np.zeros(len(rows))
    repeats = np.ones(len(rows))
    for number in np.unique(classes):
        weights = rows.weights[classes == number]
        heavy = np.quantile(weights, _HEAVY_SHARE, method="lower")
        repeats[classes == number] = weights / (_OUTSTANDING * heavy + 1e-300)
    return repeats
