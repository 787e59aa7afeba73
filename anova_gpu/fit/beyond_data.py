"""What a fitted predictor may say beyond its training rows: its bounds, and its tails."""

from dataclasses import replace

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.encoder import CYCLE, VALUE, WEEKDAY
from anova_gpu.features.extrapolation import Tails, fit_tails
from anova_gpu.model.evaluation import evaluate_once
from anova_gpu.model.predictor import Predictor
from anova_gpu.transform.nodes import Nodes

_SURE = 2  # posterior standard deviations, by which a prediction must clear a bound
_QUANTILES = np.linspace(0, 1, 9)  # of a column, that the climb tries
_MOST_COLUMNS, _PATH_STEPS, _SWEEPS = 256, 16, 2
_BATCH_VALUES = 2**22


def widen_bounds(predictor: Predictor, codes: list[np.ndarray], fitted: np.ndarray) -> Predictor:
    """Move each bound out to the farthest prediction that the posterior is sure of.

    It is sought among all combinations of the columns' values, starting from the row of `codes`
    whose `fitted` value is the farthest. The bounds stay constants, so monotone models stay so.
    """
    (low, high), (least, most) = predictor.bounds, predictor.limits
    if not predictor.spreads or (low, high) == (least, most):
        return predictor
    climb = _Climb(predictor, codes)
    if low > least:
        low = min(low, max(least, -climb.sure_peak(int(fitted.argmin()), sign=-1)))
    if high < most:
        high = max(high, min(most, climb.sure_peak(int(fitted.argmax()), sign=1)))
    return replace(predictor, bounds=(low, high))


class _Climb:
    """Coordinate ascent on the lower credible bound of a predictor. Points are columns of codes."""

    def __init__(self, predictor: Predictor, codes: list[np.ndarray]) -> None:
        self._predictor, self._codes = predictor, codes
        self._factor = predictor.uncertainty.factor(CPU)
        most = min(_MOST_COLUMNS, _BATCH_VALUES // (len(_QUANTILES) * len(codes)) + 1)
        by_strength = dict.fromkeys(column for term in predictor.spreads for column in term)
        self._columns = np.array([*by_strength][:most])
        places = np.round(_QUANTILES * (len(codes[0]) - 1)).astype(int)
        self._choices = np.array([_with_ends(codes[column], places) for column in self._columns])

    def sure_peak(self, row: int, sign: int) -> float:
        """Climb from this row, on the predictor times the sign."""
        point, peak = np.array([column[row] for column in self._codes]), -np.inf
        for _ in range(_SWEEPS):
            trials = self._nodes(self._each_moved(point, self._choices))
            heights = sign * self._predictor.values(None, trials).reshape(self._choices.shape)
            best = np.take_along_axis(self._choices, heights.argmax(axis=1)[:, None], axis=1)
            alone = np.column_stack([point, self._each_moved(point, best)])
            start, *sure = self._sure_heights(alone, sign)
            order = np.argsort(np.negative(sure), kind="stable")[: np.sum(np.greater(sure, start))]

            counts = np.unique(np.linspace(0, len(order), _PATH_STEPS).round().astype(int))
            path = np.tile(point[:, None], len(counts))
            for step, count in enumerate(counts):
                path[self._columns[order[:count]], step] = best[order[:count], 0]
            along = self._sure_heights(path, sign)
            point, peak = path[:, along.argmax()], float(along.max())
        return peak

    def _each_moved(self, point: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Give each column in turn each of its `choices`."""
        points = np.tile(point[:, None], choices.size)
        points[self._columns.repeat(choices.shape[1]), np.arange(choices.size)] = choices.ravel()
        return points

    def _sure_heights(self, points: np.ndarray, sign: int) -> np.ndarray:
        predictor, nodes = self._predictor, self._nodes(points)
        spreads = predictor.core_spreads(nodes, self._factor)
        return sign * predictor.values(None, nodes) - _SURE * spreads

    def _nodes(self, points: np.ndarray) -> Nodes:
        used = self._predictor.function.terms.variables
        return self._predictor.encoder.nodes(list(np.ascontiguousarray(points)), CPU, used)


def _with_ends(codes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Pick the sorted codes at these places. Gaps come last, and must not hide the largest."""
    ordered = np.sort(codes)
    return ordered[np.minimum(places, max(int(np.sum(~np.isnan(ordered))) - 1, 0))]


def with_tails(predictor: Predictor, codes: list[np.ndarray]) -> Predictor:
    """Let each clear main effect go on in straight lines. `codes` are the sample's."""
    encoder = predictor.encoder
    tails = {
        variable.column: _tails_of(predictor, index, codes[variable.column])
        for index, variable in enumerate(encoder.variables)
        if variable.part == VALUE
        and encoder.features[variable.column].kind != CATEGORY
        and index in predictor.function.terms.variables
        and predictor.spreads[variable.column,] > predictor.uncertainty.luck
    }
    return replace(predictor, tails=tails)


def _tails_of(predictor: Predictor, index: int, codes: np.ndarray) -> Tails:
    """Follow the curve alone: cycles, jumps and single values have no slope to go on with."""
    variables = predictor.encoder.variables
    curve = variables[index]
    effect = predictor.parts[curve.column,]
    coefficients = effect.coefficients.copy()
    for term in effect.terms:
        if any(variables[v].part in (CYCLE, WEEKDAY) for v in term):
            coefficients[effect.terms.slice(term)] = 0

    def along(points: np.ndarray) -> np.ndarray:
        ends = np.repeat([curve.knots[0], curve.knots[-1]], len(points) // 2)
        nodes = predictor.nodes_at((curve.column,), [ends])
        nodes.angles[index] = predictor.nodes_at((curve.column,), [points]).angles[index]
        return evaluate_once(effect.terms, coefficients[None], nodes)

    plain = predictor.encoder.features[curve.column].without_codes(codes, np)
    (tails,) = fit_tails(plain, curve.knots[0], curve.knots[-1], along)
    return tails
