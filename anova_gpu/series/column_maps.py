"""Functions of single columns, as the tables that every backend's kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


def just_above(values: np.ndarray) -> np.ndarray:
    return np.nextafter(values, np.inf) + np.finfo(float).tiny  # subnormals may count as 0


class Piecewise(NamedTuple):
    """heights[k] + slopes[k] max(x - knots[k], 0), for the last knot that is not above x, or else
    the first. NaN gives `missing`."""

    knots: np.ndarray  # rising
    heights: np.ndarray
    slopes: np.ndarray
    missing: float

    @classmethod
    def steps(cls, knots: ArrayLike, heights: ArrayLike, missing: float) -> "Piecewise":
        knots = np.array(knots, float)
        return cls(knots, np.array(heights, float), np.zeros(len(knots)), missing)

    @classmethod
    def at_points(
        cls, points: np.ndarray, heights: ArrayLike, elsewhere: float, missing: float
    ) -> "Piecewise":
        """Give the heights at exactly these rising points."""
        ends = np.minimum(just_above(points), np.append(points, np.inf)[1:])
        knots = np.column_stack([points, ends]).ravel()
        levels = np.column_stack([heights, np.full(len(points), elsewhere)]).ravel()
        return cls.steps([-np.inf, *knots], [elsewhere, *levels], missing)

    @classmethod
    def through(cls, knots: ArrayLike, heights: ArrayLike, missing: float) -> "Piecewise":
        """Linear between the points, and constant beyond them."""
        own = cls.steps(knots, heights, missing)
        with np.errstate(all="ignore"):  # between equal knots no value lies
            own.slopes[:-1] = np.diff(own.heights) / np.diff(own.knots)
        return own

    def except_at(self, points: Sequence[float], height: float) -> "Piecewise":
        """Give this height at exactly these points, and the same as before elsewhere."""
        if not len(points):
            return self
        knots = np.unique([-np.inf, *self.knots, *points, *just_above(np.array(points))])
        before = np.searchsorted(self.knots, knots, "right") - 1
        slopes = np.where(before < 0, 0, self.slopes[before])
        before = before.clip(0)
        with np.errstate(all="ignore"):
            rises = np.where(slopes != 0, slopes * (knots - self.knots[before]), 0)
        is_point = np.isin(knots, points)
        heights = np.where(is_point, height, self.heights[before] + rises)
        return Piecewise(knots, heights, np.where(is_point, 0, slopes), self.missing)

    def derivative(self) -> "Piecewise":
        """At the last knot it is the one from below, so that all of the range has a slope."""
        (last,) = just_above(self.knots[-1:])
        slopes = np.nan_to_num(self.slopes, nan=0, posinf=0, neginf=0)
        # Of two equal knots, the first serves only the values below them.
        return Piecewise.steps([self.knots[0], *self.knots[:-1], last], [0, *slopes], 0.0)

    def times(self, factor: float) -> "Piecewise":
        with np.errstate(over="ignore"):
            slopes = factor * self.slopes
        return Piecewise(self.knots, factor * self.heights, slopes, factor * self.missing)


class WaveMix(NamedTuple):
    """matrix b(t) - offsets, for a basis's first functions b at t = (angle - origin) stretch."""

    variable: int
    basis: str  # "cos", `WAVES` or `LEVELS`
    origin: float
    stretch: float
    matrix: np.ndarray  # square and lower triangular
    offsets: np.ndarray

    def first(self, count: int) -> "WaveMix":
        return self._replace(matrix=self.matrix[:count, :count], offsets=self.offsets[:count])
