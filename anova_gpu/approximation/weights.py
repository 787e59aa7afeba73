"""Ready-made weights for the coefficients and for the rows."""

import math

import numpy as np

from anova_gpu.backends import Array, home_of
from anova_gpu.boundary.arguments import real_number
from anova_gpu.boundary.user_types import (
    ArrayInput,
)
from anova_gpu.series.bases import Basis, per_variable
from anova_gpu.series.frequencies import check_frequencies, term_frequencies
from anova_gpu.series.terms import MAX_COEFFICIENTS, Terms, check_terms
from anova_gpu.transform.arrays import node_matrix
from anova_gpu.transform.nodes import place_nodes


def sobolev_weights(terms: Terms, smoothness: float = 1.0, basis: Basis = "cos") -> np.ndarray:
    """A `penalty` of dominating mixed smoothness: the product of (1 + |k|)^(2 smoothness).

    The product runs over the frequencies k of a coefficient's axes; the constant gets 1.

    Args:
        terms: The terms and their bandwidths.
        smoothness: From 0 to 10.
        basis: As for `approximate`.

    Returns:
        (terms.size,).

    Examples:
        >>> ag.sobolev_weights(ag.Terms({(0,): 4})).tolist()
        [1.0, 4.0, 9.0, 16.0]
    """
    power = 2 * real_number("smoothness", smoothness, 0, 10)
    check_terms(terms, MAX_COEFFICIENTS if isinstance(basis, str) else len(basis))
    dimension = max(terms.variables, default=0) + 1 if isinstance(basis, str) else len(basis)
    bases = per_variable(basis, dimension)
    check_frequencies(terms, bases)
    weights = np.ones(terms.size)
    for term in terms:
        factors = 1.0 + abs(term_frequencies(terms, term, bases))
        weights[terms.slice(term)] = factors.prod(axis=1) ** power
    return weights


def chebyshev_weights(X: ArrayInput, basis: Basis = "cheb") -> Array:
    """A `sample_weight` that makes uniform nodes stand for the Chebyshev measure.

    It is the product of the densities 1 / (pi sqrt(x (1 - x))) of the "cheb" variables. Within
    1 / (4 rows) of an end the density is held at its mean over one row's share of the interval,
    so that a node at 0 or 1 gets a finite weight.

    Args:
        X: Nodes in [0, 1], (rows, variables).
        basis: As for `approximate`.

    Returns:
        (rows,), on the device of `X`.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> weights = ag.chebyshev_weights(X)
        >>> f = ag.approximate(X, y, ag.Terms.up_to(10, 4), "cheb", sample_weight=weights)
    """
    matrix, home = node_matrix(X), home_of(X)
    bases = place_nodes(matrix, basis, home.name).bases
    margin = 0.25 / len(matrix)
    with home.activate():
        weights = home.xp.ones(len(matrix))
        for variable in (v for v, name in enumerate(bases) if name == "cheb"):
            x = home.xp.clip(matrix[:, variable].astype(float), margin, 1 - margin)
            weights /= math.pi * home.xp.sqrt(x * (1 - x))
    return weights
