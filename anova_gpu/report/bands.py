"""A column's rows in bands of neighbouring values, or by label."""

from typing import NamedTuple

import numpy as np

from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import Feature
from anova_gpu.plots.scales import has_code, value_text

_MOST_LABELS = 60  # the commonest


class Band(NamedTuple):
    rows: np.ndarray  # a mask
    low: float  # codes
    high: float


def bands_of(feature: Feature, codes: np.ndarray, count: int) -> list[Band]:
    """About `count` of like size. Equal values stay together, and special codes and gaps alone."""
    if feature.kind == CATEGORY:
        levels, counts = np.unique(codes, return_counts=True)
        commonest = levels[np.argsort(-counts, kind="stable")[:_MOST_LABELS]]
        return [Band(has_code(codes, code), code, code) for code in commonest]
    apart = [Band(has_code(codes, code), code, code) for code in (*feature.codes, np.nan)]
    is_plain = ~np.any([band.rows for band in apart], axis=0)
    levels, counts = np.unique(codes[is_plain], return_counts=True)
    middles = (np.cumsum(counts) - counts / 2) / max(counts.sum(), 1)
    numbers = np.arange(len(levels)) if len(levels) <= count else (count * middles).astype(int)
    ends = (levels[numbers == number][[0, -1]] for number in np.unique(numbers))
    plain = [Band(is_plain & (low <= codes) & (codes <= high), low, high) for low, high in ends]
    return plain + [band for band in apart if band.rows.any()]


def band_text(feature: Feature, band: Band) -> str:
    low, high = (value_text(feature, code, 6) for code in (band.low, band.high))
    return low if low == high else f"{low} to {high}"


def mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean, and its standard error."""
    shares = weights / weights.sum()
    mean = shares @ values
    return float(mean), float(np.hypot.reduce(shares * (values - mean)))
