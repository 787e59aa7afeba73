"""The order in which terms add the most, by forward selection on a fitted model's Gram matrix.

Terms here are sets of columns, and one brings all its subsets along, as centring does. Each smaller
model is the projection of the whole one, so its loss exceeds that one's by the squared distance
between them (Piironen, Paasiniemi and Vehtari, Projective inference in high-dimensional problems,
2020).
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from anova_gpu.series.terms import Term

_REFRESH_SHARE = 0.1  # by which the model may grow before all gains are worked out anew


class Quadratic(NamedTuple):
    """A predictor's negative log posterior: (z - mode)^T L L^T (z - mode) / 2.

    The prior is the identity in L L^T, and the first coefficient is the constant.
    """

    factor: np.ndarray  # L
    mode: np.ndarray
    places: Mapping[Term, np.ndarray]  # of each term's coefficients
    beyond: Mapping[Term, float]  # the squares of what terms have outside these coefficients


def with_subsets(terms: Iterable[Term]) -> set[Term]:
    """Add all subsets of these terms, but for the empty one."""
    return {
        part
        for term in terms
        for order in range(1, len(term) + 1)
        for part in itertools.combinations(term, order)
    }


class ForwardSelection:
    def __init__(self, quadratics: Sequence[Quadratic], first: Iterable[Term] = ()) -> None:
        self._projections = [_Projection(quadratic) for quadratic in quadratics]
        offered = {
            term for quadratic in quadratics for term in (*quadratic.places, *quadratic.beyond)
        }
        self._subsets = {term: with_subsets([term]) for term in sorted(offered)}
        self.chosen = set[Term]()
        self._add(with_subsets(first))

    def steps(self, most: float) -> Iterator[int]:
        """Add terms, up to `most`, and yield their number after each step.

        A step takes the term with the best gain for the places that it needs.
        """
        gains, is_fresh, due = dict[Term, float](), set[Term](), -1.0
        while needs := self._needs(most):
            if len(self.chosen) > due:
                gains = {term: self._gain(term) for term in needs}
                is_fresh, due = set(gains), (1 + _REFRESH_SHARE) * len(self.chosen)
            means = {
                u: sum(gains.get(v, 0) for v in needed) / len(needed) for u, needed in needs.items()
            }
            best = max(means, key=lambda term: float(f"{means[term]:.6g}"))
            if stale := needs[best] - is_fresh:
                gains |= {term: self._gain(term) for term in stale}
                is_fresh |= stale
                continue
            self._add(needs[best])
            is_fresh = set()
            yield len(self.chosen)

    def best_left_out(self, first: set[Term], most: int) -> Term | None:
        """Find the interaction that gains most for its places, and would fit beside the `first`."""
        needs = {
            term: needed
            for term, needed in self._needs(math.inf).items()
            if len(needed) > 1 and len(first | self._subsets[term]) <= most
        }
        gains = {term: self._gain(term) for term in set().union(*needs.values())}
        means = {u: sum(gains[v] for v in sorted(needs[u])) / len(needs[u]) for u in needs}
        return max(means, key=means.__getitem__, default=None)

    def excess(self) -> float:
        """Estimate twice the log likelihood that the chosen terms lose on new rows."""
        return sum(projection.excess(self.chosen) for projection in self._projections)

    def _needs(self, most: float) -> dict[Term, set[Term]]:
        needs = {term: subsets - self.chosen for term, subsets in self._subsets.items()}
        return {
            term: needed
            for term, needed in needs.items()
            if 0 < len(needed) <= most - len(self.chosen)
        }

    def _gain(self, term: Term) -> float:
        return sum(projection.gain(term) for projection in self._projections)

    def _add(self, terms: set[Term]) -> None:
        self.chosen |= terms
        for term, projection in itertools.product(sorted(terms), self._projections):
            projection.add(term)


def best_terms(quadratics: Sequence[Quadratic], required: Iterable[Term], most: int) -> set[Term]:
    """Choose at most so many terms, with the `required` ones.

    Forward selection can fill the places with single effects until a strong interaction no longer
    fits. So the best one that it left out goes first in another run, for as long as that gains.
    """

    def select(first: list[Term]) -> ForwardSelection:
        selection = ForwardSelection(quadratics, first)
        for _ in selection.steps(most):
            pass
        return selection

    first = list(required)
    best = select(first)
    while (term := best.best_left_out(with_subsets(first), most)) is not None:
        first.append(term)
        if (rival := select(first)).excess() >= best.excess():
            break
        best = rival
    return best.chosen


class _Projection:
    """A Cholesky factorisation that takes the coefficients as they are chosen."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic = quadratic
        self._matrix = quadratic.factor @ quadratic.factor.T
        self._gradient = self._matrix @ quadratic.mode
        self._columns = np.zeros_like(self._matrix)
        self._taken, self._whitened = np.zeros(0, int), np.zeros(0)
        self._take(np.zeros(1, int))

    def gain(self, term: Term) -> float:
        gain = self._quadratic.beyond.get(term, 0.0)
        if (places := self._quadratic.places.get(term)) is None:
            return gain
        return gain + float(np.sum(self._block(places)[1] ** 2))

    def add(self, term: Term) -> None:
        if (places := self._quadratic.places.get(term)) is not None:
            self._take(places)

    def excess(self, chosen: set[Term]) -> float:
        factor = self._columns[self._taken, : len(self._taken)]
        miss = self._quadratic.mode.copy()
        miss[self._taken] -= linalg.solve_triangular(factor, self._whitened, lower=True, trans=1)
        beyond = sum(
            square for term, square in self._quadratic.beyond.items() if term not in chosen
        )
        return float(miss @ self._matrix @ miss - miss @ miss) + beyond

    def _block(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factor these coefficients given the taken ones, and whiten their gradient."""
        known = self._columns[places, : len(self._taken)]
        rest = self._matrix[np.ix_(places, places)] - known @ known.T
        factor, failure = linalg.lapack.dpotrf(rest, lower=True)
        if failure:  # rounding has drowned the prior, so the taken ones span these
            factor = np.diag(np.sqrt(self._matrix[places, places]))
        return factor, linalg.lapack.dtrtrs(factor, self._gradient[places], lower=True)[0]

    def _take(self, places: np.ndarray) -> None:
        count, (factor, whitened) = len(self._taken), self._block(places)
        known = self._columns[:, :count]
        rest = self._matrix[places] - known[places] @ known.T
        columns = linalg.solve_triangular(factor, rest, lower=True).T
        columns[places] = factor
        self._columns[:, count : count + len(places)] = columns
        self._gradient -= columns @ whitened
        self._taken = np.append(self._taken, places)
        self._whitened = np.append(self._whitened, whitened)
