"""Sensitivity measures, from the variances of the terms. Host side and small.

Arrays of variances or shares have one row per term, and a column per output if there are several.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from anova_gpu.series.terms import Term, Terms, term_starts

_ROUNDING = 32  # coefficients below this many float64 roundings of the constant count as zero


def term_variances(coefficients: np.ndarray, terms: Terms) -> np.ndarray:
    """By Parseval, the sum of a term's squared coefficients."""
    squares = np.abs(coefficients).astype(float) ** 2
    if not terms:
        return squares[:0]
    variances = np.add.reduceat(squares, term_starts(terms))
    noise = squares[0] * (_ROUNDING * np.finfo(float).eps) ** 2
    return variances * (variances.sum(axis=0) > noise)


def is_rounding(first: Any, second: Any, epsilon: float) -> Any:
    """Whether two values differ only in the last quarter of their digits."""
    return abs(first - second) <= epsilon**0.75 * abs(first)


def normalised(values: np.ndarray) -> np.ndarray:
    """Shares that sum to 1, or zeros if there is nothing to share."""
    total = values.sum(axis=0)
    return values / np.where(total > 0, total, 1)


def attribute_ranking(shares: np.ndarray, terms: Iterable[Term], dimension: int) -> np.ndarray:
    """The paper's r(i): a variable gets the mean share of its terms of each order."""
    counts = Counter((variable, len(term)) for term in terms for variable in term)
    return normalised(_credit(shares, terms, dimension, lambda v, order: 1 / counts[v, order]))


def total_indices(shares: np.ndarray, terms: Iterable[Term], dimension: int) -> np.ndarray:
    return _credit(shares, terms, dimension, lambda variable, order: 1)


def shapley_effects(shares: np.ndarray, terms: Iterable[Term], dimension: int) -> np.ndarray:
    return _credit(shares, terms, dimension, lambda variable, order: 1 / order)


def superposition_dimension(shares: np.ndarray, terms: Terms, share: float) -> int:
    orders = np.array([len(term) for term in terms])
    for order in range(terms.order):
        if np.all(shares[orders > order].sum(axis=0) <= 1 - share + 1e-12):
            return order
    return terms.order


def _credit(
    shares: np.ndarray, terms: Iterable[Term], dimension: int, part: Callable[[int, int], float]
) -> np.ndarray:
    credit = np.zeros((dimension, *shares.shape[1:]))
    for term, share in zip(terms, shares, strict=True):
        for variable in term:
            credit[variable] += part(variable, len(term)) * share
    return credit


def weighted_quantiles(weights: np.ndarray, count: int) -> np.ndarray:
    """Indices that stand for equal parts of the weight."""
    chances = (np.arange(count) + 0.5) / count
    return np.searchsorted(np.cumsum(weights)[:-1], chances * weights.sum())
