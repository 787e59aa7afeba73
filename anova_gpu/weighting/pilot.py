"""The dispersion between cells, about a plain generalised linear model.

With G the sum of a cell's weighted scores, and H that of its weighted information, Pearson's
estimate is sum(G^2 / H) over the residual degrees of freedom (McCullagh and Nelder, Generalized
Linear Models, 1989). The model has main effects, and then also pairs.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.families.family import Family
from anova_gpu.features.columns import CATEGORY
from anova_gpu.weighting.distinct import DistinctRows, ranks

_MOST_CELLS = 500  # enough for one number, and a fit to them takes a tenth of a second
_MAIN_WAVES, _PAIR_WAVES = 64, 3  # of a number
_MOST_PAIR_SHARE = 0.75  # parameters for each cell with a rarer outcome; more could fit any noise
_CLEAR_RATIO = 2  # by which pairs must lower the dispersion, or they only cost degrees of freedom
_NEWTON_STEPS, _NEWTON_REACH = 12, 2.0  # short steps need no line search
_RIDGE = 1e-10  # of the information, which keeps separated classes solvable


class Dispersion(NamedTuple):
    """The scatter about the pilot model, at the weight 1."""

    between: float  # cells; 0 if the model leaves no degree of freedom
    within: float  # of single rows
    residual_df: int
    allows_pairs: bool = False  # otherwise interactions may have passed for dispersion

    def shrink(self, expected: float, prior_df: float) -> float:
        """Draw `between` to what is expected, unless it has many more than `prior_df`."""
        trust = self.residual_df**2 / (self.residual_df**2 + prior_df**2)
        return expected * (max(self.between, 1e-300) / expected) ** trust


def pilot_dispersion(rows: DistinctRows, weights: np.ndarray, family: Family) -> Dispersion:
    family, y, chosen = family.with_one_predictor(rows.y)
    chosen = _some_cells(rows, chosen)
    _, one_each, cells = np.unique(rows.cells[chosen], return_index=True, return_inverse=True)
    targets = np.array([y] if rows.offsets is None else [y, rows.offsets / family.unit])[:, chosen]

    def fit_blocks(blocks: list[np.ndarray]) -> Dispersion:
        design = np.column_stack([np.ones(len(one_each)), *blocks])
        return _dispersion(linalg.orth(design), cells, targets, weights[chosen], family)

    axes = [
        (ranks(levels[chosen[one_each]]), column.kind == CATEGORY)
        for levels, column in zip(rows.levels, rows.table.columns, strict=True)
    ]
    n_waves = int(np.clip(len(one_each) // (2 * len(axes)), 1, _MAIN_WAVES))
    mains = [_contrasts(levels, n_waves, is_label=is_label) for levels, is_label in axes]
    additive = fit_blocks(mains)

    factors = [_contrasts(levels, _PAIR_WAVES, is_label=is_label) for levels, is_label in axes]
    widths = np.array([factor.shape[1] for factor in factors])
    n_parameters = (widths.sum() ** 2 - widths @ widths) / 2 + len(one_each) - additive.residual_df
    outcomes = ranks(y[chosen])
    n_telling = len(np.unique(cells[outcomes != np.bincount(outcomes).argmax()]))
    if n_parameters > _MOST_PAIR_SHARE * n_telling:
        return additive
    products = (a[:, :, None] * b[:, None] for a, b in itertools.combinations(factors, 2))
    paired = fit_blocks([*mains, *(product.reshape(len(one_each), -1) for product in products)])
    best = paired if _CLEAR_RATIO * paired.between < additive.between else additive
    return best._replace(allows_pairs=True)


def _some_cells(rows: DistinctRows, chosen: np.ndarray) -> np.ndarray:
    """Choose the cells with the first values of the finest column, so that these still recur."""
    finest = max(rows.levels, key=np.max)
    ordered = chosen[np.lexsort([rows.cells[chosen], finest[chosen]])]
    n_earlier_cells = np.cumsum(np.diff(rows.cells[ordered], prepend=rows.cells[ordered[0]]) != 0)
    return ordered[n_earlier_cells < _MOST_CELLS]


def _contrasts(levels: np.ndarray, most_waves: int, *, is_label: bool) -> np.ndarray:
    """Build (cells, contrasts): all of a label's, and the smoothest of a number's."""
    n_levels = int(levels.max()) + 1
    count = n_levels - 1 if is_label else min(n_levels - 1, most_waves)
    return np.cos(np.outer((levels + 0.5) * math.pi / n_levels, np.arange(1, count + 1)))


def _dispersion(
    design: np.ndarray, cells: np.ndarray, targets: np.ndarray, weights: np.ndarray, family: Family
) -> Dispersion:
    n_cells, rank = design.shape
    if rank == n_cells:
        return Dispersion(0.0, 1.0, 0)
    predictor = np.zeros(n_cells)
    for _ in range(2 if family.is_quadratic else _NEWTON_STEPS):
        _, (row_scores,), (row_information,) = family.at_targets(
            targets, predictor[None, cells], np
        )
        scores = np.bincount(cells, weights * row_scores)
        information = np.bincount(cells, weights * row_information)
        information += _RIDGE * information.mean()
        step = linalg.solve(design.T * information @ design, design.T @ scores, assume_a="pos")
        change = design @ step
        reach = math.inf if family.is_quadratic else _NEWTON_REACH / family.unit
        predictor += change / max(1, np.abs(change).max() / reach)
    between = np.sum(scores**2 / information) / (n_cells - rank)
    within = weights @ row_scores**2 / information.sum() if family.has_dispersion else 1.0
    return Dispersion(float(between), float(within), n_cells - rank)
