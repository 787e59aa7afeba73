"""The rows on which a model starts: distinct, weighted by their evidence, on a unit scale."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from anova_gpu.backends import Array, home_of, move
from anova_gpu.features.columns import Table
from anova_gpu.features.groups import Grouping, Membership


@dataclass(frozen=True)
class Sample:
    table: Table
    y: np.ndarray  # scaled
    weights: np.ndarray  # they sum to the effective sample size
    repeats: np.ndarray  # how many independent rows each of these stands for
    exposures: np.ndarray
    numbers: np.ndarray  # of the rows, in the whole sample
    emphasis: np.ndarray  # how many times likelier than others each row was to be drawn
    # The weight that all rows lose if a row is held out: with its copies, or its part of its group.
    stakes: np.ndarray
    weight_unit: float  # turns the user's weights into those of all rows
    total_size: float  # the effective number of all training rows, in the sample or not
    copies: float  # rows that a pass meets for each observation, by their squared weights
    dispersion: float | None = None  # at the weight 1, where the rows are too few to learn it
    groups: np.ndarray | None = None  # the number of each row's, in the `grouping`
    grouping: Grouping | None = None
    offsets: np.ndarray | None = None  # on the predictor's scale; only classes have them
    weight_type: str | None = None  # "counts" or "relative", as any weights were read

    @property
    def share(self) -> float:
        """The share of all training rows that goes with these."""
        return float(self.stakes.sum()) / self.total_size

    @property
    def even_weights(self) -> np.ndarray:
        """The weights under which these rows stand for the table, rare ones and all."""
        return self.weights / self.emphasis

    @property
    def targets(self) -> np.ndarray:
        """y as the first row, and any offsets as the second."""
        return self.y[None] if self.offsets is None else np.array([self.y, self.offsets])

    @cached_property
    def membership(self) -> Membership | None:
        """The groups that these rows have, numbered anew in the order of their first rows."""
        if self.groups is None:
            return None
        _, firsts, codes = np.unique(self.groups, return_index=True, return_inverse=True)
        return Membership(np.argsort(np.argsort(firsts))[codes], len(firsts))

    def has_rows_of(self, other: "Sample") -> bool:
        """Whether it has the same rows, targets and weights. Both must be parts of one sample."""
        return all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("numbers", "weights", "y")
        )

    def with_offsets(self, values: Array) -> Array:
        """Give the predictors as the loss takes them, on their own device."""
        return values if self.offsets is None else values + move(self.offsets, home_of(values))

    def with_group_stakes(self, totals: np.ndarray) -> "Sample":
        """Share each group's total weight in all rows among its rows here."""
        assert self.groups is not None
        here = np.bincount(self.groups, self.weights)[self.groups]
        return replace(self, stakes=self.weights * totals[self.groups] / here)

    def take(self, rows: np.ndarray) -> "Sample":
        return replace(
            self,
            table=self.table.take(rows),
            y=self.y[rows],
            weights=self.weights[rows],
            repeats=self.repeats[rows],
            exposures=self.exposures[rows],
            numbers=self.numbers[rows],
            emphasis=self.emphasis[rows],
            stakes=self.stakes[rows],
            groups=None if self.groups is None else self.groups[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
        )

    def part(self, shares: np.ndarray) -> "Sample":
        """Take this share of each row's observations."""
        rows = np.flatnonzero(shares > 0)
        taken, shares = self.take(rows), shares[rows]
        return replace(
            taken,
            weights=taken.weights * shares,
            repeats=np.maximum(taken.repeats * shares, 1),
            stakes=taken.stakes * shares,
        )
