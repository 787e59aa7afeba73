"""Draws of a model's predictions that are joint over the rows.

The coefficients and the doubts beyond a column's range are drawn from the seed alone, so all rows
of all batches share them. Only the noise is drawn for each row.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.model.centring import factors
from anova_gpu.model.evaluation import evaluate_once
from anova_gpu.model.predictor import Predictor
from anova_gpu.transform.nodes import Nodes

_DRAWN_VALUES = 2**23  # of coefficients at a time


def posterior_changes(predictor: Predictor, nodes: Nodes, count: int, seed: list[int]) -> Array:
    """Draw (draws, nodes): by how much the true function may differ from the fitted one."""
    terms = predictor.function.terms
    parts = (evaluate_once(terms, some, nodes) for some in _changes(predictor, count, seed))
    return nodes.backend.xp.concatenate(list(parts))


def _changes(predictor: Predictor, count: int, seed: list[int]) -> Iterator[np.ndarray]:
    """Yield (some draws, coefficients)."""
    uncertainty, size = predictor.uncertainty, predictor.function.terms.size
    rng, step = np.random.default_rng(seed), _DRAWN_VALUES // size + 1
    # The constant's spread holds the doubt of the overall mean, so the fringe must not add to it.
    means = _basis_means(predictor)
    means[uncertainty.columns] = 0
    for start in range(0, count, step):
        changes = uncertainty.draw_changes(size, min(step, count - start), rng).T
        changes[:, 0] -= changes @ means
        yield changes * uncertainty.caution


def _basis_means(predictor: Predictor) -> np.ndarray:
    """Give each basis function's mean over the training columns."""
    means = [np.ones(1)]
    for term, widths in predictor.function.terms.items():
        counts = {variable: width - 1 for variable, width in zip(term, widths, strict=True)}
        of_factors = [
            predictor.means.corner(factor, [counts[variable] for variable in factor])
            for factor in factors(term, predictor.encoder.variables)
        ]
        means.append(reduce(np.multiply.outer, of_factors).ravel())
    return np.concatenate(means)
