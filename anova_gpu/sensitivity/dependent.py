"""The indices under the law of the rows, dependence included.

E[f | some inputs] is the projection of f on the functions of those inputs. A dictionary holds f's
own terms, and waves of each column and of pairs; so one Gram matrix serves all sets of inputs. With
g that projection, a row contributes f^2 - (f - g)^2 to its variance, and every index is a weighted
sum of such variances. So each row's influence is known, and so is that of a change in f.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.features.dependence import PAIRED_WAVES, ColumnWaves, products
from anova_gpu.sensitivity.figures import FIRST, SHAPLEY, TOTAL, Figures
from anova_gpu.sensitivity.inputs import Inputs
from anova_gpu.series.terms import Term

_ROWS_PER_FUNCTION, _MOST_FUNCTIONS = 4, 1_000
_MAIN_SHARE = 0.6  # of the room that the terms leave, for the waves of single columns
_EXACT_INPUTS = 10  # up to so many, all sets are taken; beyond, those along random orders
_SETS, _LEAST_ORDERS = 2_000, 8
_RIDGE = 1e-9  # copies of a column make the Gram matrix singular
_BATCH_VALUES = 2**22

Members = frozenset[int]


class Projections(NamedTuple):
    """What each row adds to the figures, and the projections there; both are (figures, rows)."""

    contributions: np.ndarray  # their means are the indices, times f's variance
    functions: np.ndarray  # twice their covariance with a change in f is the change in that
    order_errors: np.ndarray  # by input: the standard error of its Shapley effect, from the orders


def project(
    terms: Mapping[Term, np.ndarray],
    waves: Mapping[int, ColumnWaves],
    inputs: Inputs,
    figures: Figures,
    n_effective: float,
    rng: np.random.Generator,
) -> Projections:
    """Project f onto sets of inputs.

    `terms` are f's, at rows that are worth `n_effective`. `waves` are by column, the most important
    first.
    """
    f = np.sum(list(terms.values()), axis=0)
    dictionary = _Dictionary(terms, waves, inputs, f - f.mean(), n_effective)
    live = list(dict.fromkeys(inputs.of_column[column] for column in waves))
    everyone, weights = frozenset(live), defaultdict[Members, dict[int, float]](dict)

    def count(members: Iterable[int], place: int, weight: float) -> None:
        tally = weights[everyone.intersection(members)]
        tally[place] = tally.get(place, 0) + weight

    steps, orders = _shapley_steps(live, rng)
    for order in orders:
        dictionary.solve_along(order)
    for before, number, weight in steps:
        count(before | {number}, figures.place(SHAPLEY, number), weight)
        count(before, figures.place(SHAPLEY, number), -weight)
    for number in live:
        count([number], figures.place(FIRST, number), 1)
        count(everyone, figures.place(TOTAL, number), 1)
        count(everyone - {number}, figures.place(TOTAL, number), -1)
    for pair in figures.pairs:
        count(pair, figures.pair_place(pair), 1)
        for number in pair:
            count([number], figures.pair_place(pair), -1)

    n_inputs, explained = len(inputs.names), dict[Members, float]()
    contributions, functions = np.zeros((2, len(figures), len(f)))
    for sets, coordinates, projected in dictionary.batches(list(weights), everyone):
        matrix = np.zeros((len(figures), len(sets)))
        for column, members in enumerate(sets):
            matrix[list(weights[members]), column] = list(weights[members].values())
        contributions += matrix @ coordinates
        functions += matrix @ projected
        explained |= zip(sets, coordinates.mean(axis=1).tolist(), strict=True)
    errors = np.zeros(n_inputs)
    for number in live if orders else ():
        gains = [explained[s | {number}] - explained[s] for s, step, _ in steps if step == number]
        errors[number] = np.std(np.reshape(gains, (-1, 2)).mean(axis=1)) / math.sqrt(len(gains) / 2)
    return Projections(contributions, functions, errors)


def _shapley_steps(
    live: list[int], rng: np.random.Generator
) -> tuple[list[tuple[Members, int, float]], list[list[int]]]:
    """List each set, the input that joins it and that gain's weight; and any random orders."""
    if len(live) <= _EXACT_INPUTS:
        return [
            (frozenset(before), number, 1 / (len(live) * math.comb(len(live) - 1, size)))
            for number in live
            for size in range(len(live))
            for before in itertools.combinations([i for i in live if i != number], size)
        ], []
    halves = [
        rng.permutation(live).tolist() for _ in range(max(_LEAST_ORDERS, _SETS // (2 * len(live))))
    ]
    orders = [order for half in halves for order in (half, half[::-1])]
    return [
        (frozenset(order[:i]), number, 1 / len(orders))
        for order in orders
        for i, number in enumerate(order)
    ], orders


class _Dictionary:
    def __init__(
        self,
        terms: Mapping[Term, np.ndarray],
        waves: Mapping[int, ColumnWaves],
        inputs: Inputs,
        f: np.ndarray,
        n_effective: float,
    ) -> None:
        self._n_effective = n_effective
        room = min(_MOST_FUNCTIONS, int(n_effective) // _ROWS_PER_FUNCTION)
        strongest = sorted(terms, key=lambda term: -terms[term].var())[: max(1, room // 2)]
        blocks = [(u, terms[u][None] - terms[u].mean()) for u in strongest if terms[u].var() > 0]
        blocks = [(term, values / values.std()) for term, values in blocks]
        # Then the waves of single columns, all to one depth; then those of pairs.
        room, depth = room - len(blocks), max(len(of_column.basis) for of_column in waves.values())
        while (
            depth > 1
            and sum(min(depth, len(of_column.basis)) for of_column in waves.values())
            > room * _MAIN_SHARE
        ):
            depth -= 1
        blocks += [((column,), of_column.basis[:depth]) for column, of_column in waves.items()]
        room -= sum(min(depth, len(of_column.basis)) for of_column in waves.values())
        pairs = ((first, second) for i, second in enumerate(waves) for first in list(waves)[:i])
        for first, second in itertools.islice(pairs, max(room, 0) // PAIRED_WAVES**2):
            blocks.append(((first, second), products(waves[first], waves[second])))
        self._values, self._f = np.concatenate([values for _, values in blocks]), f
        self._needs = np.zeros(
            (len(self._values), len(inputs.names)), bool
        )  # by function and input
        owners = (columns for columns, values in blocks for _ in values)
        for needs, columns in zip(self._needs, owners, strict=True):
            needs[[inputs.of_column[column] for column in columns]] = True
        self._gram = self._values @ self._values.T / len(f) + _RIDGE * np.eye(len(self._values))
        self._right_side = self._values @ f / len(f)
        self._solutions: dict[Members, tuple[np.ndarray, np.ndarray]] = {}

    def solve_along(self, order: Sequence[int]) -> None:
        """Solve for all the sets that the order begins with, since one factor holds theirs."""
        ranks = np.zeros(self._needs.shape[1], int)
        ranks[list(order)] = np.arange(1, len(order) + 1)
        entries = (self._needs * ranks).max(axis=1)
        at = np.argsort(entries, kind="stable")
        factor, whitened = self._factor(at)
        is_in = entries[at, None] <= np.arange(1, len(order) + 1)
        mixes = linalg.solve_triangular(factor, whitened[:, None] * is_in, lower=True, trans="T")
        for size, (mix, count) in enumerate(zip(mixes.T, is_in.sum(axis=0), strict=True), 1):
            self._solutions[frozenset(order[:size])] = at[:count], mix[:count]

    def batches(
        self, sets: list[Members], everyone: Members
    ) -> Iterator[tuple[list[Members], np.ndarray, np.ndarray]]:
        """Yield batches of sets, with each set's contributions and its projection at the rows."""
        f, step = self._f, max(1, _BATCH_VALUES // len(self._f))
        for some in (sets[start : start + step] for start in range(0, len(sets), step)):
            mixes, spare = np.zeros((len(some), len(self._values))), np.empty((len(some), 1))
            for row, members in enumerate(some):
                at, mixes[row, at] = self._solution(members)
                spare[row] = max(1 - len(at) / self._n_effective, 1 / _ROWS_PER_FUNCTION)
            projected = mixes @ self._values
            projected[[members == everyone for members in some]] = f
            yield some, f**2 - (f - projected) ** 2 / spare, projected

    def _solution(self, members: Members) -> tuple[np.ndarray, np.ndarray]:
        if members in self._solutions:
            return self._solutions[members]
        at = np.flatnonzero(~np.delete(self._needs, list(members), axis=1).any(axis=1))
        if not len(at):
            return at, np.zeros(0)
        factor, whitened = self._factor(at)
        return at, linalg.solve_triangular(factor, whitened, lower=True, trans="T")

    def _factor(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = linalg.cholesky(self._gram[np.ix_(at, at)], lower=True, check_finite=False)
        return factor, linalg.solve_triangular(factor, self._right_side[at], lower=True)
