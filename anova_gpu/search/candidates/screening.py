"""A quick look at all terms of an order, for interactions that no lower-order effect points to.

With W the products of a few waves over half of a term's variables, all scores are the entries of
one matrix product W diag(r) W^T.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend, download
from anova_gpu.series.terms import Term

_WAVES = (3, 2, 1)  # per variable: the most that the work allows
_WORK = 5e8  # multiplications for one order; pairs are screened whatever they cost
_BUILDING_WORK = 30  # writing a product of waves takes as long as this many multiplications
_LEAST_ROWS = 4_000  # beyond these, rows are used as far as the work allows
_FINDS = 24  # per order


def screen(
    waves: Sequence[Array], score: Array, noise: Array, orders: Sequence[int], backend: Backend
) -> dict[int, list[Term]]:
    """Find the terms whose score is beyond what the best of so many useless ones would show."""
    looks = {k: look for k in orders if (look := _plan_look(list(map(len, waves)), len(score), k))}
    batches = [look.sums(waves, score, noise, backend) for look in looks.values()]
    # Most orders have only one batch, and those share a wait for the device.
    firsts = download(backend, *map(next, batches)) if looks else []
    return {
        order: looks[order].finds(itertools.chain([first], map(backend.to_host, rest)))
        for order, first, rest in zip(looks, firsts, batches, strict=True)
    }


class _Look(NamedTuple):
    """The screening of one order. Halves of terms are rows of numbers in the table of waves."""

    depth: int  # waves of each variable
    n_rows: int
    owners: np.ndarray  # each wave's variable
    left: np.ndarray
    right: np.ndarray

    def sums(
        self, waves: Sequence[Array], score: Array, noise: Array, backend: Backend
    ) -> Iterator[Array]:
        """Yield the scores and their variances, for a batch of left halves at a time."""
        rows = slice(self.n_rows)
        table = backend.xp.concatenate([of_variable[: self.depth, rows] for of_variable in waves])
        left, right = backend.place_together([self.left.T, self.right.T])
        step = max(1, backend.batch_values() // len(self.right))
        for start in range(0, len(self.left), step):
            batch = left[:, start : start + step]
            yield backend.wave_sums(table, batch, right, score[rows], noise[rows])

    def finds(self, batches: Iterable[np.ndarray]) -> list[Term]:
        owners, right, start = self.owners, self.right, 0
        n_terms = math.comb(len(owners), self.left.shape[1] + right.shape[1])
        chance, found = 2 * math.log(max(1, n_terms)), dict[Term, float]()
        for scores, variances in batches:
            left = self.left[start : (start := start + len(scores))]
            squares = scores * scores / (variances + 1e-12)
            squares *= owners[left[:, -1], None] < owners[right[:, 0]]
            hits = np.flatnonzero(squares > chance)
            hits = hits[np.argsort(-squares.ravel()[hits], kind="stable")[:_FINDS]]
            for i, j in zip(*np.unravel_index(hits, squares.shape), strict=True):
                term = tuple(owners[[*left[i], *right[j]]].tolist())
                found[term] = max(found.get(term, 0), float(squares[i, j]))
        return sorted(found, key=lambda term: -found[term])[:_FINDS]


def _plan_look(counts: Sequence[int], all_rows: int, order: int) -> _Look | None:
    """Take as many of the variables' waves as the work allows; None if no term can be seen."""
    halves = (order + 1) // 2, order // 2
    for depth in _WAVES:
        owners = np.repeat(np.arange(len(counts)), np.minimum(depth, counts))
        n_left, n_right = (math.comb(len(owners), half) for half in halves)
        n_rows = int(_WORK / max(1, n_left * (n_right + _BUILDING_WORK)))
        if n_rows >= min(all_rows, _LEAST_ROWS):
            break
    else:
        if order > 2:
            return None
    left, right = (_subsets(owners, half) for half in halves)
    # Each term is met once, with its lowest variables on the left.
    left = left[owners[left[:, -1]] < len(counts) - halves[1]]
    right = right[owners[right[:, 0]] >= halves[0]]
    return _Look(depth, max(n_rows, _LEAST_ROWS), owners, left, right) if len(left) else None


def _subsets(owners: np.ndarray, size: int) -> np.ndarray:
    """List the sets of waves of this size that have no two of one variable."""
    subsets = np.array(list(itertools.combinations(range(len(owners)), size)), int).reshape(
        -1, size
    )
    return subsets[(np.diff(owners[subsets], axis=1) > 0).all(axis=1)]
