"""The shapes of pair terms: a map, or a curve for each of a few labels."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage

from anova_gpu.boundary.arguments import column_indices
from anova_gpu.boundary.user_types import (
    ColumnKey,
    TableInput,
)
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.features.columns import CATEGORY
from anova_gpu.model.fitted import Model
from anova_gpu.plots.effects import MAX_MARKS, Codes, label_effects, legend_above, some_codes
from anova_gpu.plots.scales import Scale, scale_of, value_text
from anova_gpu.plots.style import (
    axes,
    fitted_model,
    link_name,
    literal,
    literals,
    plain_ticks,
    predictor_number,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS, _MAX_ROWS, _FEW_LABELS = 120, 20_000, 6
_REACH = 3.0  # cells, over which a row supports the picture
_NO_ROWS = "#d4d4d4"  # white would read as no effect
_FAINT = 0.2


class _Axis(NamedTuple):
    """The cells along one column. Empty ones keep special codes and gaps apart."""

    scale: Scale
    codes: np.ndarray
    edges: np.ndarray  # positions
    is_empty: np.ndarray

    @property
    def n_levels(self) -> float:
        return np.sum(~self.is_empty) if self.scale.is_discrete else np.inf


class _Surface(NamedTuple):
    across: _Axis
    up: _Axis
    values: np.ndarray  # (up, across)
    support: np.ndarray  # from 0 without rows nearby to 1


def pair(
    model: ANOVAEstimator,
    first: ColumnKey,
    second: ColumnKey,
    X: TableInput,
    ax: "Axes | None" = None,
    *,
    label: object = None,
) -> "Axes":
    """The interaction of two columns, beyond their main effects.

    It is a map, or if one column has up to six values, a curve for each of those.

    Args:
        model: A fitted regressor or classifier.
        first: A column's name or position.
        second: The other's.
        X: Rows. The picture fades where there are none.
        ax: Matplotlib axes to draw on; by default those of a new figure.
        label: One of three or more classes; by default that for which the pair matters the most.

    Returns:
        The axes.

    Examples:
        >>> axes = ag.plots.pair(model, 0, 1, X)
    """
    fitted = fitted_model(model)
    a, b = column_indices("first and second", [first, second], fitted.encoder.names)
    if a == b:
        raise ValueError(f"first and second are both {first!r}; use main_effect for one column")
    number, codes = predictor_number(fitted, label), some_codes(fitted, X, _MAX_ROWS)
    return draw_pair(fitted, (a, b), codes, axes(ax, 6, 4.4), number)


def draw_pair(
    model: Model, columns: tuple[int, ...], codes: Codes, ax: Any, number: int | None
) -> Any:
    if number is None:
        sizes = [own.spreads.get(tuple(sorted(columns)), 0) for own in model.predictors]
        number = int(np.argmax(sizes))
    across, up = (_axis(scale_of(model, column, _CELLS, codes[column])) for column in columns)
    if across.n_levels <= _FEW_LABELS and across.n_levels < up.n_levels:
        across, up, columns = up, across, columns[::-1]
    predictor, rows = model.predictors[number], [codes[column] for column in columns]
    grid = np.meshgrid(across.codes, up.codes)
    values = predictor.effect(columns, [own.ravel() for own in grid]).reshape(grid[0].shape)
    values[up.is_empty[:, None] | across.is_empty] = np.nan
    surface = _Surface(across, up, values, _support(across, up, rows))
    if up.n_levels <= _FEW_LABELS:
        _draw_curves(ax, model, number, surface)
    else:
        limit = np.quantile(np.abs(predictor.effect(columns, rows)), 0.995) or 1.0
        _draw_map(ax, model, number, surface, limit)
        _draw_dots(ax, surface, rows)
        up.scale.label(ax.yaxis)
    across.scale.label(ax.xaxis)
    return ax


def _axis(scale: Scale) -> _Axis:
    positions = scale.position(scale.codes)
    middles = (positions[1:] + positions[:-1]) / 2
    reach = 0.25 * scale.apart_step
    if scale.is_discrete and len(positions) > 1 and not len(scale.apart):
        reach = np.diff(positions).min() / 2
    elif not scale.is_discrete:
        reach = np.ptp(positions) / len(positions) / 2
    around = scale.position(scale.apart)[:, None] + np.array([-0.4, 0.4]) * scale.apart_step
    edges = np.array([positions[0] - reach, *middles, positions[-1] + reach, *around.ravel()])
    is_empty = np.array([False] * len(positions) + [True, False] * len(scale.apart))
    return _Axis(scale, np.append(scale.codes, np.repeat(scale.apart, 2)), edges, is_empty)


def _support(across: _Axis, up: _Axis, rows: Codes) -> np.ndarray:
    """The chance that as many other rows would have one nearby."""
    positions = up.scale.position(rows[1]), across.scale.position(rows[0])
    counts = np.histogram2d(*positions, [up.edges, across.edges])[0]
    for axis, own in enumerate((up, across)):
        if not own.scale.is_discrete:
            part = np.moveaxis(counts, axis, 0)[: len(own.scale.codes)]
            part[:] = ndimage.gaussian_filter1d(part, _REACH, 0) * _REACH * np.sqrt(2 * np.pi)
    return -np.expm1(-counts)


def _draw_map(ax: Any, model: Model, number: int, surface: _Surface, limit: float) -> None:
    across, up = (own.scale.coordinate(own.edges) for own in (surface.across, surface.up))
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    mesh = ax.pcolormesh(across, up, surface.values, rasterized=True, **colours)
    bar = ax.figure.colorbar(ax.scatter([], [], c=[], **colours), ax=ax)
    mesh.set(alpha=surface.support * ~np.isnan(surface.values), antialiased=False, linewidth=0)
    ax.set_facecolor(_NO_ROWS)
    if model.multiplies:
        bar.set_label("factor on the prediction", fontsize="small")
        bar.ax.yaxis.set_major_formatter(lambda value, _: f"×{np.exp(value):.3g}")
    else:
        name = "interaction effect" if model.adds_up else f"on {link_name(model, number)}"
        bar.set_label(name, fontsize="small")
        plain_ticks(bar.ax.yaxis)


def _draw_dots(ax: Any, surface: _Surface, rows: Codes) -> None:
    dots, rng = [], np.random.default_rng(0)
    for axis, codes in zip((surface.across, surface.up), rows, strict=True):
        positions = axis.scale.position(codes[:: -(-len(codes) // MAX_MARKS)])
        cells = (np.searchsorted(axis.edges, positions) - 1).clip(0, len(axis.codes) - 1)
        is_level = axis.scale.is_discrete | (cells >= len(axis.scale.codes))
        shakes = np.diff(axis.edges)[cells] * rng.uniform(-0.3, 0.3, len(cells))
        dots.append(axis.scale.coordinate(positions + is_level * shakes))  # or a level is one dot
    style = {"color": "black", "alpha": 0.25, "markersize": 1.5, "rasterized": True}
    ax.plot(*dots, ".", scalex=False, scaley=False, **style)


def _draw_curves(ax: Any, model: Model, number: int, surface: _Surface) -> None:
    across, up, values, support = surface
    scale, shown = across.scale, np.exp if model.multiplies else np.asarray
    places, own = scale.place(across.codes), slice(len(scale.codes))
    style = "o" if scale.kind == CATEGORY else "o-" if scale.is_discrete else "-"
    levels = np.flatnonzero(~up.is_empty)
    names = literals([value_text(up.scale.feature, up.codes[level]) for level in levels], 16)
    solid = np.where(support > 0.5, shown(values), np.nan)
    ax.axhline(shown(0.0), color="grey", linewidth=0.6)
    for colour, (level, name) in enumerate(zip(levels, names, strict=True)):
        ax.plot(places[own], solid[level, own], style, color=f"C{colour}", ms=4, label=f" {name}")
        ax.plot(places[own.stop :], solid[level, own.stop :], "D", color=f"C{colour}", ms=4)
    label_effects(ax, model, "extra factor on" if model.multiplies else "extra effect on", number)
    ax.set_ylim(ax.get_ylim())  # beyond its rows, a curve may go anywhere
    for colour, level in enumerate(levels):
        ax.plot(places[own], shown(values[level, own]), style, c=f"C{colour}", ms=4, alpha=_FAINT)
    legend_above(ax, literal(up.scale.feature.name, 48))
