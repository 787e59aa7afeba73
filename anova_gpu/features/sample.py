"""The rows on which a model starts: distinct, weighted by their evidence, on a unit scale."""

from dataclasses import dataclass, replace

import numpy as np

from anova_gpu.backends import Array, home_of, move
from anova_gpu.features.columns import Table


@dataclass(frozen=True)
class Sample:
    table: Table
    y: np.ndarray  # scaled
    weights: np.ndarray  # they sum to the effective sample size
    repeats: np.ndarray  # how many independent rows each of these stands for
    exposures: np.ndarray
    numbers: np.ndarray  # of the rows, in the whole sample
    weight_unit: float  # turns the user's weights into these
    total_size: float  # the effective number of all training rows, in the sample or not
    dispersion: float | None = None  # at the weight 1, where the rows are too few to learn it
    groups: np.ndarray | None = None  # a key for each row
    offsets: np.ndarray | None = None  # on the predictor's scale; only classes have them

    @property
    def share(self) -> float:
        """In all training rows."""
        return float(self.weights.sum()) / self.total_size

    @property
    def targets(self) -> np.ndarray:
        """y as the first row, and any offsets as the second."""
        return self.y[None] if self.offsets is None else np.array([self.y, self.offsets])

    def has_rows_of(self, other: "Sample") -> bool:
        """With the same targets and weights. Both must be parts of one sample."""
        return all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("numbers", "weights", "y")
        )

    def with_offsets(self, values: Array) -> Array:
        """The predictors as the loss takes them, on their own device."""
        return values if self.offsets is None else values + move(self.offsets, home_of(values))

    def take(self, rows: np.ndarray) -> "Sample":
        return replace(
            self,
            table=self.table.take(rows),
            y=self.y[rows],
            weights=self.weights[rows],
            repeats=self.repeats[rows],
            exposures=self.exposures[rows],
            numbers=self.numbers[rows],
            groups=None if self.groups is None else self.groups[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
        )

    def part(self, shares: np.ndarray) -> "Sample":
        """With this share of each row's observations."""
        rows = np.flatnonzero(shares > 0)
        taken = self.take(rows)
        repeats = np.maximum(taken.repeats * shares[rows], 1)
        return replace(taken, weights=taken.weights * shares[rows], repeats=repeats)
