"""The variances of a series' terms, where the columns are independent.

A term is a sum of products of one factor for each column. So its variance is the quadratic form
c^T (C_1 x ... x C_k) c, in the covariances C_j of each column's own basis functions. Those take
only integrals in one dimension, for which the midpoint rule is far more accurate than any rule in
several.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.bayes.core import columns_in
from anova_gpu.features.encoder import Variable, columns_of
from anova_gpu.model.centring import Series, Tensors, centre_factors, factor_terms, factors
from anova_gpu.model.importances import Variances, basis_means, term_variances
from anova_gpu.series.terms import Term, Terms, unchecked_terms
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes

_MOST_FUNCTIONS = 512  # of a factor, whose covariances cost their square
LEAST_POINTS = 2**11


class _Covariances(NamedTuple):
    """The covariances of the basis functions of one column's factors."""

    terms: Terms
    matrix: np.ndarray

    def places(self, factor: Term, shape: Sequence[int]) -> np.ndarray:
        corner = np.indices(shape).reshape(len(shape), -1).T
        return columns_in(self.terms, {factor: corner})[1:]


class _Part(NamedTuple):
    """The coefficients that a term of columns has for some of their variables."""

    places: list[np.ndarray]  # in each column's covariances
    tensor: np.ndarray  # an axis for each column, and a last one for the batch


def independent_variances(batch: Series, variables: Sequence[Variable], points: Nodes) -> Variances:
    """Integrate each term's variance over the `points`.

    Each of their columns must be an even rule for its law, and the first few a fair sample of the
    joint one. Terms with very many functions of a column are averaged over them.
    """
    means = basis_means(batch.terms, variables, points, _even(points))
    tensors = centre_factors(batch, means, variables)
    wide = {
        columns_of(term, variables)
        for term, tensor in tensors.items()
        if max(map(math.prod, _factor_shapes(term, tensor, variables).values())) > _MOST_FUNCTIONS
    }
    narrow = {u: tensor for u, tensor in tensors.items() if columns_of(u, variables) not in wide}
    variances = _average(batch, means, variables, points) if wide else {}
    return variances | _integrate(narrow, variables, points)


def _factor_shapes(
    term: Term, tensor: np.ndarray, variables: Sequence[Variable]
) -> dict[Term, list[int]]:
    extents = dict(zip(term, tensor.shape, strict=False))
    return {factor: [extents[v] for v in factor] for factor in factors(term, variables)}


def _integrate(tensors: Tensors, variables: Sequence[Variable], points: Nodes) -> Variances:
    terms = unchecked_terms(
        {u: tuple(n + 1 for n in tensor.shape[:-1]) for u, tensor in tensors.items()}
    )
    by_column: dict[int, dict[Term, tuple[int, ...]]] = defaultdict(dict)
    for factor, widths in factor_terms(terms, variables).items():
        by_column[variables[factor[0]].column][factor] = widths
    covariances = {
        c: _covariances(unchecked_terms(widths), points) for c, widths in by_column.items()
    }

    parts: dict[Term, list[_Part]] = defaultdict(list)
    for term, tensor in tensors.items():
        columns, shapes = columns_of(term, variables), _factor_shapes(term, tensor, variables)
        places = [
            covariances[column].places(factor, shape)
            for column, (factor, shape) in zip(columns, shapes.items(), strict=True)
        ]
        parts[columns].append(_Part(places, tensor.reshape(*map(len, places), -1)))
    return {
        columns: _quadratic_form([covariances[column].matrix for column in columns], of_columns)
        for columns, of_columns in parts.items()
    }


def _covariances(terms: Terms, points: Nodes) -> _Covariances:
    gram = DirectEngine(points, terms).gram(None) / len(points)
    return _Covariances(terms, gram - np.outer(gram[0], gram[0]))  # the first function is 1


def _quadratic_form(matrices: Sequence[np.ndarray], parts: Sequence[_Part]) -> np.ndarray:
    total = np.zeros(parts[0].tensor.shape[-1])
    for places, tensor in parts:
        for other_places, other in parts:
            product = other
            for axis, matrix in enumerate(matrices):
                block = matrix[np.ix_(places[axis], other_places[axis])]
                product = _times_along(axis, block, product)
            total += (tensor * product).reshape(-1, len(total)).sum(axis=0)
    return total.clip(0)


def _times_along(axis: int, matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Multiply along one axis. `np.tensordot` would start BLAS threads beside the backend's."""
    slices = np.moveaxis(tensor, axis, 0)
    product = CPU.products(matrix, slices.reshape(len(slices), -1).T)
    return np.moveaxis(product.reshape(len(matrix), *slices.shape[1:]), 0, axis)


def _average(
    batch: Series, means: Series, variables: Sequence[Variable], points: Nodes
) -> Variances:
    """Average the first series over all points, and the others' differences from it over a few."""
    first, few = (
        Series(batch.terms, batch.coefficients[:, :1]),
        points.take(np.arange(LEAST_POINTS)),
    )
    fine, _ = term_variances(first, means, variables, points, _even(points))
    rough, _ = term_variances(batch, means, variables, few, _even(few))
    return {columns: fine[columns] + variance - variance[0] for columns, variance in rough.items()}


def _even(points: Nodes) -> np.ndarray:
    return np.full(len(points), 1 / len(points))
