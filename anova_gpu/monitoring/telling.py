"""The findings on drift as text, as a page, and as JSON."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import plain_number, printable
from anova_gpu.monitoring.findings import ColumnDrift, Findings, Outcome
from anova_gpu.monitoring.stability import Stability
from anova_gpu.report.markup import grid, heading, paragraph, section, sentences, signature, table

_SIDES = "reference", "new"
_HEADER = ["column", "shift", "PSI", "gaps before", "gaps now", "outside"]
_SHOWN_COLUMNS, _BINNED_COLUMNS = 200, 7  # on the page


def summary_lines(findings: Findings, max_psi: float, top: int) -> list[str]:
    lines = [*_verdict(findings, max_psi), *_remarks(findings, top), ""]
    rows = [_HEADER, *_rows(findings, top)]
    widths = [max(len(row[place]) for row in rows) for place in range(len(rows[0]))]
    for name, *figures in rows:
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]))
    return [printable(line).rstrip() for line in lines]


def page_parts(findings: Findings, max_psi: float) -> Iterator[str]:
    yield heading("Drift", 1)
    yield sentences([*_verdict(findings, max_psi), *_remarks(findings, _SHOWN_COLUMNS)])
    yield heading("Columns")
    yield paragraph(
        "A column's shift is its exact part in the change of the mean score. The PSI, or "
        "population stability index, tells how far its values have moved: by custom, under 0.1 is "
        "little and over 0.25 is much. Outside are the new rows beyond the reference's range, or "
        "with a new label."
    )
    sizes = np.array([np.abs(own.shift).max() for own in findings.columns[:_SHOWN_COLUMNS]])
    bars = (sizes / (sizes.max(initial=0) or 1)).tolist()
    yield table(_HEADER, _rows(findings, _SHOWN_COLUMNS), bars)
    yield heading("Where the rows lie")
    undated = (column for column in findings.columns if not column.is_date)
    moved = sorted(undated, key=lambda column: -column.stability.psi)[:_BINNED_COLUMNS]
    binned = [_bins(column.name, column.stability) for column in moved]
    yield grid([_bins("The score", findings.score), *binned])
    yield signature()


def as_json(findings: Findings, max_psi: float) -> dict[str, Any]:
    classes, (before, after) = findings.subject.classes, findings.mean_scores
    outcomes = dict(zip(_SIDES, map(_outcome_entry, findings.outcomes), strict=True))
    return {
        "rows": dict(zip(_SIDES, findings.n_rows, strict=True)),
        "classes": None if classes is None else list(map(str, classes.tolist())),
        "max_psi": max_psi,
        "alarms": findings.alarms(max_psi),
        "score": {
            "psi": findings.score.psi,
            "shift": _numbers(after - before),
            "reference": _numbers(before),
            "new": _numbers(after),
        },
        "offset_shift": None if findings.offset_shift is None else _numbers(findings.offset_shift),
        "columns": list(map(_column_entry, findings.columns)),
        "targets": outcomes,
    }


def _verdict(findings: Findings, max_psi: float) -> Iterator[str]:
    n_reference, n_new = findings.n_rows
    yield f"{n_new:,} new rows beside {n_reference:,} reference rows"
    alarms = findings.alarms(max_psi)
    yield from (f"alarm: {alarm}" for alarm in alarms)
    if not alarms:
        yield f"stable: no PSI that matters is clearly above {max_psi:g}"
    number = _leading(findings)
    before, after = (plain_number(mean) for mean in findings.mean_scores[:, number])
    yield (
        f"the mean score, which is {_scale_name(findings, number)}, went from {before} to {after}; "
        f"its PSI is {findings.score.psi:.3f}"
    )
    for side, outcome in zip(_SIDES, findings.outcomes, strict=True):
        if outcome is not None:
            yield from _outcome_lines(findings, side, outcome)


def _outcome_lines(findings: Findings, side: str, outcome: Outcome) -> Iterator[str]:
    classes = findings.subject.classes
    labels = [None] if classes is None else classes.tolist()[-len(outcome.actual) :]
    for label, actual, expected, reach, ratio in zip(labels, *outcome, outcome.ratio, strict=True):
        of_class = "" if classes is None else f" for {label!r}"
        yield (
            f"actual over expected{of_class} in the {side} rows is {ratio:.3f}: "
            f"{plain_number(actual)} ± {plain_number(reach, 2)} over {plain_number(expected)}"
        )


def _remarks(findings: Findings, top: int) -> Iterator[str]:
    for column in findings.columns[:top]:
        if column.new_labels:
            yield f"column {column.name!r} has new labels: {listed(column.new_labels, 5)}"


def _leading(findings: Findings) -> int:
    """Give the predictor whose mean has moved the most."""
    return int(np.abs(np.subtract(*findings.mean_scores)).argmax())


def _scale_name(findings: Findings, number: int) -> str:
    subject = findings.subject
    if subject.classes is None:
        return (
            "the logarithm of the prediction"
            if subject.family.link.multiplies
            else "the prediction"
        )
    labels = subject.classes.tolist()
    return f"the log odds of {labels[1]!r}" if len(labels) == 2 else f"that of {labels[number]!r}"


def _rows(findings: Findings, top: int) -> list[list[str]]:
    number = _leading(findings)
    rows = [
        [
            printable(column.name) + " (not used)" * (not column.is_used),
            _signed(column.shift[number]),
            f"{column.stability.psi:.3f}",
            *(f"{share:.1%}" for share in (*column.gaps, column.outside)),
        ]
        for column in findings.columns[:top]
    ]
    if rest := findings.columns[top:]:
        shift = sum(column.shift[number] for column in rest)
        rows.append([f"{len(rest):,} more", _signed(shift), *[""] * 4])
    if findings.offset_shift is not None:
        rows.append(["the offset", _signed(findings.offset_shift[number]), *[""] * 4])
    return rows


def _signed(value: float) -> str:
    return "+" * int(value > 0) + plain_number(value, 3)


def _bins(title: str, stability: Stability) -> str:
    psi, _, names, reference, new = stability
    rows = [
        [name, f"{p:.1%}", f"{q:.1%}"] for name, p, q in zip(names, reference, new, strict=True)
    ]
    bars = (new / new.max()).tolist()
    return section(title, f"PSI {psi:.3f}", table(["bin", *_SIDES], rows, bars))


def _column_entry(column: ColumnDrift) -> dict[str, Any]:
    return {
        "name": column.name,
        "used": column.is_used,
        "shift": _numbers(column.shift),
        "psi": column.stability.psi,
        "gaps": dict(zip(_SIDES, column.gaps, strict=True)),
        "out_of_range": column.outside,
        "new_labels": column.new_labels,
    }


def _outcome_entry(outcome: Outcome | None) -> dict[str, Any] | None:
    return outcome and {
        "actual": _numbers(outcome.actual),
        "expected": _numbers(outcome.expected),
        "actual_over_expected": _numbers(outcome.ratio),
    }


def _numbers(values: np.ndarray) -> Any:
    """Give one number, or a list with one for each class. JSON has no NaN."""
    numbers = [value if np.isfinite(value) else None for value in values.tolist()]
    return numbers if len(numbers) > 1 else numbers[0]
