"""The derivatives of a series in the columns' own units, by the chain rule through their maps."""

import math
from collections.abc import Sequence

import numpy as np

from anova_gpu.backends import Array, move
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import CYCLE, VALUE, Encoder
from anova_gpu.model.centring import Series, Tensors, add_tensor, series_of
from anova_gpu.model.evaluation import Evaluator
from anova_gpu.series.column_maps import Piecewise
from anova_gpu.series.derivatives import cosine_slopes, wave_slopes
from anova_gpu.transform.gradient import sine_table
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.tabulated import Levels


class Slopes:
    """The derivatives of one series. Steps, labels and weekdays have none but 0."""

    def __init__(self, series: Series, encoder: Encoder, levels: Levels) -> None:
        self._encoder = encoder
        self._evaluators = {}
        for index in series.terms.variables:
            variable = encoder.variables[index]
            if (
                variable.part in (VALUE, CYCLE)
                and encoder.features[variable.column].kind != CATEGORY
            ):
                derivative = _differentiate(series, index, is_cycle=variable.part == CYCLE)
                self._evaluators[index] = Evaluator(
                    derivative.terms, derivative.coefficients, encoder.bases, levels
                )
        self._maps = {
            index: angle_map.derivative()
            for index in self._evaluators
            if (angle_map := encoder.variables[index].angle_map)
        }

    def __call__(self, codes: Sequence[Array], nodes: Nodes) -> Array:
        """Give (columns, nodes). At a gap it may be any number."""
        backend, variables = nodes.backend, self._encoder.variables
        evaluators = list(self._evaluators.values())
        sums = dict(zip(self._evaluators, Evaluator.several(evaluators, nodes), strict=True))
        maps: list[Piecewise | None] = [None] * len(codes)
        for index, angle_slopes in self._maps.items():
            maps[variables[index].column] = angle_slopes
        slopes = backend.columns.mapped([move(column, backend) for column in codes], maps)
        table = sine_table(nodes, self._maps).block(0, len(nodes)) if self._maps else ()
        for index, sines in zip(self._maps, table, strict=True):
            sines *= sums[index]
            slopes[variables[index].column] *= sines
        for index in self._evaluators.keys() - self._maps.keys():
            (period,) = variables[index].knots
            slopes[variables[index].column] += sums[index] * (2 * math.pi / period)
        return slopes


def _differentiate(series: Series, variable: int, *, is_cycle: bool) -> Series:
    """Differentiate in the variable's angle t; and unless that is a cycle's, divide by sin(t)."""
    tensors: Tensors = {(): np.zeros(())}
    for term in (term for term in series.terms if variable in term):
        axis = term.index(variable)
        along = np.moveaxis(series.tensor(term), axis, 0)
        if is_cycle:
            waves = wave_slopes(along)
        else:
            constant, waves = cosine_slopes(along)
            add_tensor(tensors, term[:axis] + term[axis + 1 :], constant)
        if len(waves):
            add_tensor(tensors, term, np.moveaxis(waves, 0, axis))
    return series_of(tensors)
