"""The shapes of main effects and of pair terms."""

from typing import Any

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.boundary.arguments import column_indices
from anova_gpu.estimator.model import Model
from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.frames import as_tabular
from anova_gpu.partitions.sources import rows_between
from anova_gpu.plots.scales import scale_of
from anova_gpu.plots.style import BLUE, GREY, axes, fitted_model
from anova_gpu.training.uncertainty import INTERVAL_90

_MAX_MARKS = 1500


def main_effect(model: Any, column: str | int, X: Any = None, ax: Any = None) -> Any:
    """A column's centred main effect with a 90 % band. With `X`, a rug shows where rows lie."""
    fitted = fitted_model(model)
    (index,) = column_indices("column", [column], fitted.encoder.names)
    scale, ax = scale_of(fitted, index, 1000), axes(ax)
    effect = fitted.effect((index,), [scale.codes])
    band = INTERVAL_90 * fitted.main_effect_spread(index, scale.codes)
    ax.axhline(0, color=GREY, linewidth=0.6)
    if scale.is_discrete:
        ax.errorbar(
            scale.places,
            effect,
            band,
            fmt="o" if scale.kind == CATEGORY else "o-",
            color=BLUE,
            capsize=3,
        )
    else:
        ax.fill_between(
            scale.places, effect - band, effect + band, color=BLUE, alpha=0.2, linewidth=0
        )
        ax.plot(scale.places, effect, color=BLUE, linewidth=0.6 if scale.kind == DATE else 1.5)
        if X is not None:
            rug = scale.place(_some_codes(fitted, X)[index])
            ax.plot(
                rug,
                np.full(len(rug), 0.02),
                "|",
                color=GREY,
                alpha=0.15,
                transform=ax.get_xaxis_transform(),
            )
    if scale.kind != CATEGORY and fitted.encoder.features[index].knows_missing:
        missing = fitted.effect((index,), [np.array([np.nan])])[0]
        ax.axhline(missing, color=BLUE, linestyle="--", linewidth=1, label="if missing")
        ax.legend(frameon=False)
    scale.label(ax.xaxis)
    ax.set_ylabel("effect on the prediction")
    return ax


def pair(model: Any, first: str | int, second: str | int, X: Any, ax: Any = None) -> Any:
    """The interaction of two columns, beyond their main effects. Dots show the rows of `X`.

    The colours are scaled to the values at those rows: far from them the map is extrapolation.
    """
    fitted = fitted_model(model)
    columns = tuple(column_indices("first and second", [first, second], fitted.encoder.names))
    if columns[0] == columns[1]:
        raise ValueError(f"first and second are both {first!r}; use main_effect for one column")
    across, up = (scale_of(fitted, column, 120) for column in columns)
    codes, ax = _some_codes(fitted, X), axes(ax, 6, 4.4)
    rows = [codes[column] for column in columns]
    grid = np.meshgrid(across.codes, up.codes)
    values = fitted.effect(columns, [axis.ravel() for axis in grid]).reshape(grid[0].shape)
    limit = np.quantile(np.abs(fitted.effect(columns, rows)), 0.995) or 1.0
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
    ax.figure.colorbar(mesh, ax=ax, label="interaction effect")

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


def _some_codes(model: Model, X: Any) -> list[np.ndarray]:
    X = as_tabular(X)
    spaced = rows_between(X, 0, X.shape[0], -(-X.shape[0] // _MAX_MARKS) or 1)
    return [move(codes, CPU) for codes in model.encoder.read(spaced)]
