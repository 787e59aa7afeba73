"""The report on a scorecard: its tables as they are shipped, beside what some rows show."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from anova_gpu.boundary.text import plain_number
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import Feature
from anova_gpu.plots.effects import BANDED_CLASSES, legend_above
from anova_gpu.plots.scales import Scale
from anova_gpu.plots.style import (
    BLUE,
    GREY,
    NO_ROWS,
    axes,
    class_colour,
    literal,
    literals,
    plain_ticks,
)
from anova_gpu.report.along import Group
from anova_gpu.report.markup import (
    folded,
    grid,
    heading,
    paragraph,
    picture,
    section,
    table,
)
from anova_gpu.report.review import Review
from anova_gpu.report.subjects import CardSubject
from anova_gpu.scorecard.card_axes import Axis
from anova_gpu.scorecard.card_tables import Table
from anova_gpu.scorecard.summary import description
from anova_gpu.series.shares import normalised

_DRAWN_TABLES = 12  # of each order
_DRAWN_CELLS, _NAMED_CELLS = 80, 16  # along an axis
_LISTED_CELLS = 500  # of a table; the workbook has them all


@dataclass(frozen=True)
class CardPage(Review):
    subject: CardSubject

    def parts(self) -> Iterator[str]:
        title, findings = f"The scorecard for {self.target}", description(self.subject.contents)
        return self._framed(title, findings, self._ranking(), self._sections())

    def _ranking(self) -> Iterator[str]:
        yield heading("Ranking")
        yield paragraph("A table's importance is its share of all tables' variance in these rows.")
        shares = self._shares
        lines = [[_name(own), f"{len(own):,}", f"{share:.2%}"] for own, share in shares.items()]
        bars = [share / (max(shares.values()) or 1) for share in shares.values()]
        yield table(["table", "cells", "importance"], lines, bars)

    def _sections(self) -> Iterator[str]:
        singles = [own for own in self._shares if own.weights.ndim == 1]
        yield heading("Tables of one column")
        beside = "the mean prediction" + " and the actual mean" * bool(self.quality)
        yield paragraph(
            "The first picture shows what each cell adds, with all else equal. The second shows "
            f"{beside} of its rows, and grey bars for how many they are."
        )
        for rank, own in enumerate(singles):
            pictures = grid(self._pictures(own)) if rank < _DRAWN_TABLES else ""
            yield self._section(own, pictures)
        if others := [own for own in self._shares if own.weights.ndim > 1]:
            yield heading("Tables of several columns")
            yield paragraph(
                "They add to those above. Red is more, blue less, and grey has no rows."
            )
            drawn = [own for own in others if own.weights.ndim == 2][:_DRAWN_TABLES]
            yield grid(self._section(own, self._map(own) if own in drawn else "") for own in others)

    def _section(self, own: Table, pictures: str) -> str:
        cells, names = self._cells[own], list(own.bands.values())
        fullest = np.sort(_fullest(self._weights(own), _LISTED_CELLS))
        header, values = self._value_columns(own)
        lines = []
        for cell in fullest:
            places = np.unravel_index(cell, own.weights.shape)
            name = ", and ".join(titles[i] for titles, i in zip(names, places, strict=True))
            seen = self._along.cells(cells == cell) if self.quality else []
            lines.append([name, *map(plain_number, values[cell]), *seen])
        header += self._along.header if self.quality else []
        title = "the cells" if len(fullest) == len(own) else f"the {len(fullest)} fullest cells"
        listing = folded(title, table(["cell", *header], lines))
        return section(_name(own), f"importance {self._shares[own]:.1%}", pictures + listing)

    def _value_columns(self, own: Table) -> tuple[list[str], np.ndarray]:
        """Give the values as people read them, as (cells, columns)."""
        link, values = own._link, own.values.reshape(len(own), -1)
        if link.form:
            return [link.form], link.shown(values)
        classes = self.subject.classes
        return ["value"] if classes is None else list(map(str, classes)), values

    def _pictures(self, own: Table) -> Iterator[str]:
        (axis,), cells = own._axes, self._cells[own]
        counts = np.bincount(cells, minlength=len(own))
        is_wanted = (counts > 0) | (np.arange(len(own)) < axis.n_ordered)
        shown = np.sort(_fullest(np.where(is_wanted, counts + 1, 0), _DRAWN_CELLS))
        scale = _scale(axis, shown[is_wanted[shown]])
        spreads = np.ptp(own.values.reshape(len(own), -1), axis=0)
        leading = sorted(_fullest(spreads, BANDED_CLASSES).tolist())
        yield picture(
            partial(self._draw_values, own, scale, leading), f"table of {_name(own)}", 3.6
        )
        groups = [
            Group("", place, cells == cell)
            for place, cell in enumerate(scale.codes.astype(int))
            if counts[cell]
        ]
        kind = "actual against predicted" if self.quality else "mean prediction"
        draw = partial(self._along.draw, scale, cells.astype(float), groups, leading)
        yield picture(draw, f"{kind} along {_name(own)}", 3.6)

    def _draw_values(self, own: Table, scale: Scale, leading: list[int], ax: Any) -> None:
        names, values = self._value_columns(own)
        values, names = values[scale.codes.astype(int)], literals(names, 16)
        axes(ax).axhline(float(own._link.form == "factor"), color=GREY, linewidth=0.6)
        for number in leading:
            colour = BLUE if len(names) == 1 else class_colour(number)
            style = {"color": colour, "label": f" {names[number]}", "ms": 4}
            ax.plot(scale.places, values[:, number], "s", **style)
        if len(names) > 1:
            legend_above(ax)
        ax.set_ylabel(names[0] if len(names) == 1 else "value", fontsize="small")
        scale.label(ax.xaxis)
        plain_ticks(ax.yaxis)

    def _map(self, own: Table) -> str:
        weights = self._weights(own).reshape(own.weights.shape) + own.weights
        sums = weights.sum(axis=1), weights.sum(axis=0)
        shown = [np.sort(_fullest(total, _DRAWN_CELLS)) for total in sums]
        shown = [cells[total[cells] > 0] for cells, total in zip(shown, sums, strict=True)]
        values = own.values.reshape(*weights.shape, -1)
        number = int(np.ptp(values, axis=(0, 1)).argmax())
        values = np.where(weights > 0, values[..., number], np.nan)[np.ix_(*shown)]
        names, link = self._value_columns(own)[0], own._link
        values = link.shown(values) if link.points else values

        def draw(ax: Any) -> None:
            limit = np.nanmax(np.abs(values)) or 1.0
            colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
            image = axes(ax).imshow(values.T, origin="lower", aspect="auto", **colours)
            ax.set_facecolor(NO_ROWS)
            bar = ax.figure.colorbar(image, ax=ax)
            bar.set_label(literal(names[number]), fontsize="small")
            if link.form == "factor":
                bar.ax.yaxis.set_major_formatter(lambda value, _: f"×{np.exp(value):.3g}")
            for axis, cells, side in zip(own._axes, shown, (ax.xaxis, ax.yaxis), strict=True):
                _scale(axis, cells).label(side)
            ax.tick_params(labelsize="small")

        return picture(draw, f"table of {_name(own)}", 3.8)

    def _weights(self, own: Table) -> np.ndarray:
        return np.bincount(self._cells[own], self.rows.weights, len(own))

    @cached_property
    def _cells(self) -> dict[Table, np.ndarray]:
        contents = self.subject.contents
        return dict(zip(contents.tables, contents.cells(self.rows.codes), strict=True))

    @cached_property
    def _shares(self) -> dict[Table, float]:
        """By table, the largest first."""
        spreads = np.zeros(len(self._cells))
        for number, own in enumerate(self._cells):
            shares, values = normalised(self._weights(own)), own.values.reshape(len(own), -1)
            centred = np.sqrt(shares)[:, None] * (values - shares @ values)
            spreads[number] = np.hypot.reduce(centred.ravel())
        found = normalised((spreads / (spreads.max(initial=0) or 1)) ** 2).tolist()
        return dict(sorted(zip(self._cells, found, strict=True), key=lambda item: -item[1]))


def _name(own: Table) -> str:
    return " & ".join(own.bands)


def _fullest(weights: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-weights, kind="stable")[:count]


def _scale(axis: Axis, cells: np.ndarray) -> Scale:
    """Set these cells side by side, and name as many as there is room for."""
    titles, step = axis.titles(), -(-len(cells) // _NAMED_CELLS)
    names = literals([titles[cell] for cell in cells], 18)
    labels = [name if (len(cells) - 1 - i) % step == 0 else "" for i, name in enumerate(names)]
    feature = Feature(axis.input.name, CATEGORY)
    return Scale(feature, literal(feature.name, 48), cells.astype(float), labels, is_discrete=True)
