"""What two tallies say of each column, of the score, and of the targets."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import plain_number
from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.encoder import Feature
from anova_gpu.monitoring.stability import LABEL_BINS, Stability, compare, count_bins, group_labels
from anova_gpu.monitoring.tallies import ColumnTally, Tallier, Tally, bucket_of
from anova_gpu.plots.scales import value_text
from anova_gpu.report.subjects import Subject
from anova_gpu.uncertainty.spreads import INTERVAL_90

_FALSE_ALARMS = 0.002  # the chance of any, between two samples of one table; jobs run daily
_NAMED_LABELS = 20


class ColumnDrift(NamedTuple):
    name: str
    stability: Stability
    shift: np.ndarray  # by predictor
    gaps: tuple[float, float]  # shares of the reference and of the new rows
    outside: float  # of the new rows, those beyond the reference's range or with a new label
    new_labels: list[str]
    is_used: bool
    is_date: bool


class Outcome(NamedTuple):
    """Weighted means over the rows; for each class if there are more than two."""

    actual: np.ndarray
    expected: np.ndarray
    reach: np.ndarray  # half the width of the actual one's 90 % interval

    @property
    def ratio(self) -> np.ndarray:
        return self.actual / np.where(self.expected == 0, np.nan, self.expected)


@dataclass(frozen=True)
class Findings:
    subject: Subject
    n_rows: tuple[int, int]  # of the reference, and new
    columns: list[ColumnDrift]  # the largest shift first
    score: Stability  # among several classes, of the one that has moved the most
    mean_scores: np.ndarray  # (2, predictors)
    offset_shift: np.ndarray | None
    outcomes: tuple[Outcome | None, Outcome | None]

    def alarms(self, max_psi: float) -> list[str]:
        """Later dates always differ, and a column without a term changes nothing."""
        watched = [("the score", self.score)] + [
            (f"column {column.name!r}", column.stability)
            for column in self.columns
            if column.is_used and not column.is_date
        ]
        return [
            f"{name} has the PSI {stability.psi:.2f}"
            for name, stability in watched
            if stability.psi > max_psi and stability.chance < _FALSE_ALARMS / len(watched)
        ]


def find_drift(tallier: Tallier, reference: Tally, new: Tally) -> Findings:
    subject, both = tallier.subject, (reference, new)
    sizes = reference.n_effective, new.n_effective
    shifts = new.parts / new.weight - reference.parts / reference.weight
    columns = []
    for column in sorted(reference.columns):
        feature = subject.encoder.features[column]
        before, after = (tally.columns[column] for tally in both)
        if feature.kind == CATEGORY:
            stability = _compare_labels(feature, before, after, sizes)
            outside, labels = _new_labels(feature, before, after)
        else:
            names = _bin_names(tallier.starts[column], partial(value_text, feature, digits=4))
            stability = compare(names, np.array([before.weights, after.weights]), sizes)
            outside, labels = after.outside, []
        columns.append(
            ColumnDrift(
                feature.name,
                stability,
                shifts[column],
                (
                    float(before.weights[-1] / reference.weight),
                    float(after.weights[-1] / new.weight),
                ),
                outside / new.weight,
                labels,
                is_used=column in subject.used,
                is_date=feature.kind == DATE,
            )
        )
    of_scores = [
        compare(_bin_names(starts, plain_number), np.array(weights), sizes)
        for starts, *weights in zip(
            tallier.score_starts, reference.score_bins, new.score_bins, strict=True
        )
    ]
    return Findings(
        subject,
        (int(reference.sizes[0]), int(new.sizes[0])),
        sorted(columns, key=lambda found: (-np.abs(found.shift).max(), -found.stability.psi)),
        max(of_scores, key=lambda stability: stability.psi),
        np.array([tally.scores / tally.weight for tally in both]),
        shifts[-1] if subject.offset or shifts[-1].any() else None,
        (_outcome(reference), _outcome(new)),
    )


def _outcome(tally: Tally) -> Outcome | None:
    actual, expected, variance = tally.outcomes
    if np.isnan(actual).any():
        return None
    return Outcome(*np.array([actual, expected, INTERVAL_90 * np.sqrt(variance)]) / tally.weight)


def _bin_names(starts: np.ndarray, text: Callable[[float], str]) -> list[str]:
    texts = list(map(text, starts.tolist()))
    if not texts:
        return ["any", "missing"]
    inner = [a if a == b else f"{a} to {b}" for a, b in itertools.pairwise(texts)]
    return [f"below {texts[0]}", *inner, f"from {texts[-1]}", "missing"]


def _compare_labels(
    feature: Feature, before: ColumnTally, after: ColumnTally, sizes: tuple[float, float]
) -> Stability:
    rows = np.array([before.rows[:-1], after.rows[:-1]])
    weights = np.array([before.weights[:-1], after.weights[:-1]])
    count, gaps = count_bins(*sizes, LABEL_BINS), [[before.weights[-1]], [after.weights[-1]]]
    bins = group_labels(rows, weights, count)
    sums = [np.bincount(*pair, count + 1) for pair in zip(bins, weights, strict=True)]
    texts = dict(enumerate(feature.labels))
    texts |= {len(feature.labels) + bucket_of(text): text for text, _ in reversed(before.texts)}
    names = []
    for number in range(count):
        members = np.flatnonzero((bins[1] == number) & (rows[0] > 0)).tolist()
        known = [texts.get(member, "a rare one") for member in members]
        names.append(known[0] if len(known) == 1 else listed(known, 3))
    return compare([*names, "new or single labels", "missing"], np.hstack([sums, gaps]), sizes)


def _new_labels(
    feature: Feature, before: ColumnTally, after: ColumnTally
) -> tuple[float, list[str]]:
    """Give the weight of those that neither the model nor the reference has, and the commonest."""
    unknown = slice(len(feature.labels), -1)
    is_new = before.rows[unknown] == 0
    labels = [text for text, _ in after.texts if is_new[bucket_of(text)]]
    return float(after.weights[unknown][is_new].sum()), labels[:_NAMED_LABELS]
