"""What the rows show along one column: their exposure, the mean prediction and the actual mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.boundary.text import plain_number
from anova_gpu.features.columns import CATEGORY
from anova_gpu.model.sampling import SampledRows
from anova_gpu.plots.effects import legend_above
from anova_gpu.plots.scales import Scale, has_code
from anova_gpu.plots.style import RED, axes, class_colour, literal, literals, plain_ticks
from anova_gpu.report.assessment import Quality, outcomes
from anova_gpu.report.bands import Band, band_text, bands_of, mean_and_error
from anova_gpu.report.markup import folded, table
from anova_gpu.report.subjects import Subject
from anova_gpu.uncertainty.spreads import INTERVAL_90

_BANDS, _BAND_ROWS, _LEAST_ROWS = (3, 12), 40, 5
_BARS, _BAR_HEIGHT, _BAR_COLOUR = 30, 0.35, "#dddddd"  # the tallest has that share of the axes
_MANY_OUTSIDE = 0.05  # of the rows; the axis then follows them, and not the training rows
_WILD = 0.002  # of the rows at each end, which such an axis leaves out


class Group(NamedTuple):
    name: str
    position: float
    rows: np.ndarray  # a mask


@dataclass(frozen=True)
class Along:
    subject: Subject
    rows: SampledRows  # y is NaN if there is no target
    predicted: np.ndarray
    measure: str  # names the target

    @classmethod
    def of(
        cls, subject: Subject, rows: SampledRows, quality: Quality | None, measure: str
    ) -> "Along":
        if quality:
            return cls(subject, quality.rows, quality.predicted, measure)
        rows = rows._replace(y=np.full(len(rows.y), np.nan))
        return cls(subject, rows, subject.responses(subject.scores(rows)), measure)

    def draw(
        self, scale: Scale, codes: np.ndarray, groups: Sequence[Group], leading: list[int], ax: Any
    ) -> None:
        """`codes` are the rows' own on the scale; `leading` are the classes to show among many."""
        classes, y = self.subject.classes, self.rows.y
        axes(ax)
        if classes is None or len(classes) == 2:
            self._draw_means(ax, scale, groups, *outcomes(y, self.predicted), RED)
            what = f"mean {self.measure}" if classes is None else f"share of {classes[1]}"
            ax.set_ylabel(literal(what, 40), fontsize="small")
        else:
            names = literals(list(map(str, classes)), 16)
            for number in leading:
                given = np.where(np.isnan(y), np.nan, y == number), self.predicted[:, number]
                look = class_colour(number), f" {names[number]}"
                self._draw_means(ax, scale, groups, *given, *look)
            kinds = "lines predicted, rings actual" if self.has_target else "predicted"
            ax.set_ylabel(f"share: {kinds}", fontsize="small")
        legend_above(ax)
        self._draw_exposure(ax, scale, scale.position(codes))
        ends = ax.xaxis.convert_units(scale.places[[0, -1]])  # as in the picture beside it
        ax.update_datalim([(end, 0) for end in ends], updatey=False)
        ax.autoscale_view()
        scale.label(ax.xaxis)
        plain_ticks(ax.yaxis)

    def figures(self, groups: Sequence[Group]) -> str:
        """Tabulate actual beside expected; nothing without a target."""
        if not self.has_target:
            return ""
        lines = [[group.name, *self.cells(group.rows)] for group in groups]
        return folded("the figures", table(["band", *self.header], lines))

    @property
    def has_target(self) -> bool:
        return not np.isnan(self.rows.y[0])

    @property
    def header(self) -> list[str]:
        of_many = " accuracy" * (self.predicted.shape[1:] > (2,))
        return [self._weight_name, f"actual{of_many}", "expected", "ratio"]

    def cells(self, mask: np.ndarray) -> list[str]:
        weights = self.rows.weights[mask]
        if not len(weights):
            return ["0", "", "", ""]
        pair = outcomes(self.rows.y[mask], self.predicted[mask])
        actual, expected = np.average(pair, axis=1, weights=weights)
        ratio = f"{actual / expected:.2f}" if actual >= 0 < expected else ""
        return [*map(plain_number, (weights.sum(), actual, expected)), ratio]

    @property
    def _weight_name(self) -> str:
        if np.any(self.rows.exposure != 1):
            return "exposure"
        return "rows" if np.all(self.rows.weights == 1) else "weight"

    def _draw_exposure(self, ax: Any, scale: Scale, positions: np.ndarray) -> None:
        ends = scale.position(scale.codes)
        if scale.is_discrete or 2 < len(ends) <= 4 * _BARS:  # as for ages or hours
            middles, width = ends, 0.7 * np.diff(ends).min(initial=np.ptp(ends) or 1)
        else:
            edges, width = np.linspace(ends[0], ends[-1], _BARS + 1, retstep=True)
            middles = edges[:-1] + width / 2
        middles = np.append(middles, scale.position(scale.apart))
        is_shown = ~np.isnan(positions)
        bars = np.searchsorted((middles[1:] + middles[:-1]) / 2, positions[is_shown])
        heights = np.bincount(bars, self.rows.weights[is_shown], len(middles))
        left, right = (scale.coordinate(middles + side * width / 2) for side in (-1, 1))
        behind = ax.twinx()
        behind.bar(left, heights, right - left, align="edge", color=_BAR_COLOUR)
        behind.set_ylim(0, heights.max() / _BAR_HEIGHT)
        behind.set_yticks([0, float(f"{heights.max():.1g}")])
        behind.set_ylabel(self._weight_name, fontsize="small", loc="bottom")
        behind.tick_params(labelsize="small")
        behind.spines[["top", "right"]].set_visible(False)
        plain_ticks(behind.yaxis)
        ax.set_zorder(1)
        ax.patch.set_visible(False)

    def _draw_means(
        self,
        ax: Any,
        scale: Scale,
        groups: Sequence[Group],
        actual: np.ndarray,
        predicted: np.ndarray,
        colour: str,
        name: str | None = None,
    ) -> None:
        def means_of(values: np.ndarray) -> np.ndarray:
            weights = self.rows.weights
            return np.transpose([mean_and_error(values[g.rows], weights[g.rows]) for g in groups])

        positions = np.array([group.position for group in groups])
        places, means = scale.coordinate(positions), means_of(predicted)[0]
        is_joined = (positions < scale.codes[-1] + scale.apart_step / 2) & (scale.kind != CATEGORY)
        ax.plot(places[is_joined], means[is_joined], color=colour)
        ax.plot(places, means, "_", color=colour, ms=9, mew=2, label=name or "predicted")
        if self.has_target:
            means, errors = means_of(actual)
            colour, label = (colour, None) if name else ("black", "actual")
            style = {"fmt": "o", "mfc": "none", "ms": 5, "elinewidth": 0.8}
            ax.errorbar(places, means, INTERVAL_90 * errors, color=colour, label=label, **style)


def covering(scale: Scale, codes: np.ndarray) -> Scale:
    """Give the scale; or if many rows lie off it, as a forecast's do, one that holds them."""
    plain = codes[~np.isnan(codes) & ~np.isin(codes, scale.apart)]
    if scale.kind == CATEGORY or not len(plain):
        return scale
    is_shown = (
        np.isin(plain, scale.codes) if scale.is_discrete else ~np.isnan(scale.position(plain))
    )
    if 1 - is_shown.mean() <= _MANY_OUTSIDE:
        return scale
    if len(levels := np.unique(plain)) <= _BANDS[1]:
        return replace(scale, codes=levels, is_discrete=True)
    ends = np.quantile(plain, [_WILD, 1 - _WILD], method="nearest")
    return replace(scale, codes=np.unique(ends), is_discrete=ends[0] == ends[1])


def groups_along(scale: Scale, codes: np.ndarray) -> list[Group]:
    """Cut the rows into bands. It is empty if none has enough rows on the scale."""
    positions = scale.position(codes)
    if scale.is_discrete:
        bands = [Band(has_code(codes, code), code, code) for code in (*scale.codes, *scale.apart)]
    else:
        bands = bands_of(scale.feature, codes, int(np.clip(len(codes) // _BAND_ROWS, *_BANDS)))
    return [
        Group(band_text(scale.feature, band), float(shown.mean()), band.rows)
        for band in bands
        if len(shown := positions[band.rows & ~np.isnan(positions)]) >= _LEAST_ROWS
    ]
