"""Where the training rows lay: their shares in cells of each column, and of the leading pairs.

A model keeps these instead of rows. Within an interval, the rows are taken to lie evenly.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import Encoder, Feature
from anova_gpu.features.labels import UNSEEN
from anova_gpu.series.terms import Term

_FEW_VALUES = 128  # so many get a cell each, as ages do
_INTERVALS = 32  # of equal share; a value that would fill one gets a cell of its own
_TAILS = (1 / 512, 1 / 128)  # further edges, since long tails are far from even
_MOST_PAIRS, _MOST_PAIR_CELLS = 24, 20_000  # they bound what this adds to a model's file


class Cells(NamedTuple):
    """Single values, and then the intervals in which all others lie. The outer ones are open."""

    singles: np.ndarray  # rising; the last is NaN
    edges: np.ndarray  # two or more

    @property
    def size(self) -> int:
        return len(self.singles) + len(self.edges) - 1

    def place(self, values: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self.singles, values)
        is_single = (self.singles[found] == values) | np.isnan(values)
        intervals = np.searchsorted(self.edges[1:-1], values, "right")
        return np.where(is_single, found, len(self.singles) + intervals)

    def overlaps(self, others: "Cells") -> sparse.csr_array:
        """Give (these, others): the share of each cell that lies in each of the others."""
        count = len(self.singles)
        places = np.arange(count), others.place(self.singles)
        of_singles = sparse.csr_array((np.ones(count), places), (count, others.size))
        lows, highs = self.edges[:-1, None] / 2, self.edges[1:, None] / 2  # halves cannot overflow
        cuts, widths = others.edges[1:-1] / 2, np.where(highs > lows, highs - lows, 1)
        below = np.where(cuts > highs, 1, (cuts.clip(lows, highs) - lows) / widths)
        blank = sparse.csr_array((len(below), len(others.singles)))
        of_intervals = sparse.csr_array(np.diff(below, prepend=0, append=1))
        return sparse.vstack([of_singles, sparse.hstack([blank, of_intervals])], "csr")


@dataclass(frozen=True)
class Occupancy:
    cells: tuple[Cells, ...]  # by column, with the cycles of `TimeParts`
    shares: Mapping[Term, np.ndarray]  # by cell, for each column and some pairs

    @classmethod
    def of(
        cls,
        encoder: Encoder,
        codes: Sequence[np.ndarray],
        weights: np.ndarray,
        ranked_terms: Iterable[Term],
    ) -> "Occupancy":
        cells = tuple(_cells(encoder, column, values) for column, values in enumerate(codes))
        pairs = [
            term
            for term in ranked_terms
            if len(term) == 2 and cells[term[0]].size * cells[term[1]].size <= _MOST_PAIR_CELLS
        ]
        terms = [*zip(range(len(cells))), *pairs[:_MOST_PAIRS]]
        return cls(cells, count_shares(cells, codes, weights, terms))

    def shares_in(self, columns: Term, others: Sequence[Cells]) -> np.ndarray:
        """Give the shares in other cells. A pair that was not counted is taken as independent."""
        overlaps = [self.cells[c].overlaps(cells) for c, cells in zip(columns, others, strict=True)]
        if (term := tuple(sorted(columns))) in self.shares:
            return _carry(self.shares[term].transpose(np.argsort(columns)), overlaps)
        first, second = (self.shares[c,] @ own for c, own in zip(columns, overlaps, strict=True))
        return np.outer(first, second)

    def with_rows(
        self, encoder: Encoder, codes: Sequence[np.ndarray], weights: np.ndarray, share: float
    ) -> "Occupancy":
        """Pool with further rows, which have this share of all."""
        cells = tuple(map(_widen, self.cells, encoder.features, codes))
        shares = count_shares(cells, codes, weights, self.shares)
        for term, old in self.shares.items():
            if old.shape != shares[term].shape:
                old = self.shares_in(term, [cells[column] for column in term])
            shares[term] = (1 - share) * old + share * shares[term]
        return Occupancy(cells, shares)


def count_shares(
    cells: Sequence[Cells], codes: Sequence[np.ndarray], weights: np.ndarray, terms: Iterable[Term]
) -> dict[Term, np.ndarray]:
    places, shares, found = list(map(Cells.place, cells, codes)), weights / weights.sum(), {}
    for term in terms:
        shape = [cells[column].size for column in term]
        numbers = np.ravel_multi_index([places[column] for column in term], shape)
        found[term] = np.bincount(numbers, shares, int(np.prod(shape))).reshape(shape)
    return found


def _carry(shares: np.ndarray, overlaps: Sequence[sparse.csr_array]) -> np.ndarray:
    for overlap in overlaps:
        shares = overlap.T @ shares
        shares = shares.T
    return shares


def _cells(encoder: Encoder, column: int, codes: np.ndarray) -> Cells:
    feature = encoder.features[column]
    if feature.kind == CATEGORY:
        return _label_cells(feature)
    singles = [*feature.codes, *encoder.point_values.get(column, ())]
    values = np.sort(codes[~np.isnan(codes) & ~np.isin(codes, singles)])
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])
    counts = np.diff(starts, append=len(values))
    is_single = (counts >= len(values) / _INTERVALS) | (len(counts) <= _FEW_VALUES)
    rest = values[np.repeat(~is_single, counts)]
    edges = np.nan_to_num([feature.low, feature.high])
    if len(rest):
        ranks = np.union1d(np.linspace(0, 1, _INTERVALS + 1), [*_TAILS, *(1 - np.array(_TAILS))])
        edges = np.unique(rest[np.round(ranks * (len(rest) - 1)).astype(int)])
    return Cells(np.unique([*singles, *values[starts[is_single]], np.nan]), edges)


def _label_cells(feature: Feature) -> Cells:
    return Cells(np.array([UNSEEN, *range(len(feature.labels)), np.nan]), np.zeros(2))


def _widen(cells: Cells, feature: Feature, codes: np.ndarray) -> Cells:
    if feature.kind == CATEGORY:
        return _label_cells(feature)
    values = np.append(cells.edges, codes[cells.place(codes) >= len(cells.singles)])
    return cells._replace(edges=np.array([values.min(), *cells.edges[1:-1], values.max()]))
