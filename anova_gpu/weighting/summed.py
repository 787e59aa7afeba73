"""Tables with one row for each cell, which holds the mean or the total of many observations.

With few cells beyond its main effects, such a table cannot show its own noise. The model of `pilot`
then gives the dispersion, which for whole counts is drawn towards Poisson's 1.
"""

import numpy as np

from anova_gpu.families.family import Family
from anova_gpu.features.columns import CATEGORY
from anova_gpu.weighting.copies import LEAST_OCCUPANCY, PRIOR_DF, occupancy, repeats_by_chance
from anova_gpu.weighting.distinct import RELATIVE, DistinctRows, are_whole
from anova_gpu.weighting.pilot import pilot_dispersion

_LEAST_COUNT = 5  # in the mean cell, for a dispersion to be given
_FEW_DF = 30  # beside the main effects; with more, the search can learn the dispersion
_USUAL_COUNT = 100  # of a cell, assumed where only exposures or relative weights are known
# A count of events may miss a whole number by this share, up to this much, as weights are rounded.
_MISSED_SHARE, _MOST_MISSED = 0.02, 0.2
_LEAST_DISPERSION = 1e-3  # that is far below any real one, and well above rounding


def is_summed(rows: DistinctRows, family: Family) -> bool:
    """Whether the columns are coarse, no cell comes twice, and weights can tell precision."""
    if rows.n_cells < len(rows) or len(rows) < 2:
        return False
    if np.median(rows.counts) < family.least_summed_count:
        return False
    if len(rows.table.columns) == 1:
        return rows.table.columns[0].kind == CATEGORY or len(rows) <= _FEW_DF
    if np.median(occupancy(rows.levels)) < LEAST_OCCUPANCY:
        return False
    are_copies = rows.counts.max() > 1 and are_whole(rows.y_given) and repeats_by_chance(rows).all()
    return not are_copies


def given_dispersion(rows: DistinctRows, family: Family) -> tuple[float, float] | None:
    """For a table with too few cells to learn its dispersion, derive that from the counts.

    Gives the number of observations that the table sums up, and the dispersion of one of them.
    """
    is_label = [column.kind == CATEGORY for column in rows.table.columns]
    widths = [
        levels.max() if label else 1 for levels, label in zip(rows.levels, is_label, strict=True)
    ]
    if len(rows) - 1 - sum(widths) >= _FEW_DF:
        return None
    weights = rows.weights * rows.exposures
    totals = rows.y_given * weights * (1 if rows.weight_type == RELATIVE else rows.weight_scale)
    has_events = family.counts_events and _look_like_events(totals)
    if has_events:
        size = totals.sum()
    elif rows.counts.max() > 1:
        size = rows.counts.sum()
    else:
        size = len(rows) * (_USUAL_COUNT if np.ptp(weights) else 1)
    if size < _LEAST_COUNT * len(rows) and not has_events:
        return None
    # The target is scaled so that one event has the dispersion 1; for others that is a guess.
    pilot = pilot_dispersion(rows, weights * size / weights.sum(), family)
    if not has_events:
        # With no cell to spare, the means are taken as they are, as a GLM would.
        estimate = pilot.shrink(1.0, prior_df=1) if pilot.residual_df else 0.0
        dispersion = max(estimate, _LEAST_DISPERSION)
    else:  # what pairs may explain is no sign against Poisson's law
        dispersion = max(pilot.shrink(1.0, PRIOR_DF), 1.0) if pilot.allows_pairs else 1.0
    spread_over = max(len(rows) / size, 1)  # there may be fewer events than cells
    return size * spread_over, dispersion * spread_over


def _look_like_events(totals: np.ndarray) -> bool:
    misses = np.abs(totals - np.round(totals))
    return bool(np.all(misses <= np.minimum(_MISSED_SHARE * totals, _MOST_MISSED)))
