"""A quick look at all terms of an order, for interactions that no lower-order effect points to.

With W the products of a few waves over half of a term's variables, all scores are the entries of
one matrix product W diag(r) W^T.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from anova_gpu.backends import Array, Backend, wave_products
from anova_gpu.series.terms import Term

_WAVES = (3, 2, 1)  # per variable: the most that the work allows
_WORK = 5e8  # multiplications for one order; pairs are screened whatever they cost
_BUILDING_WORK = 30  # writing a product of waves takes as long as this many multiplications
_LEAST_ROWS = 4_000  # beyond these, rows are used as far as the work allows
_FINDS = 24  # per order


def screen(
    waves: Sequence[Array], score: Array, noise: Array, order: int, backend: Backend
) -> list[Term]:
    """Find the terms whose score is beyond what the best of so many useless ones would show."""
    halves = (order + 1) // 2, order // 2
    for depth in _WAVES:
        owners = np.repeat(
            np.arange(len(waves)), [min(depth, len(of_variable)) for of_variable in waves]
        )
        n_left, n_right = (math.comb(len(owners), half) for half in halves)
        n_rows = int(_WORK / max(1, n_left * (n_right + _BUILDING_WORK)))
        if n_rows >= min(len(score), _LEAST_ROWS):
            break
    else:
        if order > 2:
            return []
    rows = slice(max(n_rows, _LEAST_ROWS))
    table = backend.xp.concatenate([of_variable[:depth, rows] for of_variable in waves])
    left, right = (_subsets(owners, half) for half in halves)
    # Each term is met once, with its lowest variables on the left.
    left = left[owners[left[:, -1]] < len(waves) - halves[1]]
    right = right[owners[right[:, 0]] >= halves[0]]
    if not len(left):
        return []
    chance = 2 * math.log(max(1, math.comb(len(owners), order)))
    found: dict[Term, float] = {}
    for start, squares in _squared_scores(table, left, right, score[rows], noise[rows], backend):
        squares *= owners[left[start : start + len(squares), -1], None] < owners[right[:, 0]]
        hits = np.flatnonzero(squares > chance)
        hits = hits[np.argsort(-squares.ravel()[hits], kind="stable")[:_FINDS]]
        for i, j in zip(*np.unravel_index(hits, squares.shape), strict=True):
            term = tuple(owners[[*left[start + i], *right[j]]].tolist())
            found[term] = max(found.get(term, 0), float(squares[i, j]))
    return sorted(found, key=lambda term: -found[term])[:_FINDS]


def _subsets(owners: np.ndarray, size: int) -> np.ndarray:
    """List the sets of waves of this size that have no two of one variable."""
    subsets = np.array(list(itertools.combinations(range(len(owners)), size)), int).reshape(
        -1, size
    )
    return subsets[(np.diff(owners[subsets], axis=1) > 0).all(axis=1)]


def _squared_scores(
    table: Array, left: np.ndarray, right: np.ndarray, score: Array, noise: Array, backend: Backend
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the squared scores over their variances, for a batch of left halves at a time."""
    rights = wave_products(table, backend.asarray(right.T))
    step = max(1, backend.batch_values() // max(len(score), len(right)))
    right_squares = rights * rights
    for start in range(0, len(left), step):
        lefts = wave_products(table, backend.asarray(left[start : start + step].T))
        scores = backend.products(lefts * score, rights)
        variances = backend.products(lefts * lefts * noise, right_squares)
        yield start, backend.to_host(scores * scores / (variances + np.float32(1e-12)))
