"""A scorecard in a few lines of text."""

import numpy as np

from anova_gpu.boundary.text import plain_number, printable
from anova_gpu.scorecard.card_tables import IDENTITY, LOG, LOGIT, SOFTMAX, Table
from anova_gpu.scorecard.contents import Contents, Header


def summary_lines(contents: Contents) -> list[str]:
    tables, form = contents.tables, contents.header.link.form
    names = [printable(" & ".join(table.bands)) for table in tables]
    width = max(map(len, ["table", *names]))
    lines = [*description(contents), "", f"{'table':<{width}}{'cells':>8}  {form or 'value'}"]
    for name, table in zip(names, tables, strict=True):
        lines.append(f"{name:<{width}}{len(table):>8,}  {_range(table)}")
    return lines


def description(contents: Contents) -> list[str]:
    header, link = contents.header, contents.header.link
    first = f"{len(contents.tables):,} tables with {sum(map(len, contents.tables)):,} cells"
    if not header.class_axis:
        first += f"; intercept {plain_number(contents.intercept[0], 6)}"
    if link.form:
        shown = link.shown(contents.intercept[0], with_intercept=True)
        first += f" ({link.form} {plain_number(shown, 6)})"
    return list(map(printable, [first, *_meaning(header), *_distance(contents)]))


def _meaning(header: Header) -> list[str]:
    labels = [] if header.classes is None else header.classes.tolist()
    addends = "the values and the offset" if header.offset else "the values"
    name = header.link.name
    if name == LOGIT and (points := header.link.points):
        return [
            f"{addends} add up to the log odds of {labels[1]!r}",
            f"{points.base_score:g} points mean odds of {points.base_odds:g} to 1 for "
            f"{labels[points.sign > 0]!r}, and {points.to_double:g} more double them",
        ]
    if name == SOFTMAX:
        return [f"{addends} add up to each class's log probability, but for a common constant"]
    rate = " per exposure" * header.has_exposure
    if name == LOG:
        return [f"{addends} add up to the logarithm of the prediction{rate}, so factors multiply"]
    return [f"{addends} add up to the prediction"]


def _distance(contents: Contents) -> list[str]:
    usual, largest, added = contents.header.distance
    gaps = (
        f"{plain_number(usual, 2)} as the root mean square, and {plain_number(largest, 2)} at most"
    )
    if contents.digest != contents.header.digest:
        return [f"it has been edited; before that, its sums lay from the model's by {gaps}"]
    measure = "error" if contents.header.link.name == IDENTITY else "deviance"
    cost = [] if added is None else [f"that should add {added:.2%} to the model's {measure}"]
    return [f"its sums lie from the model's by {gaps}", *cost]


def _range(table: Table) -> str:
    values = table._link.shown(table.values) if table._link.form else table.values
    return f"{plain_number(np.min(values), 3)} to {plain_number(np.max(values), 3)}"
