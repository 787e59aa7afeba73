"""The derivatives of a series in the columns' own units, by the chain rule through their maps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anova_gpu.backends import Array, fused, move
from anova_gpu.estimator.centring import Series, Tensors, add_tensor, series_of
from anova_gpu.estimator.evaluation import Evaluator
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import CYCLE, VALUE, Encoder
from anova_gpu.series.derivatives import cosine_slopes, wave_slopes
from anova_gpu.transform.nodes import Nodes


class Slopes:
    """Steps, labels and days of the week are constant wherever they have a derivative."""

    def __init__(self, series: Series, encoder: Encoder) -> None:
        self._encoder = encoder
        bases = tuple(variable.basis for variable in encoder.variables)
        self._evaluators = {}
        for index in series.terms.variables:
            variable = encoder.variables[index]
            if (
                variable.part in (VALUE, CYCLE)
                and encoder.features[variable.column].kind != CATEGORY
            ):
                own = _derivative(series, index, variable.part == CYCLE)
                self._evaluators[index] = Evaluator(own.terms, own.coefficients[None], bases)
        self._maps = {
            index: angle_map.derivative()
            for index in self._evaluators
            if (angle_map := encoder.variables[index].angle_map)
        }

    def __call__(self, codes: Sequence[Array], nodes: Nodes) -> Array:
        """(columns, nodes). At a gap it may be any number."""
        backend, variables = nodes.backend, self._encoder.variables
        evaluators = list(self._evaluators.values())
        sums = dict(zip(self._evaluators, Evaluator.several(evaluators, nodes), strict=True))
        slopes = backend.xp.zeros((len(codes), len(nodes)))
        columns = [move(codes[variables[index].column], backend) for index in self._maps]
        stretches = backend.columns.mapped(columns, list(self._maps.values())) if columns else ()

        def chain(job: tuple[int, Array]) -> None:
            index, stretch = job
            own = _chained(backend.xp, sums[index], nodes.angles[index], stretch)
            slopes[variables[index].column] = own

        backend.map(chain, list(zip(self._maps, stretches, strict=True)))
        for index in self._evaluators.keys() - self._maps.keys():
            (period,) = variables[index].knots
            slopes[variables[index].column] += sums[index] * (2 * math.pi / period)
        return slopes


@fused
def _chained(xp: Any, sums: Array, angles: Array, stretches: Array) -> Array:
    return sums * xp.sin(angles) * stretches


def _derivative(series: Series, variable: int, is_cycle: bool) -> Series:
    """In the variable's angle t; unless that is a cycle's, over sin(t)."""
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
