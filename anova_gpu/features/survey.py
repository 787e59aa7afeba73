"""Looks at the training rows to decide what each column is and which variables it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from anova_gpu.features.columns import CATEGORY, DATE, Column, Table
from anova_gpu.features.encoder import (
    CYCLE,
    DAY,
    PRESENCE,
    UNSEEN,
    VALUE,
    WEEKDAY,
    Encoder,
    Feature,
    Variable,
)  # fmt: skip
from anova_gpu.features.warps import MAX_FREQUENCIES, Style, warp

MAX_CATEGORIES = 2048  # rarer ones share a level
_YEAR = 365.2425 * DAY


@dataclass(frozen=True)
class Survey:
    """Distinct training rows, with weights that sum to their worth as independent rows."""

    table: Table
    weights: np.ndarray
    ranges: np.ndarray  # each column's least and greatest value over all training rows
    periods: Mapping[int, float]

    def encoder(self, style: Style | None) -> Encoder:
        """Without a style, numbers are scaled min-max as in the paper."""
        features, variables = [], []
        for index, (name, column) in enumerate(
            zip(self.table.titles, self.table.columns, strict=True)
        ):
            missing = np.isnan(column.values)
            low, high = (np.nan, np.nan) if missing.all() else self.ranges[index].tolist()
            feature = Feature(name, column.kind, (), low, high, knows_missing=bool(missing.any()))
            if column.kind == CATEGORY:
                feature, own = self._categories(index, column, feature)
            else:
                own = [] if missing.all() else self._numbers(index, column, style)
                if style and missing.any() and not missing.all():
                    own.append(
                        Variable(index, PRESENCE, (), (0.25, 0.75), 0.25, 1, is_ordered=False)
                    )
            features.append(feature)
            variables += own
        return Encoder(tuple(features), tuple(variables), is_named=self.table.names is not None)

    def _numbers(self, index: int, column: Column, style: Style | None) -> list[Variable]:
        present = ~np.isnan(column.values)
        values, weights = column.values[present], self.weights[present]
        low, high = self.ranges[index].tolist()
        if index in self.periods:
            return _cycle(index, values, self.periods[index])
        if style is None:
            ends = (low, high if high > low else np.nextafter(low, np.inf))
            fill = float(np.interp(np.median(values), ends, (0, 1)))
            return [Variable(index, VALUE, ends, (0.0, 1.0), fill, MAX_FREQUENCIES)]
        levels, codes = np.unique(values, return_inverse=True)
        if len(levels) < 2:
            return []
        variables = [warp(index, levels, np.bincount(codes, weights), len(values), style)]
        if column.kind == DATE:  # a cycle must come round twice to be told from the trend
            if high - low >= 2 * _YEAR:
                variables += _cycle(index, values, _YEAR)
            if high - low >= 14 * DAY and len(np.unique(values // DAY % 7)) > 1:
                variables.append(_levels(index, WEEKDAY, list(range(7)), list(range(7)), 0, 7))
            if high - low >= 2 * DAY:
                variables += _cycle(index, values, DAY)
        return variables

    def _categories(
        self, index: int, column: Column, feature: Feature
    ) -> tuple[Feature, list[Variable]]:
        """Levels: the common labels, then one for the rare ones, then one for missing values."""
        codes = column.values[~np.isnan(column.values)].astype(int)
        counts = np.bincount(codes, minlength=len(column.labels))
        # A label seen once says nothing general, unless the rows are few because they repeat.
        if self.weights.sum() > 1.5 * len(self.weights):
            counts = np.ceil(
                np.bincount(codes, self.weights[~np.isnan(column.values)], len(counts))
            )
        common = np.sort(
            [c for c in np.argsort(-counts, kind="stable")[:MAX_CATEGORIES] if counts[c] > 1]
        )
        n_common, has_rare = len(common), len(common) < int(np.count_nonzero(counts))
        feature = replace(
            feature, labels=tuple(column.labels[c] for c in common), knows_unseen=has_rare
        )
        n_levels = n_common + has_rare + feature.knows_missing
        if n_levels < 2:
            return feature, []
        commonest = int(counts[common].argmax()) if n_common else 0
        levels = [n_common if has_rare else commonest, *range(n_common)]
        fill = n_levels - 1 if feature.knows_missing else commonest
        return feature, [_levels(index, VALUE, [UNSEEN, *range(n_common)], levels, fill, n_levels)]


def _levels(
    column: int, part: str, codes: list, levels: list[int], fill: int, count: int
) -> Variable:
    """At (level + 1/2) / count, the cosines 1 .. count - 1 are orthonormal contrasts."""
    knots, positions = tuple(map(float, codes)), tuple((level + 0.5) / count for level in levels)
    return Variable(
        column, part, knots, positions, (fill + 0.5) / count, count - 1, is_ordered=False
    )


def _cycle(column: int, values: np.ndarray, period: float) -> list[Variable]:
    phases = np.unique(np.round(values / period % 1, 6) % 1)
    if len(phases) < 2:
        return []
    waves = min(2 * (len(phases) // 2), MAX_FREQUENCIES)
    return [Variable(column, CYCLE, (period,), (), float(phases[len(phases) // 2]), waves)]
