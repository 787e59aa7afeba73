"""Bar charts: importances, and one prediction's breakdown."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from anova_gpu.approximation.expansion import Expansion
from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import whole_number
from anova_gpu.features.columns import CATEGORY, DATE, Column
from anova_gpu.features.frames import as_tabular
from anova_gpu.partitions.sources import rows_between
from anova_gpu.plots.style import BLUE, GREY, RED, axes, fitted_model, literal
from anova_gpu.series.terms import Term


def ranking(model: Any, top: int = 15, ax: Any = None) -> Any:
    """The leading columns of an `ANOVARegressor`, or the paper's ranking of an `Expansion`."""
    names = _names(model)
    shares = model.ranking() if isinstance(model, Expansion) else model.feature_importances_
    return _shares([literal(name) for name in names], shares, top, "importance", ax)


def gsi(model: Any, top: int = 15, ax: Any = None) -> Any:
    """The leading terms of an `ANOVARegressor` or an `Expansion`, by share of the variance."""
    names = _names(model)
    if isinstance(model, Expansion):
        terms, shares = list(model.terms), model.gsi().values()
    else:
        terms, shares = list(fitted_model(model).spreads), model.term_importances_.values()
    labels = [_term_label(term, names) for term in terms]
    return _shares(labels, np.array(list(shares)), top, "share of the variance", ax)


def breakdown(model: Any, X: Any, row: int = 0, top: int = 10, ax: Any = None) -> Any:
    """How the terms lead from the intercept to the prediction for one row, counted from 0."""
    fitted, X = fitted_model(model), as_tabular(X)
    row = whole_number("row", row, 0, X.shape[0] - 1)
    one, names = rows_between(X, row, row + 1), fitted.encoder.names
    parts = move(fitted.evaluate("contributions", "cpu", one), CPU)[0]
    cells = fitted.encoder.table(one, row).take(np.zeros(1, int)).columns
    terms = list(fitted.spreads)
    shown = np.argsort(-np.abs(parts), kind="stable")[: whole_number("top", top, 1)]
    labels = [
        f"{literal(names[term[0]], 24)} = {_cell(cells[term[0]])}"
        if len(term) == 1
        else _term_label(term, names)
        for term in (terms[index] for index in shown)
    ]
    steps = parts[shown]
    if len(parts) > len(shown):
        labels.append(f"{len(parts) - len(shown)} other terms")
        steps = np.append(steps, parts.sum() - steps.sum())

    ax, prediction = axes(ax, 7, 1.3 + 0.3 * len(steps)), fitted.intercept + parts.sum()
    starts, colours = fitted.intercept + np.cumsum(steps) - steps, np.where(steps > 0, RED, BLUE)
    bars = ax.barh(
        range(len(steps)),
        steps,
        left=starts,
        color=list(colours) or None,
        tick_label=labels or None,
    )
    ax.bar_label(
        bars,
        [f"{step:+,.0f}" if 100 <= abs(step) < 1e7 else f"{step:+.3g}" for step in steps],
        padding=3,
        fontsize="small",
    )
    ax.axvline(fitted.intercept, color=GREY, linewidth=0.8, linestyle=":")
    ax.axvline(prediction, color=GREY, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.28, y=0.03)
    ax.invert_yaxis()
    ax.set_xlabel(f"intercept {fitted.intercept:.6g} → prediction {prediction:.6g}")
    return ax


def _names(model: Any) -> list[str]:
    if isinstance(model, Expansion):
        return [f"x{variable}" for variable in range(model.dimension)]
    return fitted_model(model).encoder.names


def _term_label(term: Term, names: Sequence[str]) -> str:
    return " & ".join(literal(names[column], max(10, 40 // len(term))) for column in term)


def _cell(column: Column) -> str:
    value = float(column.values[0])
    if np.isnan(value):
        return "missing"
    if column.kind == DATE:
        return str(
            datetime.datetime.fromtimestamp(0, datetime.UTC) + datetime.timedelta(seconds=value)
        )[:10]
    return literal(column.labels[int(value)], 16) if column.kind == CATEGORY else f"{value:.5g}"


def _shares(labels: Sequence[str], shares: np.ndarray, top: int, title: str, ax: Any) -> Any:
    shares = shares if shares.ndim == 1 else shares.mean(axis=1)
    shown = np.argsort(-shares, kind="stable")[: whole_number("top", top, 1)]
    ax = axes(ax, 6, 1 + 0.27 * len(shown))
    bars = ax.barh(range(len(shown)), 100 * shares[shown], color=BLUE)
    ax.bar_label(bars, fmt="%.1f", padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), [labels[index] for index in shown])
    ax.margins(x=0.1, y=0.02)
    ax.invert_yaxis()
    ax.set_xlabel(f"{title}, %")
    return ax
