"""One axis of a term's grid: how a node finds its cell, and how coefficients become values."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from anova_gpu.series.windows import Window

# A node lies nowhere, as on an axis that only pads a term; at its level; at the number of its
# value among a few; or between grid points.
ABSENT, LEVEL, CODE, SPREAD = range(4)


class Axis(NamedTuple):
    kind: int
    variable: int = 0
    rows: int = 1  # of the variable's ladder that the axis can hold
    is_periodic: bool = False
    window: Window = Window(1, 1)
    values: tuple[float, ...] = ()  # the angles that codes stand for

    @property
    def points(self) -> int:
        """Of the grid on the half circle, or on the whole one if the axis is periodic."""
        return math.ceil(self.window.oversampling * self.rows)

    @property
    def step(self) -> float:
        return (1 + self.is_periodic) * math.pi / self.points

    @property
    def origin(self) -> float:
        """Of cell 0. Cosines have their grid points where those of a cosine transform are."""
        return -math.pi if self.is_periodic else -self.step / 2

    @property
    def last_cell(self) -> int:
        """Levels beyond a term's own share one last cell, which holds 0."""
        if self.kind == SPREAD:
            return self.points - self.is_periodic
        return {ABSENT: 0, LEVEL: self.rows, CODE: len(self.values) - 1}[self.kind]

    @property
    def length(self) -> int:
        """The grid goes on past its ends, so that kernels need not reflect or wrap."""
        return self.last_cell + (self.window.width if self.kind == SPREAD else 1)

    def frequencies(self) -> np.ndarray:
        return np.arange(self.rows) // (1 + self.is_periodic) + 1

    def amplitudes(self) -> np.ndarray:
        """Of the waves on the grid: the basis's own, over the window's response."""
        return _amplitudes(self._replace(variable=0))

    def matrix(self) -> np.ndarray:
        """(length, rows): the ladder at the grid points."""
        return _matrix(self._replace(variable=0))


def capacity(rows: int) -> int:
    """The next of 2, 4, 6, 8, 12, 16, 24, ..., so that terms of like bandwidth share an axis."""
    power = max(2, 1 << (rows - 1).bit_length())
    return power * 3 // 4 if power > 4 and rows <= power * 3 // 4 else power


@lru_cache(64)
def _amplitudes(axis: Axis) -> np.ndarray:
    own = np.full(axis.rows, 1 if axis.is_periodic else math.sqrt(2))
    return (
        own / axis.window.response(axis.frequencies() * axis.step) if axis.kind == SPREAD else own
    )


@lru_cache(64)
def _matrix(axis: Axis) -> np.ndarray:
    angles = np.array(axis.values)
    if axis.kind == SPREAD:
        angles = axis.origin + axis.step * (np.arange(axis.length) - axis.window.width // 2 + 1)
    delays = np.arange(axis.rows) % 2 * axis.is_periodic * math.pi / 2
    return np.cos(np.outer(angles, axis.frequencies()) - delays) * axis.amplitudes()
