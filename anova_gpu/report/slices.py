"""The slices of the rows where a model does worst: bands of one column, or of two together."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from anova_gpu.report.assessment import Quality
from anova_gpu.report.bands import Band, band_text, bands_of, mean_and_error
from anova_gpu.report.subjects import Subject

_BANDS, _PAIRED_BANDS, _MOST_SLICES = 5, 30, 6
LEAST_ROWS, _LEAST_SHARE = 20, 0.01
_FALSE_ALARMS = 0.05  # the chance that any slice is shown by luck alone
_MOST_OVERLAP = 0.5  # of a slice's rows, that worse ones may have shown already


class Slice(NamedTuple):
    parts: tuple[tuple[int, Band], ...]  # by column
    rows: np.ndarray  # their numbers
    loss_ratio: float  # over the mean of all rows
    score: float  # standard errors by which its rows' ranks in the loss exceed the others'


def single_bands(subject: Subject, quality: Quality) -> Iterator[tuple[int, Band]]:
    for column, feature in enumerate(subject.encoder.features):
        if not np.isnan(feature.low):
            for band in bands_of(feature, quality.rows.codes[column], _BANDS):
                yield column, band


def worst_slices(subject: Subject, quality: Quality) -> list[Slice]:
    """Ranks decide whether a slice is clearly worse, since one wild row can double a mean."""
    judge = _Judge(quality)
    singles = [
        own for part in single_bands(subject, quality) if (own := judge((part,), part[1].rows))
    ]
    leading = sorted(singles, key=lambda own: -own.score)[:_PAIRED_BANDS]
    pairs = [
        own
        for a, b in itertools.combinations(leading, 2)
        if (own := judge(a.parts + b.parts, a.parts[0][1].rows & b.parts[0][1].rows))
        and own.loss_ratio > max(a.loss_ratio, b.loss_ratio)
    ]
    # The pairs were picked among all that there are.
    clear = [-special.ndtri(_FALSE_ALARMS / 2 / max(len(singles), 1) ** n) for n in (1, 2)]
    found = [own for own in singles + pairs if own.score > clear[len(own.parts) - 1]]
    worst, is_shown = list[Slice](), np.zeros(len(quality.losses), bool)
    for own in sorted(found, key=lambda own: -own.loss_ratio):
        if own.loss_ratio > 1 and is_shown[own.rows].mean() < _MOST_OVERLAP:
            worst.append(own)
            is_shown[own.rows] = True
    return worst[:_MOST_SLICES]


class _Judge:
    def __init__(self, quality: Quality) -> None:
        self._losses, self._weights = quality.losses, quality.rows.weights
        self._mean = mean_and_error(self._losses, self._weights)[0] or 1.0
        _, levels, counts = np.unique(self._losses, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2)[levels]
        self._ranks = (ranks - ranks.mean()) / (ranks.std() or 1)

    def __call__(self, parts: tuple[tuple[int, Band], ...], mask: np.ndarray) -> Slice | None:
        rows, n_rows = np.flatnonzero(mask), len(mask)
        if not max(LEAST_ROWS, _LEAST_SHARE * n_rows) <= len(rows) < n_rows:
            return None
        loss = np.average(self._losses[rows], weights=self._weights[rows])
        score = self._ranks[rows].sum() / np.sqrt(len(rows) * (1 - len(rows) / n_rows))
        return Slice(parts, rows, float(loss / self._mean), float(score))


def described(subject: Subject, parts: tuple[tuple[int, Band], ...]) -> str:
    features = subject.encoder.features
    texts = [f"{features[c].name} is {band_text(features[c], band)}" for c, band in parts]
    return ", and ".join(texts) or "all rows"
