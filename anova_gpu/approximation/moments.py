"""The weighted mean and spread of each output, which add up over blocks of rows."""

from dataclasses import dataclass

import numpy as np

from anova_gpu.backends import Array, Backend, by_row


@dataclass(frozen=True)
class Moments:
    weight: float
    means: np.ndarray
    squares: np.ndarray  # about the means, so that a large one costs no digits

    @property
    def spreads(self) -> np.ndarray:
        return np.sqrt(self.squares / self.weight)

    def __add__(self, other: "Moments") -> "Moments":
        weight, gaps = self.weight + other.weight, other.means - self.means
        share = other.weight / (weight or 1)
        between = self.weight * share * np.abs(gaps) ** 2
        return Moments(weight, self.means + share * gaps, self.squares + other.squares + between)


def measure_moments(targets: Array, weights: Array | None, backend: Backend) -> Moments:
    """`targets` is (outputs, rows)."""

    def total(values: Array) -> Array:
        return by_row(values if weights is None else values * weights, "sum")

    weight = targets.shape[1] if weights is None else float(weights.sum())
    means = total(targets) / (weight or 1)
    squares = total(backend.xp.abs(targets - means) ** 2)
    return Moments(weight, backend.to_host(means)[:, 0], backend.to_host(squares)[:, 0])
