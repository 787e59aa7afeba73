"""Looks at the main effects for what cosines cannot fit: jumps, and values with own effects."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from anova_gpu.boundary.deadline import check_time
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import VALUE
from anova_gpu.features.survey import Survey
from anova_gpu.search.irregular.jumps import find_jumps
from anova_gpu.search.irregular.point_effects import find_point_values
from anova_gpu.search.moves import Regression

_JUMP_VALUES = 12  # a column with fewer values has a frequency for each, and needs no steps

_Found = Iterator[tuple[int, tuple[float, ...]]]  # by column


def find_irregularities(survey: Survey, regressions: Sequence[Regression]) -> Survey | None:
    """Give the survey with the jumps and point values that the fits show, if there are any."""
    jumps: dict[int, tuple[float, ...]] = {}
    point_values: dict[int, tuple[float, ...]] = {}
    for regression in regressions:
        residuals = regression.fit.residuals()
        for column, steps in _jumps(regression, residuals) if regression.plan.jumps else ():
            jumps[column] = tuple(sorted({*steps, *jumps.get(column, ())}))
        if regression.plan.point_values:
            point_values.update(_point_values(regression, residuals))
    if survey.time_column is not None:
        jumps.pop(survey.time_column, None)
        point_values.pop(survey.time_column, None)
    return (
        replace(survey, jumps=jumps, point_values=point_values) if jumps or point_values else None
    )


def _numbers(regression: Regression) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each variable that is a curve in a number, its values, and the rows that lie on it."""
    features = regression.problem.design.encoder.features
    for index, variable in enumerate(regression.variables):
        check_time()
        column = regression.problem.design.sample.table.columns[variable.column]
        if variable.part == VALUE and column.kind != CATEGORY:
            values = column.values[: regression.problem.n_examined]
            rows = np.flatnonzero(
                ~np.isnan(values) & ~np.isin(values, features[variable.column].codes)
            )
            yield index, column.values[rows], rows


def _jumps(regression: Regression, residuals: np.ndarray) -> _Found:
    problem = regression.problem
    fit = regression.fit
    to_host = regression.fit.core.backend.to_host
    noise = None if problem.log_noise is None else math.exp(problem.log_noise)
    residuals, weights = to_host(residuals), to_host(problem.weights)
    coefficients = fit.by_term(fit.coefficients)
    for index, values, rows in _numbers(regression):
        variable, prior = regression.variables[index], fit.priors.get((index,))
        if prior is None or prior.is_pooled or variable.frequencies < _JUMP_VALUES:
            continue
        angles = to_host(problem.design.nodes.angles[index])[rows]
        series = np.bincount(prior.indices[:, 0] + 1, math.sqrt(2) * coefficients[index,])
        effect = residuals[rows] + np.polynomial.chebyshev.chebval(np.cos(angles), series)
        if steps := find_jumps(values, angles, effect, weights[rows], noise):
            yield variable.column, steps


def _point_values(regression: Regression, residuals: np.ndarray) -> _Found:
    problem = regression.problem
    constraints = regression.constraints
    to_host = regression.fit.core.backend.to_host
    noise = problem.noise_of(residuals)
    examined = problem.examined(residuals)
    variances = to_host(examined.noises(noise) * noise)
    residuals, weights = to_host(examined.values), to_host(examined.weights)
    for index, values, rows in _numbers(regression):
        column = regression.variables[index].column
        if column in dict(constraints.monotone) or not constraints.allow(
            (index,), regression.variables
        ):
            continue
        if found := find_point_values(values, residuals[rows], weights[rows], variances[rows]):
            yield column, found
