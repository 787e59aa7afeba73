"""Checks that the parts of a stored model fit together, so that no fault is blamed on the data."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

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
from anova_gpu.model.fitted import Model
from anova_gpu.model.time_parts import TimeParts
from anova_gpu.uncertainty.noise_model import NoiseModel


def check_model(model: Model) -> None:
    encoder, origin, predictors = model.encoder, model.origin, model.predictors
    columns = [variable.column for variable in encoder.variables]
    sizes = [
        size
        for predictor in predictors
        for size in (
            predictor.uncertainty.noise,
            predictor.uncertainty.caution,
            predictor.uncertainty.drift,
            predictor.uncertainty.luck,
            predictor.uncertainty.accuracy,
            *predictor.spreads.values(),
        )
    ]
    grouped = [column for group in model.groups for column in group]
    soundness = {
        "features": all(map(_is_sound_feature, encoder.features))
        and 0 < len(set(encoder.names)) == len(encoder.features),
        "keys": _are(str, encoder.keys) and len(encoder.keys) in (0, len(encoder.features)),
        "variables": all(map(_is_sound_variable, encoder.variables))
        and _are(int, columns)
        and columns == sorted(columns)
        and all(0 <= column < len(encoder.features) for column in columns),
        "spreads": _are_finite(sizes) and min(sizes) >= 0,
        "bounds": all(
            predictor.limits[0] <= predictor.bounds[0] <= predictor.bounds[1] <= predictor.limits[1]
            for predictor in predictors
        ),
        "tails": all(
            _are_finite([*tails]) and tails.low < tails.high and (column,) in predictor.spreads
            for predictor in predictors
            for column, tails in predictor.tails.items()
        ),
        "levels": all(
            variable in range(len(columns))
            and 0 < len(angles) <= np.iinfo(np.int16).max
            and bool(np.all(np.diff(angles) > 0))
            for variable, angles in predictors[0].levels.items()
        ),
        "negative_share": _are_finite([model.negative_share or 0]),
        "training": model.training is None or model.training.is_sound(len(predictors)),
        "occupancy": _is_sound_occupancy(model),
        "signs": all(
            column in range(len(encoder.features)) and sign in (-1, 1)
            for column, sign in (model.signs or {}).items()
        ),
        "strengths": _are_finite([*model.strengths.values()]),
        "groups": _are(int, grouped)
        and len({*grouped} & {*range(len(encoder.features))}) == len(grouped),
        "classes": _are_sound_classes(model.classes, len(predictors)),
        "scatter": _is_sound_noise_model(model.noise_model),
        "r_squared": _are(float | int | None, [model.r_squared]),
        "link_error": _are_finite([model.link_error or 0]),
        "exposure": _are(str | None, model.exposure or ()),
        "offset": model.offset is None
        or (_are(str | None, [model.offset.column]) and _are_finite([model.offset.typical])),
        "size": model.size is None
        or (_are_finite([*model.size[:2]]) and _are(str | None, [model.size.weight_type])),
        "stand_ins": _are_sound_stand_ins(model.stand_ins, len(encoder.features)),
        "origin": origin is None
        or (
            _are(str, [origin.target, *origin.columns, *origin.missing, *origin.styles.values()])
            and _are(
                str | None, [origin.delimiter, origin.encoding, origin.exposure, origin.weight]
            )
            and set(origin.columns) >= set(encoder.names)
        ),
    }
    if unsound := [name for name, is_sound in soundness.items() if not is_sound]:
        raise ValueError(f"{unsound[0]} cannot be right")
    order = list(predictors[0].spreads)
    if any(
        predictor.spreads.keys() != predictor.parts.keys() or list(predictor.spreads) != order
        for predictor in predictors
    ):
        raise ValueError("spreads do not match the terms")


def _are_sound_classes(classes: np.ndarray | None, n_predictors: int) -> bool:
    if classes is None:
        return n_predictors == 1
    return n_predictors != 2 and len(set(classes.tolist())) == classes.size == max(2, n_predictors)


def _are_sound_stand_ins(codes: np.ndarray | None, n_columns: int) -> bool:
    if codes is None:
        return True
    is_shaped = codes.ndim == 2 and len(codes) == n_columns and codes.size > 0
    return is_shaped and codes.dtype.kind == "f" and not np.isinf(codes).any()


def _is_sound_occupancy(model: Model) -> bool:
    if (occupancy := model.occupancy) is None:
        return True
    return len(occupancy.cells) == len(TimeParts(model.encoder).encoder.features) and all(
        (column,) in occupancy.shares and len(cells.edges) > 1
        for column, cells in enumerate(occupancy.cells)
    )


def _is_sound_noise_model(noise_model: NoiseModel) -> bool:
    curve = noise_model.curve
    return (
        _are_finite(
            [noise_model.variation, noise_model.typical_mean, *(curve.bounds if curve else ())]
        )
        and noise_model.variation >= 0 < noise_model.typical_mean
        and noise_model.limits[0] <= noise_model.limits[1]
        and (not (curve and curve.variable) or _is_sound_variable(curve.variable))
    )


def _is_sound_feature(feature: Feature) -> bool:
    return (
        feature.kind in (NUMBER, DATE, CATEGORY)
        and isinstance(feature.labels, tuple)
        and _are(str, [feature.name, feature.unit, *feature.labels, *feature.order])
        and _are_finite([*feature.codes, *feature.unmet_codes])
        and _are(float | int, [feature.low, feature.high, feature.rare_share])
        and not feature.low > feature.high
        and all(map(zone_name, (feature.zone or "").split()))
    )


def _is_sound_variable(variable: Variable) -> bool:
    knots, positions = variable.knots, variable.positions
    is_shaped = {
        VALUE: len(knots) == len(positions) > 0,  # one, if all labels are rare but there are gaps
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
        and (variable.part == LABEL or bool(np.all(np.diff(knots) >= 0)))
        and all(-1e-9 <= position <= 1 + 1e-9 for position in positions)
    )


def _are(kind: Any, values: Iterable[Any]) -> bool:
    return all(isinstance(value, kind) for value in values)


def _are_finite(values: list[Any]) -> bool:
    return _are(float | int, values) and all(map(math.isfinite, values))
