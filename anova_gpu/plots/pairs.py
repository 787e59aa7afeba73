"""The shapes of pair terms: a map, or a curve for each of a few labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage

from anova_gpu.boundary.user_types import (
    ColumnKey,
    TableInput,
)
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.features.columns import CATEGORY
from anova_gpu.model.effect_points import points_of
from anova_gpu.model.effects import Effects
from anova_gpu.model.fitted import Model
from anova_gpu.plots.effects import MAX_MARKS, Codes, label_effects, legend_above, some_codes
from anova_gpu.plots.scales import Scale, scale_of, value_text
from anova_gpu.plots.style import (
    NO_ROWS,
    axes,
    fitted_model,
    link_name,
    literal,
    literals,
    plain_ticks,
)
from anova_gpu.series.terms import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS, _FEW_LABELS = 20_000, 7
_LEAST_SHOWN = 0.5  # of the rows; if fewer lie on the picture, the training rows shade it
_REACH = 2.5  # cells, over which a row supports the picture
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
    X: TableInput | None = None,
    ax: "Axes | None" = None,
    *,
    label: object = None,
    cycle: str | Sequence[str | None] | None = None,
) -> "Axes":
    """The interaction of two columns, beyond their main effects.

    It is a map, or if one column has up to seven values, a curve for each of those. A date is drawn
    by the part that carries the interaction.

    Args:
        model: A fitted regressor or classifier.
        first: A column's name or position.
        second: The other's.
        X: Rows. The picture fades where there are none. Without them, or if they lie beyond a
            column's range, it fades where training had none.
        ax: Matplotlib axes to draw on; by default those of a new figure.
        label: One of three or more classes; by default that for which the pair matters the most.
        cycle: As in `model.effect`.

    Returns:
        The axes.

    Examples:
        >>> axes = ag.plots.pair(model, 0, 1, X)
    """
    fitted = fitted_model(model)
    effects = Effects.of(fitted)
    term = effects.find("first and second", [first, second], cycle)
    codes = None if X is None else effects.parts.codes(some_codes(fitted, X, _MAX_ROWS))
    number = effects.predictor_of(term, label)
    return draw_pair(effects, term, codes, axes(ax, 6, 4.4), number)


def draw_pair(effects: Effects, columns: Term, codes: Codes | None, ax: Any, number: int) -> Any:
    model = effects.model
    across, up = (_axis(scale_of(model, c, 2, codes[c] if codes else None)) for c in columns)
    if across.n_levels <= _FEW_LABELS and across.n_levels < up.n_levels:
        across, up, columns = up, across, columns[::-1]
    rows = [codes[column] for column in columns] if codes else None
    if rows and (beyond := _left_columns((across, up), rows)):
        title = f"the rows lie beyond the range of {literal(beyond[0], 20)}"
        ax.set_title(f"{title};\nthe training rows shade this", fontsize="small", pad=_pad(up))
        rows = None
    values = effects.values(number, columns, [across.codes, up.codes]).T
    counts = _counts(across, up, rows) if rows else _training_counts(effects, columns, across, up)
    limit = _colour_limit(values, counts)
    values[up.is_empty[:, None] | across.is_empty] = np.nan
    surface = _Surface(across, up, values, _support(across, up, counts))
    if up.n_levels <= _FEW_LABELS:
        _draw_curves(ax, model, number, surface)
    else:
        _draw_map(ax, model, number, surface, limit)
        if rows:
            _draw_dots(ax, surface, rows)
        up.scale.label(ax.yaxis)
    across.scale.label(ax.xaxis)
    return ax


def _left_columns(sides: Sequence[_Axis], rows: Codes) -> list[str]:
    """Name the columns whose range most rows have left, as a forecast's do."""
    features = [side.scale.feature for side in sides]
    return [
        feature.name
        for feature, codes in zip(features, rows, strict=True)
        if 1 - feature.is_outside(codes).mean() < _LEAST_SHOWN
    ]


def _pad(up: _Axis) -> float:
    """Leave room for a legend below the title."""
    return 52 if up.n_levels <= _FEW_LABELS else 6


def _colour_limit(values: np.ndarray, counts: np.ndarray) -> float:
    """Give the size that nearly all rows' effects stay within."""
    sizes, weights = np.abs(values).ravel(), counts.ravel() + np.finfo(float).tiny
    return float(np.quantile(sizes, 0.995, weights=weights, method="inverted_cdf")) or 1.0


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


def _counts(across: _Axis, up: _Axis, rows: Codes) -> np.ndarray:
    positions = up.scale.position(rows[1]), across.scale.position(rows[0])
    return np.histogram2d(*positions, [up.edges, across.edges])[0]


def _training_counts(effects: Effects, columns: Term, across: _Axis, up: _Axis) -> np.ndarray:
    """An older model does not know where its rows lay, and gets no fading."""
    model = effects.model
    if model.occupancy is None or model.size is None:
        return np.full((len(up.codes), len(across.codes)), _MAX_ROWS, float)
    cells = [points_of(model, column, 2).cells()[0] for column in columns]
    shares = model.occupancy.shares_in(columns, cells)
    shown = shares[np.ix_(cells[0].place(across.codes), cells[1].place(up.codes))].T
    return shown * min(model.size.n_rows, _MAX_ROWS) * np.outer(~up.is_empty, ~across.is_empty)


def _support(across: _Axis, up: _Axis, counts: np.ndarray) -> np.ndarray:
    """The chance that as many other rows would have one nearby."""
    counts = counts.copy()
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
    ax.set_facecolor(NO_ROWS)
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
