"""The checked arguments of `scorecard`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import column_indices, listed, real_number, whole_number
from anova_gpu.features.columns import CATEGORY, DATE, NUMBER
from anova_gpu.features.dtypes import from_values
from anova_gpu.scorecard.card_axes import Input
from anova_gpu.scorecard.card_tables import MAX_CELLS, Points
from anova_gpu.scorecard.making.surface import Curve

_MAX_EDGES = 1_000  # of a column; the search for bands takes their square in memory


class Options(NamedTuple):
    edges: Mapping[Any, Any]
    tolerance: float | None
    max_cells: int
    points: Points


def check_options(edges: Any, tolerance: Any, max_cells: Any, points: Points) -> Options:
    if not (edges is None or isinstance(edges, Mapping)):
        raise TypeError(f"edges must be by column, as in {{'age': [25, 40, 65]}}; got {edges!r}")
    max_cells = whole_number("max_cells", max_cells, 1, MAX_CELLS)
    tolerance = None if tolerance is None else _positive("tolerance", tolerance)
    return Options(edges or {}, tolerance, max_cells, points)


def check_points(
    base_score: Any, base_odds: Any, to_double: Any, label: Any, classes: np.ndarray | None
) -> Points:
    labels = [] if classes is None else classes.tolist()
    if label is not None and (len(labels) != 2 or label not in labels):
        which = f"one of {listed(labels)}" if len(labels) == 2 else "left out but for two classes"
        raise ValueError(f"points_for must be {which}; got {label!r}")
    return Points(
        real_number("base_score", base_score, -math.inf),
        _positive("base_odds", base_odds),
        _positive("points_to_double", to_double),
        sign=-1 if label is not None and label == labels[0] else 1,
    )


def apply_edges(curves: Sequence[Curve], edges: Mapping[Any, Any]) -> list[Curve]:
    """Give the curves the user's edges. A position counts columns alone, so cycles come last."""
    inputs = sorted(
        (curve.input for curve in curves),
        key=lambda card_input: card_input.name != card_input.column,
    )
    places = column_indices("edges", edges, [card_input.name for card_input in inputs])
    given = {
        inputs[i]: _edges(inputs[i], card_input)
        for i, card_input in zip(places, edges.values(), strict=True)
    }
    return [replace(curve, edges=given.get(curve.input)) for curve in curves]


def _edges(card_input: Input, given: Any) -> tuple[float, ...]:
    name = f"edges[{card_input.name!r}]"
    if card_input.kind == CATEGORY:
        raise ValueError(f"{name}: the column holds labels, which have no edges; leave it out")
    kinds = "durations or seconds" if card_input.has_durations else "numbers"
    wanted = f"{name} must list rising {'dates' if card_input.has_dates else kinds}; got {given!r}"
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(wanted)
    try:
        edges = np.array([_edge(card_input, value) for value in given])
    except (TypeError, ValueError):
        raise ValueError(wanted) from None
    if np.isnan(edges).any() or np.any(edges[1:] <= edges[:-1]):
        raise ValueError(wanted)
    if len(edges) > _MAX_EDGES:
        raise ValueError(f"{name} has {len(edges):,} edges, and the limit is {_MAX_EDGES:,}")
    return tuple(edges[np.isfinite(edges)].tolist())  # the outer bands have no ends anyway


def _edge(card_input: Input, value: Any) -> float:
    """Read it as the column's own values are read. A date with a zone moves to the column's."""
    if (
        isinstance(value, Real)
        and not isinstance(value, np.timedelta64)
        and not card_input.has_dates
    ):
        return float(str(value)) if isinstance(value, np.float32) else float(value)
    if isinstance(value, str) and card_input.has_dates and value.isdecimal():
        value = np.datetime64(value)  # a year
    column = from_values(np.array([value]), as_labels=False)
    column = column.as_kind(DATE if card_input.has_dates else NUMBER, card_input.name)
    if column.unit and card_input.cycle and card_input.kind == DATE:
        return float(column.values[0] / card_input.cycle.unit)
    if column.unit and not card_input.unit:
        raise TypeError
    return float(column.in_zone(card_input.zone, card_input.name).values[0])


def _positive(name: str, value: Any) -> float:
    if not (number := real_number(name, value)):
        raise ValueError(f"{name} must be positive, got 0")
    return number
