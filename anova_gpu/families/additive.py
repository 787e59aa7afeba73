"""Families whose terms add up to the mean, with noise that does not follow it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import numpy as np

from anova_gpu.backends import Array, fused
from anova_gpu.families.family import SLACK, Derivatives, Family, Range
from anova_gpu.families.links import Link
from anova_gpu.families.target_scale import TargetScale, target_scale
from anova_gpu.features.offsets import targets_and_offsets
from anova_gpu.features.scan import Scan
from anova_gpu.partitions.collection import Chunk, Partitions

_LIMIT_SHARE, _LIMIT_ROWS = 0.1, 20  # an end of the range that so many rows hold is a true limit


@dataclass(frozen=True)
class AdditiveFamily(Family):
    """A family with the identity link. The fit sees the target with mean 0 and variance 1."""

    link = Link()
    least_summed_count = 5  # smaller weights lose little by being taken as relative

    def prepare_rows(self, chunks: Partitions) -> Partitions:
        return chunks.map(partial(Chunk.read, reader=_subtract_offsets))

    def target_scale(self, scan: Scan, chunks: Partitions) -> TargetScale:
        return target_scale(scan, chunks)

    def link_scale(self, scale: TargetScale) -> tuple[np.ndarray, float]:
        return np.array([scale.centre]), scale.spread

    def predictor_bounds(
        self, scan: Scan, scale: TargetScale, fitted: Callable[[], np.ndarray]
    ) -> Range:
        low, high = (np.array(_target_bounds(scan, scale)[0]) - scale.centre) / (scale.spread or 1)
        return low, high

    def link_bounds(self, scan: Scan, scale: TargetScale, fitted: np.ndarray) -> Range:
        """Give the target's own bounds, not the scaled ones, since a true limit must stay exact."""
        return _target_bounds(scan, scale)[0]

    def observation_bounds(self, scan: Scan, scale: TargetScale) -> Range:
        return _target_bounds(scan, scale)[1]


@dataclass(frozen=True)
class Gaussian(AdditiveFamily):
    """The loss (y - f)^2 / 2."""

    is_quadratic = True

    def derivatives(self, y: Array, f: Array, xp: ModuleType) -> Derivatives:
        return Derivatives.of_one(*_squared(xp, f, y))


@dataclass(frozen=True)
class Tempered(AdditiveFamily):
    """Least squares in which an outlier's weight falls as 1 / its error: Huber's loss."""

    limit: float  # the error from which a row is an outlier
    mean_factor: float  # of the weights, which is divided out

    def factors(self, residuals: np.ndarray) -> np.ndarray:
        return self.derivatives(residuals, np.zeros((1, len(residuals))), np).information[0]

    def derivatives(self, y: Array, f: Array, xp: ModuleType) -> Derivatives:
        return Derivatives.of_one(*_huber(xp, f, y, self.limit, self.mean_factor))


@fused
def _huber(xp: ModuleType, f: Array, y: Array, limit: float, unit: float) -> tuple[Array, ...]:
    residuals = y - f
    sizes = xp.abs(residuals)
    pulls = xp.minimum(sizes, limit)
    factors = limit / xp.maximum(sizes, limit) / unit
    return pulls * (sizes - pulls / 2) / unit, factors * residuals, factors


@fused
def _squared(xp: ModuleType, f: Array, y: Array) -> tuple[Array, ...]:
    residuals = y - f
    ones = (f == f).astype(f.dtype)  # a fused formula cannot make an array
    return residuals * residuals / 2, residuals, ones


def _subtract_offsets(chunk: Chunk) -> Chunk:
    if chunk.offset is None:
        return chunk
    y, offsets = targets_and_offsets(chunk, is_logarithm=False)
    return replace(chunk, y=y - offsets, offset=None)


def _target_bounds(scan: Scan, scale: TargetScale) -> tuple[Range, Range]:
    """Find the bounds of predictions, and those of observations, in the target's units."""
    seen = np.append(scan.y, scan.ranges[-1])
    tame = seen[(scale.low <= seen) & (seen <= scale.high)]
    ends, outwards = np.array([tame.min(), tame.max()]), np.array([-1, 1])
    n_at_ends = (scan.y == ends[:, None]).sum(axis=1)
    is_limit = n_at_ends >= max(_LIMIT_ROWS, _LIMIT_SHARE * len(seen))
    low, high = np.where(is_limit, ends, ends + outwards * SLACK * np.ptp(tame)).tolist()
    lowest, highest = np.where(is_limit, ends, outwards * np.inf).tolist()
    return (low, high), (lowest, highest)
