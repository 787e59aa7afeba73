"""Checks that the parts of a stored model fit together, so that no fault is blamed on the data."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from anova_gpu.estimator.model import Model
from anova_gpu.features.columns import CATEGORY, DATE, NUMBER
from anova_gpu.features.encoder import (
    CYCLE,
    LABEL,
    PRESENCE,
    STEP,
    VALUE,
    WEEKDAY,
    Feature,
    Variable,
)
from anova_gpu.features.times import zone_name


def check_model(model: Model) -> None:
    encoder, uncertainty, origin = model.encoder, model.uncertainty, model.origin
    columns = [variable.column for variable in encoder.variables]
    sizes = [uncertainty.noise, uncertainty.caution, uncertainty.drift, *model.spreads.values()]
    soundness = {
        "features": all(map(_is_sound_feature, encoder.features))
        and 0 < len(set(encoder.names)) == len(encoder.features),
        "keys": _are(str, encoder.keys) and len(encoder.keys) in (0, len(encoder.features)),
        "variables": all(map(_is_sound_variable, encoder.variables))
        and _are(int, columns)
        and columns == sorted(columns)
        and all(0 <= column < len(encoder.features) for column in columns),
        "spreads": _are_finite(sizes) and min(sizes) >= 0,
        "bounds": model.bounds[0] <= model.bounds[1],
        "r_squared": _are(float | int | None, [model.r_squared]),
        "origin": origin is None
        or (
            _are(str, [origin.target, *origin.columns, *origin.missing, *origin.styles.values()])
            and _are(str | None, [origin.delimiter, origin.encoding])
            and set(origin.columns) >= set(encoder.names)
        ),
    }
    if unsound := [name for name, is_sound in soundness.items() if not is_sound]:
        raise ValueError(f"{unsound[0]} cannot be right")
    if model.spreads.keys() != model.parts.keys():
        raise ValueError("spreads do not match the terms")


def _is_sound_feature(feature: Feature) -> bool:
    return (
        feature.kind in (NUMBER, DATE, CATEGORY)
        and isinstance(feature.labels, tuple)
        and _are(str, [feature.name, *feature.labels])
        and _are(float | int, [feature.low, feature.high, feature.rare_share])
        and not feature.low > feature.high
        and all(map(zone_name, (feature.zone or "").split()))
    )


def _is_sound_variable(variable: Variable) -> bool:
    knots, positions = variable.knots, variable.positions
    is_shaped = {
        VALUE: len(knots) == len(positions) > 1,
        WEEKDAY: len(knots) == len(positions) > 1,
        PRESENCE: len(positions) == 2,
        CYCLE: len(knots) == 1 and knots[0] > 0,
        STEP: len(knots) > 0,
        LABEL: True,
    }
    return (
        is_shaped.get(variable.part, False)
        and _are_finite([*knots, *positions, variable.fill])
        and isinstance(variable.frequencies, int)
        and bool(np.all(np.array(knots[1:]) >= np.array(knots[:-1])))
        and all(-1e-9 <= position <= 1 + 1e-9 for position in positions)
    )


def _are(kind: Any, values: Iterable[Any]) -> bool:
    return all(isinstance(value, kind) for value in values)


def _are_finite(values: list[Any]) -> bool:
    return _are(float | int, values) and all(map(math.isfinite, values))
