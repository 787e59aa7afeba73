"""The paper's ways to an active set of terms; `Expansion.active_terms` is the third.

Each returns `Terms` for the next fit, so they chain in any order.
"""

import numpy as np

from anova_gpu.approximation.expansion import Expansion
from anova_gpu.boundary.arguments import real_number, whole_number
from anova_gpu.series.terms import Bandwidths, Terms, subset, subsets, with_boxes


def drop_variables(fitted: Expansion, threshold: float) -> Terms:
    """The terms of a fit, without any that contain a variable of low rank.

    Args:
        fitted: From `approximate`.
        threshold: A variable stays if its `ranking` is above it.

    Returns:
        Terms for the next fit, with the same bandwidths.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> f = ag.approximate(X, y, ag.Terms.up_to(10, (6, 3)))
        >>> ag.drop_variables(f, 0.02).variables
        (0, 1, 2, 3, 4)
    """
    kept = set(_important(fitted, threshold))
    return subset(fitted.terms, (term for term in fitted.terms if kept.issuperset(term)))


def expand_terms(fitted: Expansion, threshold: float, order: int, bandwidths: Bandwidths) -> Terms:
    """The terms of a fit, and higher interactions of its variables of high rank.

    Args:
        fitted: From `approximate`.
        threshold: A variable takes part if its `ranking` is above it.
        order: New terms have an order above that of `fitted.terms`, up to this.
        bandwidths: One for all new terms, or one per order, counted from order 1.

    Returns:
        Terms for the next fit.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> f = ag.approximate(X, y, ag.Terms.up_to(10, (6, 3)))
        >>> len(ag.expand_terms(f, 0.02, order=3, bandwidths=2)) - len(f.terms)
        10
    """
    lowest = fitted.terms.order + 1
    orders = range(lowest, min(whole_number("order", order, lowest), fitted.dimension) + 1)
    return with_boxes(fitted.terms, subsets(_important(fitted, threshold), orders, bandwidths))


def _important(fitted: Expansion, threshold: float) -> list[int]:
    if not isinstance(fitted, Expansion):
        raise TypeError(
            f"fitted must be the Expansion from approximate, got {type(fitted).__name__}"
        )
    scores = fitted.ranking().reshape(fitted.dimension, -1).max(axis=1)
    return np.flatnonzero(scores > real_number("threshold", threshold, 0, 1)).tolist()
