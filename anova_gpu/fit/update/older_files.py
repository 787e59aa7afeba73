"""Makes up the record of the fit that a model of format 4 lacks, or says why it cannot."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.families.family import Family
from anova_gpu.families.softmax import Softmax
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.scan import Scan
from anova_gpu.fit.update.new_rows import Reader
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import evaluate_codes
from anova_gpu.model.training import Training

_LEAST_UNEXPLAINED = 1e-12  # a smaller share is lost in the rounding of R²
_CURE = "call fit with the old and the new rows"


def require_updatable(model: Model, parameters: Mapping[str, Any]) -> None:
    if model.r_squared is not None and math.isnan(model.r_squared):
        raise ValueError(f"the model's target was constant, so it has nothing to update; {_CURE}")
    if model.training:
        return
    if model.size and not model.history:
        raise ValueError(f"a model with given bandwidths cannot be updated; {_CURE}")
    named = [n for n in ("group_on", "time_on", "class_weight") if parameters.get(n) is not None]
    if named or model.size is None:
        why = f" with {named[0]}" if named else ""
        raise ValueError(
            f"the model was saved by an earlier release, and holds too little of its fit{why} to "
            f"be updated; {_CURE}, once"
        )


def estimate_training(model: Model, scan: Scan) -> Training:
    """Take the new rows to be like the old ones, in their weights and their information."""
    assert model.size is not None
    (n_rows, n_effective, _), (family, scale) = model.size, _family_and_scale(model)
    zeros = (0.0,) * len(model.predictors)
    training = Training(
        family,
        family,
        scale,
        class_shifts=zeros,
        balancing_shifts=zeros,
        weight_unit=n_effective / n_rows / scan.mean_weight,
        dispersion=1.0,
        group_variance=0.0,
        stretch_rows=None,
        plain_loss=0.0,
        n_searched=n_rows,
    )
    batch = Reader(model, training, "cpu").of_sample(scan, CPU)
    plain = family.deviances(batch.y, np.zeros_like(batch.predictors) + batch.offsets)
    training = replace(training, plain_loss=float(np.average(plain, weights=batch.weights)))
    if not family.has_dispersion:
        return training
    # The constant's precision is the information of all old rows, over the dispersion.
    uncertainty, unit = model.predictors[0].uncertainty, training.link_scale()[1]
    precision = (float(uncertainty.lower_triangle[0]) * unit / uncertainty.scale[0]) ** 2
    (information,) = family.derivatives(batch.y, batch.predictors, np).information
    total = n_effective * np.average(information, weights=batch.weights)
    return replace(training, dispersion=float(total / precision))


def _family_and_scale(model: Model) -> tuple[Family, TargetScale]:
    first = model.predictors[0]
    if model.adds_up:
        unexplained = max(1 - (model.r_squared or 0), _LEAST_UNEXPLAINED)
        spread = first.uncertainty.noise / math.sqrt(unexplained)
        return model.family, TargetScale(first.intercept, spread)
    if model.classes is None:
        return model.family, TargetScale(0.0, model.noise_model.typical_mean)
    assert model.stand_ins is not None
    typical = model.offset.typical if model.offset else 0.0
    offsets = np.full(model.stand_ins.shape[1], typical) if model.offset else None
    chances = evaluate_codes(model, "probabilities", CPU, list(model.stand_ins), offsets)
    return Softmax(tuple(chances.mean(axis=0).tolist())), TargetScale(offset_centre=typical)
