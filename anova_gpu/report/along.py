"""What the rows show along one column: the mean prediction, and any actual mean beside it."""

from typing import Any

import numpy as np

from anova_gpu.features.columns import CATEGORY
from anova_gpu.model.fitted import Model
from anova_gpu.model.sampling import SampledRows
from anova_gpu.plots.effects import BANDED_CLASSES, CURVE_POINTS, leading_classes, legend_above
from anova_gpu.plots.scales import Scale, has_code, scale_of
from anova_gpu.plots.style import RED, axes, class_colour, literal, literals, plain_ticks
from anova_gpu.report.bands import bands_of, mean_and_error
from anova_gpu.uncertainty.spreads import INTERVAL_90

_BANDS, _BAND_ROWS, _LEAST_ROWS = (3, 12), 40, 5


def draw_along(
    model: Model, rows: SampledRows, predicted: np.ndarray, target: str, column: int, ax: Any
) -> None:
    scale = scale_of(model, column, CURVE_POINTS, rows.codes[column])
    members = _members(scale, rows.codes[column])
    axes(ax)
    if model.classes is None:
        _draw_means(ax, scale, members, rows.weights, predicted, rows.y, RED)
        ax.set_ylabel(f"mean {literal(target)}", fontsize="small")
    elif len(model.classes) == 2:
        _draw_means(ax, scale, members, rows.weights, predicted[:, 1], _hits(rows.y, 1), RED)
        ax.set_ylabel(f"share of {literal(str(model.classes[1]))}", fontsize="small")
    else:
        names = literals(list(map(str, model.classes)), 16)
        for own in leading_classes(model, column, BANDED_CLASSES):
            given = rows.weights, predicted[:, own], _hits(rows.y, own)
            _draw_means(ax, scale, members, *given, class_colour(own), f" {names[own]}")
        kinds = "predicted" if np.isnan(rows.y[0]) else "lines predicted, rings actual"
        ax.set_ylabel(f"share: {kinds}", fontsize="small")
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    ends = ax.xaxis.convert_units(scale.places[[0, -1]])  # so that both pictures share their axis
    ax.update_datalim([(end, 0) for end in ends], updatey=False)
    ax.autoscale_view()
    scale.label(ax.xaxis)
    plain_ticks(ax.yaxis)


def _hits(y: np.ndarray, number: int) -> np.ndarray:
    return np.where(np.isnan(y), np.nan, y == number)


def _members(scale: Scale, codes: np.ndarray) -> dict[float, np.ndarray]:
    """The rows of each band, by its position."""
    positions = scale.position(codes)
    if scale.is_discrete:
        masks = [has_code(codes, code) for code in (*scale.codes, *scale.apart)]
    else:
        count = int(np.clip(len(codes) // _BAND_ROWS, *_BANDS))
        masks = [band.rows for band in bands_of(scale.feature, codes, count)]
    masks = [mask & ~np.isnan(positions) for mask in masks]
    return {float(positions[own].mean()): own for own in masks if own.sum() >= _LEAST_ROWS}


def _draw_means(
    ax: Any,
    scale: Scale,
    members: dict[float, np.ndarray],
    weights: np.ndarray,
    predicted: np.ndarray,
    actual: np.ndarray,
    colour: str,
    name: str | None = None,
) -> None:
    if not members:
        return
    positions = np.array(list(members))
    places = scale.coordinate(positions)
    means = np.array([mean_and_error(predicted[own], weights[own])[0] for own in members.values()])
    is_joined = (positions < scale.codes[-1] + scale.apart_step / 2) & (scale.kind != CATEGORY)
    ax.plot(places[is_joined], means[is_joined], color=colour)
    ax.plot(places, means, "_", color=colour, ms=9, mew=2, label=name or "predicted")
    if np.isnan(actual[0]):
        return
    found = [mean_and_error(actual[own], weights[own]) for own in members.values()]
    means, errors = np.transpose(found)
    colour, label = (colour, None) if name else ("black", "actual")
    style = {"fmt": "o", "mfc": "none", "ms": 5, "elinewidth": 0.8}
    ax.errorbar(places, means, INTERVAL_90 * errors, color=colour, label=label, **style)
