"""The finest cells that an input may get, and a value to stand for each."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.features.columns import CATEGORY, DATE
from anova_gpu.features.labels import UNSEEN
from anova_gpu.features.times import DAY
from anova_gpu.scorecard.card_axes import Axis, Bands, Input, Labels
from anova_gpu.scorecard.making.surface import Curve
from anova_gpu.series.column_maps import just_above
from anova_gpu.series.shares import weighted_quantiles

# Edges may lie at so many quantiles, evenly over the range, and ever closer to each end.
_QUANTILES, _EVEN_STEPS, _TAIL_STEPS = 150, 40, 16
_EMPTY_WEIGHT = 0.05  # of a row; other rows may fall where these do not
_JUMP_SLACK = 1e-4  # of the range, by which a jump's edge may be rounded
_SINGLE_ROUNDING = 2.0**-22  # relative: twice the spacing of float32
_TIME_STEPS = (DAY, 3600, 60, 1)


class Candidates(NamedTuple):
    axis: Axis
    values: np.ndarray  # one for each cell, and then the `points`
    weights: np.ndarray  # likewise; a point's rows count in its band too
    fixed: np.ndarray  # bands that must start a band
    points: tuple[float, ...] = ()  # that may get cells


def candidates_of(curve: Curve, information: np.ndarray) -> Candidates:
    if curve.input.kind == CATEGORY:
        return _of_labels(curve, information)
    axis, required = _finest_bands(curve, information)
    points = curve.points if curve.edges is None else ()
    medians = np.array(_medians(axis, curve, information))
    # A band stands for the curve itself, and not for a single value's own effect.
    beside = np.where(np.isin(medians, (*curve.points, *axis.codes)), just_above(medians), medians)
    of_points = _weights(Bands(curve.input, (), points), curve, information)[1:-1]
    return Candidates(
        axis,
        values=np.array([*beside, *axis.codes, np.nan, *points]),
        weights=np.append(_weights(axis, curve, information), of_points),
        fixed=np.searchsorted(axis.edges, required, "right"),
        points=points,
    )


def _of_labels(curve: Curve, information: np.ndarray) -> Candidates:
    """Give each label a cell: in their own order if they have one, and else as people sort them."""
    labels, ranks = curve.rows.labels, {label: rank for rank, label in enumerate(curve.order)}

    def place(code: int) -> tuple[int, int, str]:
        label = labels[code]
        return ranks.get(label, len(ranks)), len(label) if label.isdecimal() else 0, label

    codes = sorted(range(len(labels)), key=place)
    axis = Labels(curve.input, tuple((labels[code],) for code in codes))
    values = np.array([*codes, UNSEEN, np.nan])
    return Candidates(axis, values, _weights(axis, curve, information), np.zeros(0, int))


def _weights(axis: Axis, curve: Curve, information: np.ndarray) -> np.ndarray:
    return np.bincount(axis.cells(curve.rows), information, len(axis)) + _EMPTY_WEIGHT


def _finest_bands(curve: Curve, information: np.ndarray) -> tuple[Bands, list[float]]:
    """Give the finest bands, and the edges that must stay.

    Codes that lie on a monotone curve are bands, to keep their order.
    """
    are_ordered = bool(curve.sign) and not curve.are_codes_free
    values, codes = curve.rows.values, () if are_ordered else curve.codes
    is_plain = ~np.isnan(values) & ~np.isin(values, codes)
    levels, places = np.unique(values[is_plain], return_inverse=True)
    starts = _first_levels(levels, np.bincount(places, information[is_plain]))
    edge_between = partial(_edge_between, curve.input, np.union1d(levels, codes))
    edges = list(itertools.starmap(edge_between, itertools.pairwise(starts)))
    for jump in curve.jumps:
        slack = _JUMP_SLACK * (np.ptp(levels) if len(levels) else 0)
        above = levels[levels >= jump].min(initial=np.inf)
        below = levels[levels < jump].max(initial=jump - slack)
        if not np.any(levels % 1) and above == math.ceil(jump):  # no value lies between whole ones
            edges.append(edge_between(max(below, above - 1), above))
        else:
            edges.append(edge_between(below, min(above, jump + slack)))
    required = list(curve.edges or ())
    if are_ordered and curve.edges is None:
        for code in curve.codes:
            required += [code, *levels[levels > code][:1].tolist()]
        required = [edge for edge in required if edge > levels.min(initial=np.inf)]
    return Bands(curve.input, tuple(np.unique([*edges, *required]).tolist()), codes), required


def _first_levels(levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Choose values of the rows such that no two share a band."""
    if len(levels) <= _QUANTILES + _EVEN_STEPS:
        return levels
    even = np.searchsorted(levels, np.linspace(levels[0], levels[-1], _EVEN_STEPS)[:-1])
    tail = np.geomspace(1, 4 * len(levels) / _QUANTILES, _TAIL_STEPS).astype(int)
    chosen = [weighted_quantiles(weights, _QUANTILES), even, tail, len(levels) - tail]
    return levels[np.unique(np.concatenate(chosen))]


def _edge_between(card_input: Input, levels: np.ndarray, low: float, high: float) -> float:
    """Find the roundest number near the middle that is none of the `levels`, even in float32.

    Failing that, as for long numbers, it is none in float64. Dates are exact, and may lie on it.
    """
    rounds = [edge for edge in _round_numbers(card_input, low, high) if low < edge <= high]
    if card_input.kind == DATE or not len(levels):
        return next(iter(rounds), high)
    after = np.searchsorted(levels, rounds)
    neighbours = levels[np.clip([after - 1, after], 0, len(levels) - 1)]
    distances = np.abs(neighbours - rounds).min(axis=0)
    for margin in (_SINGLE_ROUNDING, 0.0):
        if len(clear := np.flatnonzero(distances > margin * np.abs(rounds))):
            return rounds[clear[0]]
    return high


def _round_numbers(card_input: Input, low: float, high: float) -> Iterator[float]:
    """Yield those near the middle, the roundest first."""
    steps = [*_TIME_STEPS] * (card_input.has_dates or card_input.has_durations)
    if not card_input.has_dates:
        steps += _decimal_steps(max(abs(low), abs(high)))
    for step in steps:
        nearest = round((low / 2 + high / 2) / step)
        yield from (float(f"{(nearest + offset) * step:.15g}") for offset in (0, 1, -1))


def _decimal_steps(size: float) -> Iterator[float]:
    largest = math.floor(math.log10(size or 1))
    for exponent in range(largest, max(largest - 15, -300), -1):
        yield from (10.0**exponent, 10.0**exponent / 2)


def _medians(axis: Bands, curve: Curve, information: np.ndarray) -> list[float]:
    """Give the median of each band's rows, or else its edge."""
    order = np.argsort(curve.rows.values, kind="stable")
    values, weights, cells = (
        array[order] for array in (curve.rows.values, information, axis.cells(curve.rows))
    )
    first = np.nextafter(axis.edges[0], -np.inf) if axis.edges else 0.0
    medians = [first, *axis.edges]
    for band in np.unique(cells[cells < axis.n_ordered]):
        in_band = cells == band
        medians[band] = values[in_band][weighted_quantiles(weights[in_band], 1)[0]]
    return medians
