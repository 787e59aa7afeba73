"""Where along a column an effect is drawn."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from anova_gpu.boundary.text import plain_number
from anova_gpu.features.columns import CATEGORY, CLOCK, DATE, DURATION
from anova_gpu.features.cycles import CYCLES
from anova_gpu.features.encoder import Feature
from anova_gpu.features.labels import UNSEEN
from anova_gpu.model.effect_points import Points, points_of
from anova_gpu.model.fitted import Model
from anova_gpu.plots.style import GREY, literals, plain_ticks

_MAX_LABELS = 24
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_CYCLE_TICKS = {"day": (0, 6, 12, 18), "week": range(7), "year": (0, 90, 181, 273)}
_TIME_UNITS = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1, "milliseconds": 1e-3}
_APART_STEP = 0.16  # of the axis's own length, for each value that stands apart
_LEAST_AMOUNT, _AMOUNT_RANGE = 1e5, 10  # codes have up to five digits, or all have equally many
_MOST_TICKS = 6
_FLAT_LETTERS, _SLANTED_LABELS = 32, 12  # more need a slant, and a steeper one


@dataclass(frozen=True)
class Scale:
    feature: Feature
    title: str
    codes: np.ndarray
    labels: list[str]  # of categories
    is_discrete: bool
    unit: float = 1  # of the axis, in codes
    points: tuple[float, ...] = ()  # single values with effects of their own

    @property
    def kind(self) -> str:
        return self.feature.kind

    @property
    def places(self) -> np.ndarray:
        return self.place(self.codes)

    @property
    def apart(self) -> np.ndarray:
        """These follow the axis's own values, beyond a line."""
        return self.feature.apart

    @property
    def apart_step(self) -> float:
        return _APART_STEP * (float(np.ptp(self.position(self.codes))) or 1)

    def position(self, codes: np.ndarray) -> np.ndarray:
        """Along the axis, as a number; NaN for a code that is not shown."""
        if self.kind == CATEGORY:
            found = np.full(len(codes), np.nan)
            for index, code in enumerate(self.codes):
                found[has_code(codes, code)] = index
            return found
        low, high = self.codes[0], self.codes[-1]
        found = np.where((low <= codes) & (codes <= high), codes, np.nan)
        for number, code in enumerate(self.apart):
            found[has_code(codes, code)] = high + (number + 1.25) * _APART_STEP * (high - low or 1)
        return found

    def coordinate(self, positions: np.ndarray) -> np.ndarray:
        if self.kind == DATE:
            return (positions * 1e3).astype("datetime64[ms]")
        return positions / self.unit

    def place(self, codes: np.ndarray) -> np.ndarray:
        return self.coordinate(self.position(codes))

    def label(self, axis: Any) -> None:
        """Once all is drawn."""
        axis.set_label_text(self.title)
        if self.kind == CATEGORY:
            axis.set_ticks(range(len(self.labels)), self.labels)
            _set_limits(axis, -0.5, len(self.labels) - 0.5)
        elif self.feature.unit in CYCLES:
            self._label_cycle(axis)
        elif self.is_discrete and len(self.codes) <= 4:
            axis.set_ticks(self.places)
        if self.kind not in (CATEGORY, DATE) and self.feature.unit not in CYCLES:
            plain_ticks(axis, marks_thousands=is_amount(self.feature))
            if not self.is_discrete:
                axis.get_major_locator().set_params(nbins=5)
            elif len(self.codes) > 4:
                axis.get_major_locator().set_params(integer=bool(np.all(self.places % 1 == 0)))
        if len(self.apart):
            self._label_apart(axis)
        letters = len(self.labels) * max(map(len, self.labels), default=0)
        is_crowded = self.kind == DATE or letters > _FLAT_LETTERS
        if axis.axis_name == "x" and is_crowded:
            for text in axis.get_ticklabels():
                text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
                if len(self.labels) > _SLANTED_LABELS:
                    text.set(rotation=65, fontsize="small")

    def _label_cycle(self, axis: Any) -> None:
        cycle, letters = self.feature.unit, 3 if self.feature.unit == "week" else None
        axis.set_ticks(list(_CYCLE_TICKS[cycle]))
        axis.set_major_formatter(lambda phase, _: _phase_text(cycle, phase)[:letters])

    def _label_apart(self, axis: Any) -> None:
        ends = [self.codes[0], self.codes[-1], self.position(self.apart)[-1]]
        steps = np.array([-0.3, 0.6, 0.6]) * self.apart_step
        start, border, end = axis.convert_units(self.coordinate(ends + steps))
        _set_limits(axis, start, border)
        last = axis.convert_units(self.coordinate(self.codes[-1:] + 0.1 * self.apart_step))[0]
        ticks = [tick for tick in axis.get_majorticklocs() if start <= tick <= last]
        axis.set_ticks(ticks[:: 1 + len(ticks) // (_MOST_TICKS + 1)])
        names = [value_text(self.feature, code) for code in self.apart]
        is_crowded = axis.axis_name == "x" and len(names) > 1 and max(map(len, names)) > 3
        style = {"style": "italic", "size": "small", "rotation": 90 * is_crowded}
        axis.set_ticks(self.place(self.apart), names, minor=True, **style)
        _set_limits(axis, start, end)
        draw_line = axis.axes.axvline if axis.axis_name == "x" else axis.axes.axhline
        draw_line(border, color=GREY, linestyle=":", linewidth=1)


def _set_limits(axis: Any, low: float, high: float) -> None:
    (axis.axes.set_xlim if axis.axis_name == "x" else axis.axes.set_ylim)(low, high)


def has_code(codes: np.ndarray, code: float) -> np.ndarray:
    return np.isnan(codes) if np.isnan(code) else codes == code


def is_amount(feature: Feature) -> bool:
    """Only amounts get thousands marks; years and codes do not."""
    if feature.low in feature.codes or feature.high in feature.codes:  # they stretch the range
        return False
    largest = max(abs(feature.low), abs(feature.high))
    return largest >= _LEAST_AMOUNT and largest > _AMOUNT_RANGE * max(feature.low, 0)


def value_text(feature: Feature, code: float, digits: int = 12) -> str:
    if np.isnan(code):
        return "missing"
    if feature.kind == CATEGORY:
        return "(rare)" if code == UNSEEN else feature.labels[int(code)]
    if feature.kind == DATE:
        epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
        return str(epoch + datetime.timedelta(seconds=code))[:10]
    if feature.unit in CYCLES:
        return _phase_text(feature.unit, code)
    name, unit = time_unit(feature, abs(code))
    digits = max(digits, len(f"{abs(code / unit):.0f}"))  # a code must keep all of its own
    text = plain_number(code / unit, digits)
    return f"{text if is_amount(feature) else text.replace(',', '')} {name}".rstrip()


def _phase_text(cycle: str, phase: float) -> str:
    if cycle == "week":
        return _WEEKDAYS[int(phase) % 7]
    seconds = round(phase * CYCLES[cycle].unit)
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    return f"{moment:%H:%M}" if cycle == "day" else f"{moment.day} {moment:%b}"


def scale_of(model: Model, column: int, order: int, rows: np.ndarray | None = None) -> Scale:
    """Lay out the `points_of` a column."""
    points, title = points_of(model, column, order, rows), literals(model.encoder.names, 48)[column]
    if points.feature.kind == CATEGORY:
        return _of_labels(model, column, points, title)
    name, unit = time_unit(points.feature, np.abs(points.curve).max())
    title += f" ({name})" if name else ""
    return Scale(points.feature, title, points.curve, [], points.is_discrete, unit, points.singles)


def time_unit(feature: Feature, largest: float) -> tuple[str, float]:
    """The name and the seconds of a unit that suits the column; no name if it is not of time."""
    if feature.unit not in (DURATION, CLOCK):
        return "", 1
    fitting = (own for own in _TIME_UNITS.items() if largest >= 2 * own[1])
    return next(fitting, ("seconds", 1))


def _of_labels(model: Model, column: int, points: Points, title: str) -> Scale:
    """The strongest; in their own order if they have one, and else in that of their effects."""
    feature, codes = points.feature, points.curve
    labels = ["(missing)" if np.isnan(code) else value_text(feature, code) for code in codes]
    effects = np.array([own.effect((column,), [codes]) for own in model.predictors])
    strongest = np.argsort(-np.abs(effects).max(axis=0), kind="stable")[:_MAX_LABELS]
    ranks = {label: rank for rank, label in enumerate(feature.order)}
    shown = sorted(strongest, key=lambda i: (ranks.get(labels[i], len(ranks)), effects[0, i]))
    if len(codes) > _MAX_LABELS:
        title += f" (the {_MAX_LABELS} strongest of {len(codes):,})"
    return Scale(feature, title, codes[shown], literals([labels[i] for i in shown], 18), True)
