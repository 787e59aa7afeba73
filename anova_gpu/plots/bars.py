"""Bar charts: importances, indices, and one prediction's breakdown."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from anova_gpu.approximation.expansion import Expansion
from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import listed, one_of, whole_number
from anova_gpu.boundary.text import plain_number
from anova_gpu.boundary.user_types import (
    ColumnKey,
    TableInput,
)
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.features.columns import CATEGORY, NUMBER, Column
from anova_gpu.features.encoder import Feature
from anova_gpu.features.frames import as_tabular
from anova_gpu.model.effects import Effects, predictor_number
from anova_gpu.model.quantities import evaluate
from anova_gpu.partitions.collection import rows_between
from anova_gpu.plots.scales import value_text
from anova_gpu.plots.style import (
    BLUE,
    GREY,
    RED,
    axes,
    fitted_model,
    link_name,
    literal,
    literals,
    plain_ticks,
)
from anova_gpu.sensitivity.figures import KINDS
from anova_gpu.sensitivity.result import Indices
from anova_gpu.series.terms import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KIND_NAMES = {
    "first": "first-order",
    "total": "total",
    "shapley": "Shapley",
    "second": "second-order",
}
_KIND_COLOURS = {"first": "#92c5de", "total": BLUE, "shapley": "#ef8a62", "second": "#5aae61"}
_MOST_PAIRS = 5


def ranking(model: Any, top: int = 15, ax: "Axes | None" = None) -> "Axes":
    """The leading columns of an estimator, or the paper's ranking of an `Expansion`.

    Columns that stand in for one another share a bar.

    Args:
        model: A fitted regressor or classifier, or an `Expansion`.
        top: How many bars to draw.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> axes = ag.plots.ranking(model, top=5)
    """
    names = literals(_names(model))
    if isinstance(model, Expansion):
        return _shares(names, model.ranking(), top, "importance", ax)
    fitted = fitted_model(model)
    ranked = fitted.ranking()
    labels = [
        " +\n".join(names[c] for c in own[:2]) + (f" + {len(own) - 2} more" if own[2:] else "")
        for own in ranked
    ]
    shares = np.array(list(ranked.values()))
    return _shares(labels, shares, top, "importance", ax)


def gsi(model: Any, top: int = 15, ax: "Axes | None" = None) -> "Axes":
    """The leading terms of an estimator or an `Expansion`, by share of the variance.

    Args:
        model: A fitted regressor or classifier, or an `Expansion`.
        top: How many bars to draw.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> axes = ag.plots.gsi(model)
    """
    shares = model.gsi() if isinstance(model, Expansion) else fitted_model(model).shares
    labels = _term_labels(list(shares), _names(model))
    return _shares(labels, np.array(list(shares.values())), top, "share of the variance", ax)


def indices(
    result: Indices,
    top: int = 12,
    ax: "Axes | None" = None,
    *,
    kinds: Sequence[str] = (*KINDS, "second"),
    output: ColumnKey = 0,
) -> "Axes":
    """What `analyze` found, with its intervals: the leading inputs and pairs.

    Args:
        result: From `analyze`.
        top: How many inputs to show.
        ax: Matplotlib axes to draw on; by default those of a new figure.
        kinds: Any of "first", "total", "shapley" and "second".
        output: One of several, by name or position.

    Returns:
        The axes.

    Examples:
        >>> axes = ag.plots.indices(model.analyze(X), kinds=["first", "total"])
    """
    if not isinstance(result, Indices):
        raise TypeError(f"result must be what analyze returns, got {type(result).__name__}")
    kinds = [
        one_of("kinds", kind, (*KINDS, "second"))
        for kind in ([kinds] if isinstance(kinds, str) else kinds)
    ]
    outputs = result.outputs or [""]
    if isinstance(output, str) and output not in outputs:
        raise ValueError(f"output is {output!r}, but the outputs are {listed(outputs)}; name one")
    row = (
        outputs.index(output)
        if isinstance(output, str)
        else whole_number("output", output, 0, len(outputs) - 1)
    )
    top, names = whole_number("top", top, 1), literals(result.names)
    pairs = result._leading_pairs(row, min(top, _MOST_PAIRS)) if "second" in kinds else {}
    kinds = [kind for kind in kinds if kind != "second"]
    shown = np.argsort(-np.atleast_2d(result.shapley)[row], kind="stable")[: top if kinds else 0]
    ax = axes(ax, 6, 1.2 + 0.15 * (len(shown) + len(pairs)) * (1 + len(kinds)))
    height = 0.8 / max(1, len(kinds))

    def draw(kind: str, places: np.ndarray, figures: Any) -> None:
        middle, low, high = figures
        style = {"color": _KIND_COLOURS[kind], "error_kw": {"elinewidth": 0.8, "capsize": 1.5}}
        bars = [middle - low, high - middle]
        ax.barh(places, middle, height, xerr=bars, label=_KIND_NAMES[kind], **style)

    for number, kind in enumerate(kinds):
        figures = [
            np.atleast_2d(own)[row, shown]
            for own in (getattr(result, kind), *result.interval(kind))
        ]
        draw(kind, np.arange(len(shown)) - 0.4 + (number + 0.5) * height, figures)
    if pairs:
        draw("second", len(shown) + np.arange(len(pairs)), np.transpose(list(pairs.values())))
    labels = [names[i] for i in shown] + [" & ".join(literals(pair, 18)) for pair in pairs]
    ax.set_yticks(range(len(labels)), labels)
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="lower right")
    of_output = f" of {literal(outputs[row], 20)}" if result.outputs else ""
    ax.set_xlabel(f"share of the variance{of_output}, with {100 * result.level:g} % intervals")
    return ax


def breakdown(
    model: ANOVAEstimator,
    X: TableInput,
    row: int = 0,
    top: int = 10,
    ax: "Axes | None" = None,
    *,
    label: object = None,
) -> "Axes":
    """How the terms lead from the intercept to the prediction for one row.

    A date's trend and cycles have bars of their own.

    Args:
        model: A fitted regressor or classifier.
        X: Rows in memory.
        row: Its position, counted from 0.
        top: How many terms to show singly.
        ax: Matplotlib axes to draw on; by default those of a new figure.
        label: One of three or more classes; by default the predicted one.

    Returns:
        The axes.

    Examples:
        >>> axes = ag.plots.breakdown(model, X, row=7)
    """
    fitted, X = fitted_model(model), as_tabular(X)
    row, number = whole_number("row", row, 0, X.shape[0] - 1), predictor_number(fitted, label)
    one, encoder = rows_between(X, row, row + 1), fitted.encoder
    parts = move(evaluate(fitted, "contributions", "cpu", one), CPU)[0]
    parts = parts.reshape(len(parts), len(fitted.predictors))
    intercepts = [own.intercept for own in fitted.predictors]
    number = int(np.argmax(parts.sum(axis=0) + intercepts)) if number is None else number
    parts, intercept = parts[:, number], intercepts[number]
    effects = Effects.of(fitted)
    table = encoder.table(one, row)
    codes = effects.parts.codes([move(column, CPU) for column in encoder.codes(table, row)])
    by_term = effects.split_row(number, dict(zip(fitted.spreads, parts, strict=True)), codes)
    cells = table.take(np.zeros(1, int)).columns
    cells += [Column(NUMBER, phases) for phases in codes[len(cells) :]]
    parts, encoder = np.array(list(by_term.values())), effects.model.encoder
    shown = np.argsort(-np.abs(parts), kind="stable")[: whole_number("top", top, 1)]
    terms = [list(by_term)[index] for index in shown]
    longest = 48 if effects.parts.cycles else 28
    labels = [
        f"{text} = {_cell(cells[term[0]], encoder.features[term[0]])}" if len(term) == 1 else text
        for term, text in zip(terms, _term_labels(terms, encoder.names, longest), strict=True)
    ]
    steps = parts[shown]
    if len(parts) > len(shown):
        labels.append(f"{len(parts) - len(shown)} other terms")
        steps = np.append(steps, parts.sum() - steps.sum())

    ax, end = axes(ax, 7, 1.3 + 0.3 * len(steps)), intercept + parts.sum()
    starts, colours = intercept + np.cumsum(steps) - steps, np.where(steps > 0, RED, BLUE)
    bars = ax.barh(
        range(len(steps)),
        steps,
        left=starts,
        color=list(colours) or None,
        tick_label=labels or None,
    )
    as_shown = np.exp if fitted.multiplies else float
    signs = ("×" if fitted.multiplies else "+" * int(step > 0) for step in steps)
    texts = [
        sign + plain_number(as_shown(step), 3) for sign, step in zip(signs, steps, strict=True)
    ]
    ax.bar_label(bars, texts, padding=3, fontsize="small")
    ax.axvline(intercept, color=GREY, linewidth=0.8, linestyle=":")
    ax.axvline(end, color=GREY, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.28, y=0.03)
    ax.invert_yaxis()
    ax.xaxis.get_major_locator().set_params(nbins=5)
    plain_ticks(ax.xaxis)
    if fitted.multiplies:
        _logarithmic_ticks(ax.xaxis)
    first, last = (plain_number(as_shown(own), 6) for own in (intercept, end))
    start, goal = "base" if fitted.multiplies else "intercept", link_name(fitted, number)
    ax.set_xlabel(f"{start} {first} → {goal.removeprefix('the ')} {last}")
    return ax


def _logarithmic_ticks(axis: Any) -> None:
    """The axis holds logarithms; its ticks are round values of the numbers themselves."""
    low, high = axis.get_view_interval()
    digits = max(1, 1 - int(np.floor(np.log10((high - low) / 4))))
    values = sorted({float(f"{own:.{digits}g}") for own in np.exp(np.linspace(low, high, 6))})
    values = [own for own in values if low <= np.log(own) <= high]
    axis.set_ticks(np.log(values), [plain_number(own, digits) for own in values])


def _names(model: Any) -> list[str]:
    if isinstance(model, Expansion):
        return [f"x{variable}" for variable in range(model.dimension)]
    return fitted_model(model).encoder.names


def _term_labels(terms: Sequence[Term], names: Sequence[str], longest: int = 40) -> list[str]:
    by_order = {order: literals(names, max(12, longest // order)) for order in set(map(len, terms))}
    return [" & ".join(by_order[len(term)][column] for column in term) for term in terms]


def _cell(column: Column, feature: Feature) -> str:
    value = float(column.values[0])
    if column.kind == CATEGORY and not np.isnan(value):
        return literal(column.labels[int(value)], 16)
    return value_text(replace(feature, kind=column.kind), value, 5)


def _shares(labels: Sequence[str], shares: np.ndarray, top: int, title: str, ax: Any) -> Any:
    shares = shares if shares.ndim == 1 else shares.mean(axis=1)
    shown = np.argsort(-shares, kind="stable")[: whole_number("top", top, 1)]
    ax = axes(ax, 6, 1 + (0.4 if any("\n" in labels[i] for i in shown) else 0.27) * len(shown))
    bars = ax.barh(range(len(shown)), 100 * shares[shown], color=BLUE)
    ax.bar_label(bars, fmt="%.1f", padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), [labels[index] for index in shown])
    ax.margins(x=0.1, y=0.02)
    ax.invert_yaxis()
    ax.set_xlabel(f"{title}, %")
    return ax
