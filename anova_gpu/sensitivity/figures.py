"""All indices of one output as one vector: three for each input, and then those of some pairs."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from anova_gpu.series.terms import Term

KINDS = ("first", "total", "shapley")
FIRST, TOTAL, SHAPLEY = range(len(KINDS))
_PAIRED_INPUTS = 16  # all pairs of so many leading inputs get figures, and those with a term


@dataclass(frozen=True)
class Figures:
    n_inputs: int
    pairs: dict[Term, int]  # of inputs, in rising order; each with its number

    @classmethod
    def of(cls, n_inputs: int, leading: Sequence[int], terms: Iterable[Term]) -> "Figures":
        """Choose the figures. `leading` are all inputs, the most important first."""
        among = itertools.combinations(sorted(leading[:_PAIRED_INPUTS]), 2)
        pairs = sorted({*among, *(term for term in terms if len(term) == 2)})
        return cls(n_inputs, {pair: number for number, pair in enumerate(pairs)})

    def __len__(self) -> int:
        return len(KINDS) * self.n_inputs + len(self.pairs)

    def place(self, kind: int, number: int) -> int:
        return kind * self.n_inputs + number

    def pair_place(self, pair: Term) -> int:
        return len(KINDS) * self.n_inputs + self.pairs[pair]

    def of_kind(self, kind: int) -> slice:
        return slice(kind * self.n_inputs, (kind + 1) * self.n_inputs)

    @property
    def of_pairs(self) -> slice:
        return slice(len(KINDS) * self.n_inputs, None)

    def shares(self, sums: np.ndarray) -> np.ndarray:
        """Divide the sums by the whole variance, to which the Shapley effects add up."""
        whole = sums[self.of_kind(SHAPLEY)].sum(axis=0)
        return sums / np.where(whole > 0, whole, 1)
