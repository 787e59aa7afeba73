"""Centres the terms under the columns' own distributions.

A basis function of several columns is a product of one factor per column. Writing each factor as
its mean plus a centred rest, and multiplying out, moves everything that a term shares with its
sub-terms down to them. The result is the functional ANOVA decomposition for independent columns
with the training marginals; it is exact, and works on the coefficients alone.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from anova_gpu.features.encoder import Variable, columns_of
from anova_gpu.series.terms import Term, Terms, unchecked_terms

Tensors = dict[Term, np.ndarray]


@dataclass(frozen=True)
class Series:
    terms: Terms
    coefficients: np.ndarray  # (size,), or (size, batch) for several series

    def tensor(self, term: Term) -> np.ndarray:
        shape = [*(n - 1 for n in self.terms[term]), *self.coefficients.shape[1:]]
        return self.coefficients[self.terms.slice(term)].reshape(shape)

    def corner(self, term: Term, shape: Sequence[int]) -> np.ndarray:
        return self.tensor(term)[tuple(map(slice, shape))]


def factors(term: Term, variables: Sequence[Variable]) -> list[Term]:
    """Group the term's variables by column."""
    return [tuple(group) for _, group in itertools.groupby(term, lambda v: variables[v].column)]


def factor_terms(terms: Terms, variables: Sequence[Variable]) -> Terms:
    """List every factor of every term, at the widest bandwidths in which it occurs."""
    widest: dict[Term, tuple[int, ...]] = {}
    for term, widths in terms.items():
        width_of = dict(zip(term, widths, strict=True))
        for factor in factors(term, variables):
            factor_widths = tuple(width_of[variable] for variable in factor)
            widest[factor] = tuple(map(max, factor_widths, widest.get(factor, factor_widths)))
    return unchecked_terms(widest)


def centre_factors(function: Series, means: Series, variables: Sequence[Variable]) -> Tensors:
    """Rewrite the function less its mean in products of centred factors."""
    tensors: Tensors = {(): function.coefficients[0]}
    for term in function.terms:
        for rest, _, tensor in _averages(term, function.tensor(term), means, variables):
            add_tensor(tensors, rest, tensor)
    del tensors[()]
    return tensors


def centre_terms(
    function: Series, means: Series, variables: Sequence[Variable]
) -> dict[Term, Series]:
    """Split the function into one centred function for each set of columns."""
    by_columns: dict[Term, Tensors] = defaultdict(dict)
    for term, tensor in centre_factors(function, means, variables).items():
        columns = tuple(sorted(columns_of(term, variables)))
        for rest, n_averaged, average in _averages(term, tensor, means, variables):
            add_tensor(by_columns[columns], rest, (-1) ** n_averaged * average)
    return {columns: series_of(tensors) for columns, tensors in by_columns.items()}


def mean_of(function: Series, means: Series, variables: Sequence[Variable]) -> float:
    """Compute the constant that the centred terms leave over."""
    total = float(function.coefficients[0])
    for term in function.terms:
        tensor = function.tensor(term)
        for factor in factors(term, variables):
            tensor = np.tensordot(
                means.corner(factor, tensor.shape[: len(factor)]), tensor, len(factor)
            )
        total += float(tensor)
    return total


def _averages(
    term: Term, tensor: np.ndarray, means: Series, variables: Sequence[Variable]
) -> list[tuple[Term, int, np.ndarray]]:
    """List, for each subset of the factors: the other variables, its size, and the mean over it."""
    results = [(term, 0, tensor)]
    for factor in factors(term, variables):
        for rest, count, values in list(results):
            axes = [rest.index(variable) for variable in factor]
            mean = means.corner(factor, [values.shape[axis] for axis in axes])
            average = np.tensordot(values, mean, (axes, list(range(len(axes)))))
            results.append((tuple(v for v in rest if v not in factor), count + 1, average))
    return results


def add_tensor(tensors: Tensors, term: Term, tensor: np.ndarray) -> None:
    """Add to a term's tensor one of any shape, aligned at the lowest frequencies."""
    if term not in tensors:
        tensors[term] = np.asarray(tensor)
        return
    parts = [tensor, tensors[term]]
    total = np.zeros(list(map(max, *map(np.shape, parts))))
    for part in parts:
        total[tuple(map(slice, np.shape(part)))] += part
    tensors[term] = total


def series_of(tensors: Tensors) -> Series:
    terms = unchecked_terms(
        {u: tuple(n + 1 for n in tensor.shape[: len(u)]) for u, tensor in tensors.items() if u}
    )
    shape = -1, *tensors[()].shape
    return Series(terms, np.concatenate([tensors[term].reshape(shape) for term in ((), *terms)]))
