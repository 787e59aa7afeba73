"""The shapes of main effects."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.user_types import (
    ColumnKey,
    TableInput,
)
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.frames import as_tabular
from anova_gpu.model.effects import Effects, predictor_number
from anova_gpu.model.fitted import Model
from anova_gpu.model.predictor_at_rows import terms_at_rows
from anova_gpu.partitions.collection import rows_between
from anova_gpu.plots.following import local_means
from anova_gpu.plots.scales import Scale, scale_of
from anova_gpu.plots.style import (
    BLUE,
    GREY,
    RED,
    axes,
    class_colour,
    fitted_model,
    link_name,
    literals,
    plain_ticks,
    stacked_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_MARKS, _MAX_ROWS, _MAX_CLASSES = 1500, 6000, 8
# The mean in the data is drawn too if it lies so many of its standard errors from the curve, and
# such a share of the curve's size, along that share of the axis.
_CLEAR_ERRORS, _CLEAR_SHARE, _CLEAR_PLACES = 4, 0.4, 0.1
_WIDE_FACTORS = 5  # a wider range of them gets a logarithmic axis
BANDED_CLASSES = 3  # more bands would hide one another

Codes = list[np.ndarray]


class _Look(NamedTuple):
    colour: str
    name: str | None
    has_band: bool = True


def main_effect(
    model: ANOVAEstimator,
    column: ColumnKey,
    X: TableInput | None = None,
    ax: "Axes | None" = None,
    *,
    label: object = None,
    cycle: str | None = None,
) -> "Axes":
    """A column's centred main effect with a 90 % band; with a log link, as a factor.

    Special codes and gaps stand apart, on the right. In a new figure, a date gets a panel for its
    trend and for each cycle that the model uses.

    Args:
        model: A fitted regressor or classifier.
        column: Its name or position.
        X: Rows. A rug then shows where they lie, and their mean prediction is added where that
            tells another story.
        ax: Matplotlib axes to draw on; by default those of a new figure.
        label: One of three or more classes.
        cycle: One part of a date, as in `model.effect`.

    Returns:
        The axes; of several panels, the first.

    Examples:
        >>> axes = ag.plots.main_effect(model, 2, X)
    """
    fitted = fitted_model(model)
    effects, number = Effects.of(fitted), predictor_number(fitted, label)
    if isinstance(cycle, tuple | list):
        raise ValueError("cycle must be one here; draw two with plots.pair")
    terms = [effects.find("column", [column], cycle)]
    if ax is None and cycle is None:
        terms = effects.main_effects_of(*terms[0]) or terms
    codes = None if X is None else effects.parts.codes(some_codes(fitted, X, _MAX_ROWS))
    panels = [axes(ax)] if len(terms) == 1 else stacked_axes(len(terms))
    for (part,), panel in zip(terms, panels, strict=True):
        draw_main_effect(effects, part, codes, panel, number)
    return panels[0]


def draw_main_effect(
    effects: Effects,
    column: int,
    codes: Codes | None,
    ax: Any,
    number: int | None,
    with_mean: bool = True,
) -> Any:
    """`number` is that of the predictor; with None, the leading classes get a curve each."""
    model = effects.model
    scale = scale_of(model, column, 1, codes[column] if codes else None)
    shown = np.exp if model.multiplies else np.asarray
    ax.axhline(shown(0.0), color=GREY, linewidth=0.6)
    if number is None:
        assert model.classes is not None
        names = literals(list(map(str, model.classes)), 16)
        banded = leading_classes(model, column, BANDED_CLASSES)
        for own in leading_classes(model, column, _MAX_CLASSES):
            look = _Look(class_colour(own), f" {names[own]}", own in banded)
            _draw_curve(ax, effects, own, column, scale, look)
    else:
        mean = _other_story(model, number, column, scale, codes) if codes and with_mean else None
        name = None if mean is None else "all else equal"
        _draw_curve(ax, effects, number, column, scale, _Look(BLUE, name))
        if mean is not None:
            style = "x" if scale.kind == CATEGORY else "-"
            ax.plot(scale.places, shown(mean), style, color=RED, lw=1, label="mean in the data")
    if codes and not scale.is_discrete:
        _draw_rug(ax, scale, codes[column])
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax) if number is None else ax.legend(frameon=False, fontsize="small")
    scale.label(ax.xaxis)
    label_effects(ax, model, f"{'factor' if model.multiplies else 'effect'} on", number)
    if with_mean and (others := [c for c in model.group_of(column) if c != column]):
        names = literals(model.encoder.names, 20)
        more = f" and {len(others) - 2} more" if others[2:] else ""
        title = f"shares its effect with {', '.join(names[c] for c in others[:2])}{more}"
        ax.set_title(title, fontsize="small", loc="left", pad=6 if number is not None else 40)
    return ax


def leading_classes(model: Model, column: int, most: int) -> list[int]:
    sizes = [-own.spreads.get((column,), 0) for own in model.predictors]
    return sorted(np.argsort(sizes, kind="stable")[:most].tolist())


def legend_above(ax: Any, title: str | None = None) -> None:
    """So that it hides none of many curves."""
    ax.legend(
        title=title,
        title_fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        handlelength=1,
        columnspacing=1,
        borderaxespad=0,
    )


def label_effects(ax: Any, model: Model, prefix: str, number: int | None) -> None:
    ax.set_ylabel(f"{prefix} {link_name(model, number)}", fontsize="small")
    if model.multiplies and ax.dataLim.y1 > _WIDE_FACTORS * ax.dataLim.y0:
        ticker = import_extra("matplotlib.ticker", "plots")
        ax.set_yscale("log")
        is_vast = ax.dataLim.y1 > _WIDE_FACTORS**4 * ax.dataLim.y0
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1,) if is_vast else (1, 2, 5)))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    plain_ticks(ax.yaxis, "×" if model.multiplies else "")


def _other_story(
    model: Model, number: int, column: int, scale: Scale, codes: Codes
) -> np.ndarray | None:
    """The mean prediction in the rows, if correlated columns move it away from the curve."""
    predictor, rows = model.predictors[number], codes[column]
    terms = terms_at_rows(predictor, codes)
    own = terms.pop((column,), np.zeros(len(rows)))
    rest = np.sum([0 * own, *terms.values()], axis=0)
    gaps, errors = local_means(scale, rows, rest - rest.mean())
    size = np.abs(predictor.effect((column,), [scale.codes])).max()
    is_clear = np.abs(gaps) > np.maximum(_CLEAR_ERRORS * errors, _CLEAR_SHARE * size)
    return local_means(scale, rows, own)[0] + gaps if is_clear.mean() > _CLEAR_PLACES else None


def _draw_curve(
    ax: Any, effects: Effects, number: int, column: int, scale: Scale, look: _Look
) -> None:
    colour, name, has_band = look
    shown = np.exp if effects.model.multiplies else np.asarray

    def with_band(codes: np.ndarray) -> list[np.ndarray]:
        if has_band:
            return list(map(shown, effects.band(number, (column,), [codes])))
        return [shown(effects.values(number, (column,), [codes]))] * 3

    def draw_bars(codes: np.ndarray, style: str, name: str | None) -> None:
        middle, low, high = with_band(codes)
        bars, places = [middle - low, high - middle], scale.place(codes)
        ax.errorbar(places, middle, bars, fmt=style, color=colour, ms=5, capsize=3, label=name)

    if scale.is_discrete:
        draw_bars(scale.codes, "o" if scale.kind == CATEGORY else "o-", name)
    else:
        middle, low, high = with_band(scale.codes)
        ax.fill_between(scale.places, low, high, color=colour, alpha=0.2, lw=0, rasterized=True)
        width = 0.7 if scale.kind == DATE or not has_band else 1.5
        ax.plot(scale.places, middle, color=colour, linewidth=width, label=name)
    if len(points := np.array(scale.points)):
        values = shown(effects.values(number, (column,), [points]))
        note = "single values" if colour == BLUE else None
        ax.plot(scale.place(points), values, ".", color=colour, markersize=4, label=note)
    if len(scale.apart):
        draw_bars(scale.apart, "D", None)


def _draw_rug(ax: Any, scale: Scale, codes: np.ndarray) -> None:
    places = scale.place(codes[:: -(-len(codes) // MAX_MARKS)])
    style = {"color": GREY, "alpha": 0.15, "rasterized": True}
    ax.plot(places, np.full(len(places), 0.02), "|", transform=ax.get_xaxis_transform(), **style)


def some_codes(model: Model, X: Any, most: int) -> Codes:
    X = as_tabular(X)
    spaced = rows_between(X, 0, X.shape[0], -(-X.shape[0] // most) or 1)
    return [move(codes, CPU) for codes in model.encoder.read(spaced)]
