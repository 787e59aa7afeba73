"""Looks at the training rows to decide what each column is and which variables it gives."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from anova_gpu.features.columns import CATEGORY, DATE, NUMBER, Column, Table
from anova_gpu.features.encoder import (
    CYCLE,
    LABEL,
    LABEL_OFFSET,
    PRESENCE,
    STEP,
    VALUE,
    WEEKDAY,
    Encoder,
    Feature,
    Variable,
)
from anova_gpu.features.labels import MAX_LABELS, UNSEEN
from anova_gpu.features.sample import Sample
from anova_gpu.features.special_values import find_codes
from anova_gpu.features.times import DAY, YEAR
from anova_gpu.features.warps import MAX_FREQUENCIES, Style, even_warp, warp

# So few levels are coded by contrasts, which keep their interactions small; more by indicators,
# of which a model needs only those that hold rows.
_CONTRAST_LEVELS = 4
# Fewer rows than this, unless they are that share of all, do not speak for later gaps or labels.
_TELLING_ROWS, _TELLING_SHARE = 5, 0.1
_TREND_WAVES = 8  # a finer trend would carry the last rows' luck into all later ones


class _Distinct(NamedTuple):
    """A column's plain values with their weights, and the codes that it holds, commonest first."""

    levels: np.ndarray
    weights: np.ndarray
    codes: tuple[float, ...]


@dataclass(frozen=True)
class Survey:
    sample: Sample
    ranges: np.ndarray  # each column's least and greatest value over all training rows
    periods: Mapping[int, float]
    label_counts: Mapping[str, Mapping[str, int]]  # over all rows, if the sample is not whole
    jumps: Mapping[int, tuple[float, ...]] = field(default_factory=dict)  # by column
    point_values: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    monotone: Collection[int] = ()  # columns; dates get no cycles, and labels become ranks
    knots: Mapping[int, tuple[float, ...]] = field(default_factory=dict)  # that are given
    time_column: int | None = None  # its trend must serve later rows, so it is kept smooth
    most_labels: int | None = None
    # The codes that the user names. Others are looked for, unless a column's list is empty.
    special_values: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    warps: dict[tuple[int, Style], list[Variable]] = field(default_factory=dict)  # copies share it
    _levels: dict[int, tuple[Feature, bool]] = field(default_factory=dict)
    _values: dict[int, _Distinct] = field(default_factory=dict)
    _encoders: dict[Style | None, Encoder] = field(default_factory=dict, init=False)

    def encoder(self, style: Style | None) -> Encoder:
        """Without a style, numbers are scaled min-max as in the paper."""
        if style not in self._encoders:
            self._encoders[style] = self._new_encoder(style)
        return self._encoders[style]

    def with_column(self, values: np.ndarray) -> "Survey":
        """One more column of numbers, whose variable comes after all others."""
        columns = [*self.sample.table.columns, Column(NUMBER, values)]
        names = self.sample.table.names and (*self.sample.table.names, "")
        ranges = np.insert(self.ranges, -1, (values.min(), values.max()), axis=0)
        sample = replace(self.sample, table=Table(names, columns))
        return replace(
            self,
            sample=sample,
            ranges=ranges,
            special_values={**self.special_values, len(columns) - 1: ()},
            warps=dict(self.warps),
            _values=dict(self._values),
        )

    def _new_encoder(self, style: Style | None) -> Encoder:
        features, variables = [], []
        for index, (name, column) in enumerate(
            zip(self.sample.table.titles, self.sample.table.columns, strict=True)
        ):
            missing = np.isnan(column.values)
            low, high = (np.nan, np.nan) if missing.all() else self.ranges[index].tolist()
            feature = Feature(
                name,
                column.kind,
                (),
                low,
                high,
                self._tells(missing),
                zone=column.zone,
                unit=column.unit,
            )
            if column.kind == CATEGORY and index not in self.monotone:
                feature, own = self._categories(index, column, feature, style)
            else:
                own = [] if missing.all() else self._numbers(index, style)
                if column.kind == CATEGORY:
                    feature = replace(feature, labels=column.order, order=column.order)
                elif style:
                    feature = self._with_codes(index, feature)
                    own += self._code_levels(index)
                else:  # they stay on the curve, but pictures set them apart
                    feature = replace(feature, codes=tuple(sorted(self._distinct(index).codes)))
                if style and missing.any() and not missing.all():
                    own.append(
                        Variable(index, PRESENCE, (), (0.25, 0.75), 0.25, 1, is_ordered=False)
                    )
            features.append(feature)
            variables += own
        table = self.sample.table
        return Encoder(tuple(features), tuple(variables), table.names is not None, table.keys)

    def _with_codes(self, index: int, feature: Feature) -> Feature:
        levels, _, codes = self._distinct(index)
        declared = self.special_values.get(index, ())
        if len(levels) and feature.low in codes:
            feature = replace(feature, low=float(levels[0]))
        if len(levels) and feature.high in codes:
            feature = replace(feature, high=float(levels[-1]))
        unmet = tuple(code for code in declared if code not in codes)
        return replace(feature, codes=tuple(sorted(codes)), unmet_codes=unmet)

    def _code_levels(self, index: int) -> list[Variable]:
        """The column's map ignores its codes; these levels take up whatever it gives them."""
        levels, _, codes = self._distinct(index)
        if not codes or len(levels) + len(codes) < 2:
            return []
        return [replace(_point_levels(index, codes), has_codes=True)]

    def _as_numbers(self, index: int) -> Column:
        """Ordered labels become their places in the order."""
        column = self.sample.table.columns[index]
        if column.kind != CATEGORY:
            return column
        places = {label: place for place, label in enumerate(column.order)}
        return Column(NUMBER, column.recoded([places[label] for label in column.labels]))

    def _numbers(self, index: int, style: Style | None) -> list[Variable]:
        column = self._as_numbers(index)
        codes = self._distinct(index).codes if style else ()
        is_plain = ~np.isnan(column.values) & ~np.isin(column.values, codes)
        values, weights = column.values[is_plain], self.sample.weights[is_plain]
        if not len(values):
            return []
        low, high = (values.min(), values.max()) if codes else self.ranges[index].tolist()
        if index in self.periods:
            return _cycle(index, values, self.periods[index])
        if style is None:
            ends = (low, high if high > low else np.nextafter(low, np.inf))
            fill = float(np.interp(np.median(values), ends, (0, 1)))
            return [Variable(index, VALUE, ends, (0.0, 1.0), fill, MAX_FREQUENCIES)]
        if index in self.knots:
            self.warps[index, style] = [even_warp(index, self.knots[index], style)]
        if (index, style) not in self.warps:
            (levels, counts, _), n_rows = self._distinct(index), min(len(values), weights.sum())
            self.warps[index, style] = (
                [warp(index, levels, counts, n_rows, style)] if len(levels) > 1 else []
            )
        if not (variables := list(self.warps[index, style])):
            return []
        if index == self.time_column:
            variables = [
                replace(variables[0], frequencies=min(variables[0].frequencies, _TREND_WAVES))
            ]
        if steps := self.jumps.get(index):
            fill = (np.searchsorted(steps, np.median(values), "right") + 0.5) / (len(steps) + 1)
            variables.append(
                Variable(index, STEP, steps, (), float(fill), len(steps), is_ordered=False)
            )
        if point_values := self.point_values.get(index):
            variables.append(_point_levels(index, point_values))
        if column.kind == DATE and index not in self.monotone:
            # A cycle must come round twice to be told from the trend.
            if high - low >= 2 * YEAR:
                variables += _cycle(index, values, YEAR)
            if high - low >= 14 * DAY and len(np.unique(values // DAY % 7)) > 1:
                variables.append(_levels(index, WEEKDAY, list(range(7)), list(range(7)), 0, 7))
            if high - low >= 2 * DAY:
                variables += _cycle(index, values, DAY)
        return variables

    def _distinct(self, index: int) -> _Distinct:
        if index not in self._values:
            is_present = ~np.isnan(values := self._as_numbers(index).values)
            levels, places = np.unique(values[is_present], return_inverse=True)
            weights = np.bincount(places, self.sample.weights[is_present])
            counts = np.maximum(np.bincount(places), weights)  # copies of a row have been merged
            is_code = np.isin(levels, self.special_values.get(index, ()))
            if self._may_hide_codes(index):
                is_code |= np.isin(levels, find_codes(levels[~is_code], counts[~is_code]))
            codes = levels[is_code][np.argsort(-counts[is_code].round(6), kind="stable")]
            plain = levels[~is_code], weights[~is_code]
            self._values[index] = _Distinct(*plain, tuple(codes.tolist()))
        return self._values[index]

    def _may_hide_codes(self, index: int) -> bool:
        """Ranks have none, nor has an input whose law is given."""
        is_ranked = self.sample.table.columns[index].kind == CATEGORY
        return not (is_ranked or index in self.knots or self.special_values.get(index) == ())

    def _categories(
        self, index: int, column: Column, feature: Feature, style: Style | None
    ) -> tuple[Feature, list[Variable]]:
        """A level for each label that repeats, commonest first; one for the rest; one for gaps."""
        if index not in self._levels:
            self._levels[index] = self._with_labels(feature, column)
        feature, has_rare = self._levels[index]
        n_common, has_gaps = len(feature.labels), bool(np.isnan(column.values).any())
        n_levels = n_common + has_rare + has_gaps
        if n_levels < 2:
            return feature, []
        if style and n_levels > _CONTRAST_LEVELS:
            return feature, [
                Variable(index, LABEL, (), (), 0, n_common + LABEL_OFFSET, is_ordered=False)
            ]
        levels = [n_common if has_rare else 0, *range(n_common)]
        fill = n_levels - 1 if has_gaps else 0
        return feature, [_levels(index, VALUE, [UNSEEN, *range(n_common)], levels, fill, n_levels)]

    def _with_labels(self, feature: Feature, column: Column) -> tuple[Feature, bool]:
        """And whether any label is rare."""
        present, names = ~np.isnan(column.values), column.labels
        counts = np.bincount(
            column.values[present].astype(int), self.sample.repeats[present], len(names)
        )
        if everywhere := self.label_counts.get(feature.name):
            names = tuple(sorted(everywhere))
            counts = np.array([everywhere[name] for name in names])
            counts = np.maximum(np.round(counts / self.sample.copies), counts > 0)
        common = np.argsort(-counts.round(6), kind="stable")[: self.most_labels or MAX_LABELS]
        common = common[counts[common].round(6) > 1]
        feature = replace(feature, labels=tuple(names[code] for code in common.tolist()))
        known = set(feature.labels)
        feature = replace(feature, order=tuple(label for label in column.order if label in known))
        is_rare = column.recoded(feature.codes_of(column.labels)) == UNSEEN
        feature = replace(
            feature, knows_unseen=self._tells(is_rare), rare_share=float(is_rare.mean())
        )
        return feature, len(common) < int(np.count_nonzero(counts))

    def _tells(self, rows: np.ndarray) -> bool:
        weights = self.sample.weights
        return bool(weights[rows].sum() >= min(_TELLING_ROWS, _TELLING_SHARE * weights.sum()))


def _levels(
    column: int, part: str, codes: list, levels: list[int], fill: int, count: int
) -> Variable:
    """At (level + 1/2) / count, the cosines 1 .. count - 1 are orthonormal contrasts."""
    knots, positions = tuple(map(float, codes)), tuple((level + 0.5) / count for level in levels)
    return Variable(
        column, part, knots, positions, (fill + 0.5) / count, count - 1, is_ordered=False
    )


def _point_levels(column: int, values: tuple[float, ...]) -> Variable:
    """Give each of these values of a number an indicator."""
    return Variable(column, LABEL, values, (), len(values), len(values), is_ordered=False)


def _cycle(column: int, values: np.ndarray, period: float) -> list[Variable]:
    phases = np.unique(np.round(values / period % 1, 6) % 1)
    if len(phases) < 2:
        return []
    waves = min(2 * (len(phases) // 2), MAX_FREQUENCIES)
    return [Variable(column, CYCLE, (period,), (), float(phases[len(phases) // 2]), waves)]
