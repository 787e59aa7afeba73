"""The report's sections on how a model or a scorecard does on rows with a target."""

from collections.abc import Iterator

import numpy as np

from anova_gpu.boundary.text import plain_number
from anova_gpu.report.assessment import Quality
from anova_gpu.report.bias import biased_slices
from anova_gpu.report.charts import charts
from anova_gpu.report.markup import grid, heading, paragraph, picture, table
from anova_gpu.report.slices import described, worst_slices
from anova_gpu.report.subjects import Subject


def quality_sections(
    subject: Subject, quality: Quality | None, provenance: str, measure: str
) -> Iterator[str]:
    """`measure` names the target, and `provenance` tells where the rows are from."""
    yield heading("Fit quality")
    yield paragraph(provenance)
    if quality is None:
        return
    pictures = (picture(draw, about) for about, draw in charts(subject, quality, measure).items())
    yield grid([table((), list(quality.metrics.figures.items())), *pictures])
    has_intervals = "coverage_90" in quality.metrics.values
    if has_intervals and subject.family.counts_events and np.median(quality.rows.y) == 0:
        yield paragraph("An interval of a few whole counts must cover more than it promises.")
    yield from _biased(subject, quality)
    yield from _worst(subject, quality)


def _biased(subject: Subject, quality: Quality) -> Iterator[str]:
    yield heading("Where the model is off")
    if not (slices := biased_slices(subject, quality)):
        yield paragraph("No slice of these rows has a clear bias.")
        return
    yield paragraph(
        "In these slices the actual figure differs from the predicted one by more than chance "
        "explains. The clearest comes first."
    )
    rows = [
        [
            described(subject, bias.parts),
            f"{len(bias.rows):,}",
            *_means(subject, quality, bias.rows),
            f"{bias.score:+.1f}" if abs(bias.score) < 1000 else "over 1000",
        ]
        for bias in slices
    ]
    yield table(["slice", "rows", *_mean_names(subject), "standard errors"], rows)


def _worst(subject: Subject, quality: Quality) -> Iterator[str]:
    yield heading("Where the model does worst")
    if not (slices := worst_slices(subject, quality)):
        yield paragraph("No slice of these rows is clearly worse than the rest.")
        return
    yield paragraph(
        f"Slices of those rows, by their mean {quality.metrics.loss_name} over that of all. "
        "Where the actual and the predicted figure agree, a slice is just noisy."
    )
    rows = [
        [
            described(subject, worst.parts),
            f"{len(worst.rows):,}",
            f"×{worst.loss_ratio:.1f}",
            *_means(subject, quality, worst.rows),
        ]
        for worst in slices
    ]
    yield table(["slice", "rows", quality.metrics.loss_name, *_mean_names(subject)], rows)


def _mean_names(subject: Subject) -> tuple[str, str]:
    if subject.classes is None:
        return "actual mean", "predicted mean"
    if len(subject.classes) == 2:
        return f"actual share of {subject.classes[1]}", "predicted share"
    return "actual accuracy", "predicted accuracy"


def _means(subject: Subject, quality: Quality, rows: np.ndarray) -> list[str]:
    means = np.average(
        [values[rows] for values in quality.outcomes()], 1, quality.rows.weights[rows]
    )
    return list(map(plain_number if subject.classes is None else "{:.1%}".format, means))
