"""`drift`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import real_number
from anova_gpu.boundary.user_types import RowValues, TableInput
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.features.classes import numbered
from anova_gpu.features.columns import CATEGORY
from anova_gpu.model.sampling import sample_rows
from anova_gpu.monitoring.findings import Findings, find_drift
from anova_gpu.monitoring.result import Drift
from anova_gpu.monitoring.stability import NUMBER_BINS, count_bins, cut_numbers, slack
from anova_gpu.monitoring.tallies import ColumnTally, Tallier, Tally, join_tallies
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source
from anova_gpu.report.subjects import Subject, subject_of
from anova_gpu.scorecard.card import Scorecard

_EDGE_ROWS = 100_000  # of the reference; they place the bins, and all rows are then counted
_UNKNOWN_CLASS = -1

ForBoth = str | float | tuple[RowValues | None, RowValues | None] | None


def drift(
    model: ANOVAEstimator | Scorecard,
    X_reference: TableInput,
    X_new: TableInput,
    y_reference: RowValues | None = None,
    y_new: RowValues | None = None,
    *,
    sample_weight: ForBoth = None,
    exposure: ForBoth = None,
    offset: ForBoth = None,
    max_psi: float = 0.1,
) -> Drift:
    """Which columns have moved between two sets of rows, and which moves matter to the model.

    Args:
        model: A fitted regressor or classifier, or a scorecard.
        X_reference: Such as the training rows. Both may be anything that `predict` takes, of any
            size.
        X_new: Such as last month's.
        y_reference: Any targets: values, or a column's name.
        y_new: Likewise; they give actual over expected.
        sample_weight: The name of a column of both, or a pair: the reference's values and the new.
        exposure: Likewise; by default the column that was named to `fit`.
        offset: Likewise, or one number.
        max_psi: A larger population stability index raises an alarm, unless chance explains it.

    Returns:
        The figures, which show themselves in a notebook.

    Examples:
        >>> X, y = ag.datasets.friedman1(2000, seed=0)
        >>> model = ag.ANOVARegressor(terms=[3, 4]).fit(X, y)
        >>> later = X[X[:, 3] > 0.4]
        >>> drift = ag.drift(model, X, later)
        >>> round(drift.shift[3]), drift.psi[3] > 0.25, drift.psi[4] > 0.1
        (2, True, False)
    """
    subject, max_psi = subject_of(model), real_number("max_psi", max_psi)
    given = {"sample_weight": sample_weight, "exposure": exposure, "offset": offset}
    of_reference, of_new = zip(*map(_for_each, given, given.values()), strict=True)
    reference = subject.open(X_reference, y_reference, *of_reference)
    new = subject.open(X_new, y_new, *of_new)
    have_targets = y_reference is not None, y_new is not None
    return Drift(compare_rows(subject, reference, new, have_targets), max_psi)


def compare_rows(
    subject: Subject, reference: Source, new: Source, have_targets: tuple[bool, bool]
) -> Findings:
    if subject.classes is not None:
        reference, new = (
            source._replace(chunks=numbered(source.chunks, subject.classes, _UNKNOWN_CLASS))
            if has_target
            else source
            for source, has_target in zip((reference, new), have_targets, strict=True)
        )
    tallier = _place_bins(subject, reference, new.n_rows)
    before = _tally(tallier, reference, "reference")
    ranges = {column: _range(before.columns[column]) for column in tallier.starts}
    return find_drift(tallier, before, _tally(replace(tallier, ranges=ranges), new, "new"))


def _for_each(name: str, given: ForBoth) -> tuple[Any, Any]:
    if given is None or np.isscalar(given):
        return given, given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            f"{name} must name a column of both tables, or be a pair: (the reference's, the new)"
        )
    return given[0], given[1]


def _place_bins(subject: Subject, reference: Source, n_new: int) -> Tallier:
    rows = sample_rows(subject.encoder, reference, _EDGE_ROWS)
    if not len(rows.y):
        raise _weightless("reference")
    count = count_bins(reference.n_rows, n_new, NUMBER_BINS)
    starts = {
        column: cut_numbers(rows.codes[column], rows.weights, count, feature.codes)
        for column, feature in enumerate(subject.encoder.features)
        if feature.kind != CATEGORY and not np.isnan(feature.low)
    }
    scores = subject.scores(subject.with_checked_offsets(rows))
    return Tallier(subject, starts, [cut_numbers(own, rows.weights, count) for own in scores.T], {})


def _tally(tallier: Tallier, source: Source, side: str) -> Tally:
    tally: Tally | None = source.chunks.total(partial(Chunk.read, reader=tallier), join_tallies)
    if tally is None:
        raise _weightless(side)
    return tally


def _weightless(side: str) -> ValueError:
    return ValueError(f"none of the {side} rows has any weight; give some a weight")


def _range(tally: ColumnTally) -> tuple[float, float]:
    ends = np.array([tally.low, tally.high])
    if tally.low <= tally.high:
        ends += [-1, 1] * slack(ends, tally.high - tally.low)
    return float(ends[0]), float(ends[1])
