"""The shapes of main effects and of pair terms."""

from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import column_indices
from anova_gpu.boundary.extras import import_extra
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.rows import terms_at_rows
from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.frames import as_tabular
from anova_gpu.partitions.sources import rows_between
from anova_gpu.plots.following import local_means, mean_where
from anova_gpu.plots.scales import Scale, scale_of, set_apart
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
    predictor_number,
)
from anova_gpu.training.uncertainty import INTERVAL_90

_MAX_MARKS, _MAX_ROWS, _MAX_CLASSES = 1500, 6000, 8
# The mean in the data is drawn too if it lies so many of its standard errors from the curve, and
# such a share of the curve's size, along that share of the axis.
_CLEAR_ERRORS, _CLEAR_SHARE, _CLEAR_PLACES = 4, 0.4, 0.1
_WIDE_FACTORS = 5  # a wider range of them gets a logarithmic axis
_DASHES = ("--", "-.", ":")


class _Curve(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    apart: dict[str, float]  # at the values that have no place on the axis
    points: np.ndarray


def main_effect(
    model: Any, column: str | int, X: Any = None, ax: Any = None, *, label: Any = None
) -> Any:
    """A column's centred main effect with a 90 % band; with a log link, as a factor.

    With `X`, a rug shows where rows lie, and the picture follows the data. For a column that others
    stand in for, it shows the whole group's effect in the rows. For any other, the mean prediction
    in the rows is added where that tells another story. `label` picks one of many classes.
    """
    fitted = fitted_model(model)
    (index,) = column_indices("column", [column], fitted.encoder.names)
    scale, number = scale_of(fitted, index, 1000), predictor_number(fitted, label)
    codes, ax = None if X is None else _some_codes(fitted, X, _MAX_ROWS), axes(ax)
    shown = np.exp if fitted.power else np.asarray
    ax.axhline(shown(0.0), color=GREY, linewidth=0.6)
    if number is None:
        assert fitted.classes is not None
        sizes = [-own.spreads.get((index,), 0) for own in fitted.predictors]
        names = literals(list(map(str, fitted.classes)), 16)
        for colour, own in enumerate(sorted(np.argsort(sizes, kind="stable")[:_MAX_CLASSES])):
            curve = _curve(fitted, own, index, scale, codes)
            _draw(ax, scale, curve, shown, f"C{colour}", f" {names[own]}", names_apart=not colour)
    else:
        curve = _curve(fitted, number, index, scale, codes)
        other = None if codes is None else _other_story(fitted, number, index, scale, codes, curve)
        _draw(ax, scale, curve, shown, BLUE, "all else equal" if other is not None else None)
        if other is not None:
            style = "x" if scale.kind == CATEGORY else "-"
            ax.plot(scale.places, shown(other), style, color=RED, lw=1, label="mean in the data")
    if codes is not None and not scale.is_discrete:
        rug = scale.place(codes[index][:: -(-len(codes[index]) // _MAX_MARKS)])
        marks = np.full(len(rug), 0.02)
        ax.plot(rug, marks, "|", color=GREY, alpha=0.15, transform=ax.get_xaxis_transform())
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", ncols=1 if number is not None else 2)
    if others := [c for c in fitted.group_of(index) if c != index]:
        names = literals(fitted.encoder.names, 20)
        group = ", ".join(names[c] for c in others[:2]) + (
            f" and {len(others) - 2} more" if others[2:] else ""
        )
        title = (
            f"with {group}, as they go together" if codes else f"misleading without {group}: pass X"
        )
        ax.set_title(title, fontsize="small", loc="left")
    scale.label(ax.xaxis)
    ax.set_ylabel(
        f"{'factor' if fitted.power else 'effect'} on {link_name(fitted, number)}", fontsize="small"
    )
    if fitted.power and ax.dataLim.y1 > _WIDE_FACTORS * ax.dataLim.y0:
        ticker = import_extra("matplotlib.ticker", "plots")
        ax.set_yscale("log")
        is_vast = ax.dataLim.y1 > _WIDE_FACTORS**4 * ax.dataLim.y0
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1,) if is_vast else (1, 2, 5)))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    plain_ticks(ax.yaxis, "×" if fitted.power else "")
    return ax


def _curve(
    model: Model, number: int, column: int, scale: Scale, codes: list[np.ndarray] | None
) -> _Curve:
    predictor, group = model.predictors[number], set(model.group_of(column))
    apart = set_apart(model.encoder.features[column])
    if codes is None or len(group) == 1:
        values, others, points = (
            predictor.effect((column,), [np.array(own, float)]) if len(own) else np.zeros(0)
            for own in (scale.codes, list(apart.values()), scale.points)
        )
        errors = predictor.main_effect_spread(column, scale.codes)
        return _Curve(values, errors, dict(zip(apart, others.tolist(), strict=True)), points)
    terms = terms_at_rows(predictor, codes)
    within = (own for term, own in terms.items() if group >= set(term))
    joint = np.sum([np.zeros(len(codes[0])), *within], axis=0)
    joint -= joint.mean()
    means = {name: mean_where(codes[column], code, joint)[0] for name, code in apart.items()}
    values, errors = local_means(scale, codes[column], joint)
    return _Curve(values, errors, means, np.zeros(0))


def _other_story(
    model: Model, number: int, column: int, scale: Scale, codes: list[np.ndarray], curve: _Curve
) -> np.ndarray | None:
    """The mean prediction in the rows, if correlated columns move it away from the curve."""
    if len(model.group_of(column)) > 1 or (column,) not in model.spreads:
        return None
    terms, rows = terms_at_rows(model.predictors[number], codes), codes[column]
    own = terms.pop((column,))
    rest = np.sum([0 * own, *terms.values()], axis=0)
    gaps, errors = local_means(scale, rows, rest - rest.mean())
    is_clear = np.abs(gaps) > np.maximum(
        _CLEAR_ERRORS * errors, _CLEAR_SHARE * np.abs(curve.values).max()
    )
    return local_means(scale, rows, own)[0] + gaps if is_clear.mean() > _CLEAR_PLACES else None


def _draw(
    ax: Any,
    scale: Scale,
    curve: _Curve,
    shown: Any,
    colour: str,
    name: str | None,
    names_apart: bool = True,
) -> None:
    middle, low, high = (
        shown(curve.values + own * INTERVAL_90 * curve.errors) for own in (0, -1, 1)
    )
    if scale.is_discrete:
        style, bars = "o" if scale.kind == CATEGORY else "o-", [middle - low, high - middle]
        ax.errorbar(scale.places, middle, bars, fmt=style, color=colour, capsize=3, label=name)
    else:
        ax.fill_between(scale.places, low, high, color=colour, alpha=0.2, linewidth=0)
        width = 0.6 if scale.kind == DATE else 1.5
        ax.plot(scale.places, middle, color=colour, linewidth=width, label=name)
    if len(curve.points):
        places, note = scale.place(np.array(scale.points)), "single values" if names_apart else None
        ax.plot(places, shown(curve.points), ".", color=colour, markersize=4, label=note)
    for number, (value, effect) in enumerate(curve.apart.items()):
        note = f"if {literal(value)}" if names_apart else None
        dashes = _DASHES[number % len(_DASHES)]
        if not np.isnan(effect):
            ax.axhline(shown(effect), color=colour, linestyle=dashes, linewidth=1, label=note)


def pair(
    model: Any, first: str | int, second: str | int, X: Any, ax: Any = None, *, label: Any = None
) -> Any:
    """The interaction of two columns, beyond their main effects. Dots show the rows of `X`.

    The colours are scaled to the values at those rows: far from them the map is extrapolation.
    `label` picks one of many classes; by default, that for which the pair matters the most.
    """
    fitted = fitted_model(model)
    columns = tuple(column_indices("first and second", [first, second], fitted.encoder.names))
    if columns[0] == columns[1]:
        raise ValueError(f"first and second are both {first!r}; use main_effect for one column")
    across, up = (scale_of(fitted, column, 120) for column in columns)
    if (number := predictor_number(fitted, label)) is None:
        number = int(
            np.argmax([own.spreads.get(tuple(sorted(columns)), 0) for own in fitted.predictors])
        )
    codes = _some_codes(fitted, X, _MAX_MARKS)
    ax = axes(ax, 6, 4.4)
    predictor = fitted.predictors[number]
    rows = [codes[column] for column in columns]
    grid = np.meshgrid(across.codes, up.codes)
    values = predictor.effect(columns, [axis.ravel() for axis in grid]).reshape(grid[0].shape)
    limit = np.quantile(np.abs(predictor.effect(columns, rows)), 0.995) or 1.0
    mesh = ax.pcolormesh(
        across.places,
        up.places,
        values,
        shading="nearest",
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        rasterized=True,
    )
    bar = ax.figure.colorbar(mesh, ax=ax)
    if fitted.power:
        bar.set_label("factor on the prediction")
        bar.ax.yaxis.set_major_formatter(lambda value, _: f"×{np.exp(value):.3g}")
    else:
        bar.set_label("interaction effect" if fitted.adds_up else f"on {link_name(fitted, number)}")
        plain_ticks(bar.ax.yaxis)

    dots, rng = [], np.random.default_rng(0)
    for scale, own in zip((across, up), rows, strict=True):
        places = scale.place(own)
        if scale.is_discrete and len(scale.codes) > 1:  # or all rows of a level would be one dot
            places = places + np.diff(scale.places).min() * rng.uniform(-0.3, 0.3, len(places))
        dots.append(places)
    ax.plot(
        *dots,
        ".",
        color="black",
        alpha=0.35,
        markersize=2,
        scalex=False,
        scaley=False,
        rasterized=True,
    )
    across.label(ax.xaxis)
    up.label(ax.yaxis)
    return ax


def _some_codes(model: Model, X: Any, most: int) -> list[np.ndarray]:
    X = as_tabular(X)
    spaced = rows_between(X, 0, X.shape[0], -(-X.shape[0] // most) or 1)
    return [move(codes, CPU) for codes in model.encoder.read(spaced)]
