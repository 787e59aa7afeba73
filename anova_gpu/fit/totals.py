"""Restores the mean prediction, by passes over all rows."""

from dataclasses import replace
from functools import partial
from operator import add

import numpy as np

from anova_gpu.backends import download
from anova_gpu.bayes.row_blocks import Predictors
from anova_gpu.fit.fringe.growth import States
from anova_gpu.fit.fringe.placing import rows_for_totals
from anova_gpu.fit.fringe.refinement import Refinement
from anova_gpu.partitions.streamed import Block

_MOST_PASSES = 10
_LAST_SHIFT = 0.02  # on the link's scale; the next would be its square, or 0


def balancing_shifts(final: Refinement, states: States) -> np.ndarray:
    """Find the shifts (predictors, 1) with which the predicted totals are the observed ones.

    They are 0 where no link, groups or tempered outliers have moved the mode from those totals.
    """
    core, family, shifts = final.model, final.model.family, np.zeros((len(states), 1))
    # Without a link the mean over groups is exact, and large ones would only pull it aside.
    is_moved = not family.link.adds_up if core.intercepts else core.tempering is not None
    if not (family.link.multiplies or is_moved):
        return shifts
    rows, model = rows_for_totals(final), replace(final.predictors(states), family=family)
    for _ in range(_MOST_PASSES):
        missing, slopes = rows.total(partial(_imbalance, model, shifts), add)
        steps = family.balancing_steps(missing[:, None] / (slopes[:, None] + 1e-300))
        shifts = shifts + steps
        if np.abs(steps).max() * family.unit < _LAST_SHIFT:
            break
    return shifts


def _imbalance(model: Predictors, shifts: np.ndarray, block: Block) -> np.ndarray:
    rows, backend = block.rows, block.rows.backend
    with backend.activate():
        values = model.values(block).astype(float) + backend.asarray(shifts)
        parts = model.family.imbalance(rows.targets.astype(float), values, backend.xp)
        return np.array(download(backend, *((part * rows.weights).sum(axis=1) for part in parts)))
