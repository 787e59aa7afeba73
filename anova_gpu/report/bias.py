"""The slices of the rows in which the actual mean clearly differs from the predicted one."""

from typing import NamedTuple

import numpy as np
from scipy import special

from anova_gpu.report.assessment import Quality
from anova_gpu.report.bands import Band
from anova_gpu.report.slices import LEAST_ROWS, single_bands
from anova_gpu.report.subjects import Subject

_FALSE_ALARMS = 0.05  # the chance that any slice is named by luck alone
_MOST_SLICES = 6
# Many rows make any bias clear. A notable one is this share of the predictions' spread, or of the
# errors' if that is less.
_NOTABLE = 0.1

Parts = tuple[tuple[int, Band], ...]  # by column; none for all rows


class Bias(NamedTuple):
    parts: Parts
    rows: np.ndarray  # their numbers
    score: float  # standard errors, with the sign of actual less predicted


def biased_slices(subject: Subject, quality: Quality) -> list[Bias]:
    """Name the clearest first. Its rows are then set aside, so that no bias is told twice."""
    judge, is_open = _Judge(subject, quality), np.ones(len(quality.losses), bool)
    masks: list[tuple[Parts, np.ndarray]] = [((), is_open.copy())]
    masks += [((part,), part[1].rows) for part in single_bands(subject, quality)]
    chance, found = _FALSE_ALARMS / 2 / len(masks), list[Bias]()
    while masks and len(found) < _MOST_SLICES:
        scores = np.abs([judge(np.flatnonzero(mask & is_open), chance) for _, mask in masks])
        if not scores.any():
            break
        parts, mask = masks[int(scores.argmax())]
        if score := judge(np.flatnonzero(mask), chance):
            found.append(Bias(parts, np.flatnonzero(mask), score))
        is_open &= ~mask
        masks = [entry for entry, score in zip(masks, scores, strict=True) if score]
    return found


class _Judge:
    def __init__(self, subject: Subject, quality: Quality) -> None:
        actual, predicted = quality.outcomes()
        self._weights = quality.rows.weights / quality.rows.weights.mean()
        unit = np.abs(actual - predicted).max() or 1.0
        self._errors = (actual - predicted) / unit
        spreads = (self._spread(values) for values in (predicted / unit, self._errors))
        self._notable = _NOTABLE * min(spreads)
        # A slice of rare events may have none by luck, and would then seem to have no noise.
        self._floors = np.zeros(len(actual))
        if subject.classes is not None:
            self._floors = predicted * (1 - predicted) / unit**2
        elif subject.family.noise_follows_mean:
            shapes = (predicted / predicted.mean()) ** subject.family.variance_power
            shapes /= quality.rows.exposure
            squares = self._weights**2
            self._floors = shapes * (squares @ self._errors**2) / (squares @ shapes)

    def __call__(self, rows: np.ndarray, chance: float) -> float:
        """Give the bias in standard errors; or 0 unless it is notable, and rarer than `chance`."""
        if len(rows) < LEAST_ROWS:
            return 0.0
        shares = self._weights[rows] / self._weights[rows].sum()
        bias = shares @ self._errors[rows]
        parts = shares * (self._errors[rows] - bias)
        variance = max(parts @ parts, shares**2 @ self._floors[rows], np.finfo(float).eps)
        score, skew = bias / variance**0.5, np.sum(parts**3) / variance**1.5
        unskewed = score + skew * score**2 / 3 + skew**2 * score**3 / 27 + skew / 6  # Hall, 1992
        clear = -special.stdtrit(max(1 / (shares @ shares) - 1, 1), chance)
        is_real = min(abs(score), abs(unskewed)) > clear and abs(bias) > self._notable
        return float(score) if is_real else 0.0

    def _spread(self, values: np.ndarray) -> float:
        centred = values - np.average(values, weights=self._weights)
        return float(np.sqrt(np.average(centred**2, weights=self._weights)))
