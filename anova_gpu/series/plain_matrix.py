"""The matrix of a `Layout` by NumPy alone, for a few nodes: no kernel has to be compiled."""

import math

import numpy as np

from anova_gpu.series.frequency_lists import runs
from anova_gpu.series.layout import COSINES_AND_SINES, GROUP, INDICATORS, Layout


class PlainMatrix:
    def __init__(self, layout: Layout) -> None:
        ladders, self._steps = runs(layout.ladders[:, 2])
        self._variables, kinds = layout.ladders[ladders, 0], layout.ladders[ladders, 3]
        is_periodic, self._is_label = kinds == COSINES_AND_SINES, kinds == INDICATORS
        self._frequencies = self._steps // (1 + is_periodic) + 1
        self._delays = self._steps % 2 * is_periodic * math.pi / 2
        self._sizes = np.where(is_periodic, 1, math.sqrt(2))
        self._factors = _factor_rows(layout)

    def block(self, angles: np.ndarray) -> np.ndarray:
        """Give (coefficients, nodes)."""
        at_rows = angles[self._variables].T
        waves = self._sizes * np.cos(self._frequencies * at_rows - self._delays)
        ladders = np.where(self._is_label, np.trunc(at_rows) == self._steps, waves)
        table = np.column_stack([np.ones(len(ladders)), ladders])
        products = table.take(self._factors[0], axis=1)
        for rows in self._factors[1:]:
            products *= table.take(rows, axis=1)
        return products.T


def _factor_rows(layout: Layout) -> np.ndarray:
    """List (factors, coefficients): the table's rows whose product is each basis function."""
    panels = layout.panels[np.searchsorted(layout.panels[:, 5], layout.slots, "right") - 1]
    right, width, depth, _, left_start, packed_start = panels.T
    group, slot = np.divmod(layout.slots - packed_start, GROUP * width)
    lefts = left_start + GROUP * depth * group + slot % GROUP
    factors = [right + slot // GROUP]
    for factor in range(depth.max()):
        rows = layout.left_rows.take(lefts + GROUP * factor, mode="clip")
        factors.append(np.where(factor < depth, rows, 0))
    return np.array(factors)
