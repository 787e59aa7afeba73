"""The range that predictions keep to."""

import math

import numpy as np

from anova_gpu.training.job import Job

_SLACK = 0.25  # how far a prediction may lie beyond the range in training, as a share of that
_LIMIT_SHARE, _LIMIT_ROWS = 0.1, 20  # an end of the range that so many rows hold is a true limit

Range = tuple[float, float]


def predictor_bounds(job: Job, fitted: np.ndarray) -> Range:
    """On the sample's scale. Under a log link they follow the `fitted` values."""
    if job.task.classes:
        return -math.inf, math.inf
    if job.task.power:
        low, high = float(fitted.min()), float(fitted.max())
        # Rows of zeros send `low` far down, which must not open the way up. The mean lies at 0.
        rise = min(high - low, 2 * abs(high))
        return low - _SLACK * (high - low), high + _SLACK * rise
    low, high = (
        (end - job.scale.centre) / (job.scale.spread or 1) for end in target_bounds(job)[0]
    )
    return low, high


def target_bounds(job: Job) -> tuple[Range, Range]:
    """Of Gaussian predictions, and of observations, in the target's units."""
    seen = np.append(job.scan.y, job.scan.ranges[-1])
    tame = seen[(job.scale.low <= seen) & (seen <= job.scale.high)]
    ends, outwards = np.array([tame.min(), tame.max()]), np.array([-1, 1])
    n_at_ends = (job.scan.y == ends[:, None]).sum(axis=1)
    is_limit = n_at_ends >= max(_LIMIT_ROWS, _LIMIT_SHARE * len(seen))
    low, high = np.where(is_limit, ends, ends + outwards * _SLACK * np.ptp(tame)).tolist()
    lowest, highest = np.where(is_limit, ends, outwards * np.inf).tolist()
    return (low, high), (lowest, highest)
