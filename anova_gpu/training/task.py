"""What kind of target a fit has, and the loss, the scale and the sample that follow from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import listed, one_of, real_number
from anova_gpu.features.classes import Classes, count_classes, numbered
from anova_gpu.features.exposure import as_rates
from anova_gpu.features.offsets import require_one_predictor, without_offsets
from anova_gpu.features.scan import Scan
from anova_gpu.features.target import TargetScale, rate_scale, target_scale
from anova_gpu.losses.families import Loss, Softmax, Squared, Tweedie, best_shifts
from anova_gpu.partitions.sources import Source

FAMILIES = ("gaussian", "poisson", "gamma", "tweedie", "auto")
_RARE_SHARE = 0.25  # of an equal part of the sample: a class gets so many rows, or all that it has
_LEAST_CLASS_ROWS = 20
_LEAST_CLASS_WEIGHT = 1e-30  # stands for 0, whose logarithm is not finite


@dataclass(frozen=True)
class Task:
    loss: Loss
    classes: Classes | None = None
    class_shifts: tuple[float, ...] = ()  # the logarithms of the classes' weights
    chooses_link: bool = False
    has_offset: bool = False

    @property
    def power(self) -> float:
        """Of the mean, in the variance."""
        return self.loss.power if isinstance(self.loss, Tweedie) else 0.0

    def scale(self, scan: Scan, source: Source) -> TargetScale:
        if self.classes:
            return TargetScale(offset_centre=_offset_centre(self.loss, scan))
        return rate_scale(scan) if self.power else target_scale(scan, source.chunks)

    def link(self, scale: TargetScale) -> tuple[np.ndarray, float]:
        """The origins and the unit of the predictors, on the scale on which effects add up."""
        if isinstance(self.loss, Softmax):
            shifts = np.array(self.class_shifts)
            shifts = shifts[1:] - shifts[0] if len(shifts) == 2 else shifts
            return self.loss.origins + shifts - scale.offset_centre, self.loss.unit
        if self.power:
            return np.array([math.log(scale.spread)]), self.loss.unit
        return np.array([scale.centre]), scale.spread

    def rows_per_class(self, n_sampled: int) -> int:
        if not self.classes:
            return 0
        return max(int(_RARE_SHARE * n_sampled / len(self.classes.labels)), _LEAST_CLASS_ROWS)

    def chances(self, n_sampled: int, n_rows: int) -> np.ndarray | None:
        """By class, the further chance that a row needs to be in the sample."""
        if not self.classes:
            return None
        wanted, usual = self.rows_per_class(n_sampled) / self.classes.counts, n_sampled / n_rows
        return np.clip((wanted - usual) / max(1 - usual, 1e-9), 0, 1)


def _offset_centre(loss: Loss, scan: Scan) -> float:
    if scan.offsets is None:
        return 0.0
    weights = loss.within(scan.y, scan.weights)[1]
    mean = np.average(scan.offsets, weights=weights)
    shift = best_shifts(loss, scan.y, (scan.offsets[None] - mean) / loss.unit, weights)
    return float(mean - loss.unit * shift[0, 0])


def regression(
    source: Source, family: Any, power: Any, has_exposure: bool = False, has_offset: bool = False
) -> tuple[Source, Task]:
    family = one_of("family", family, FAMILIES)
    if has_exposure and family == "auto":  # totals grow with their exposure, so effects are factors
        family = "poisson"
    if has_offset and family == "auto":
        raise ValueError(
            "offset is on the scale of the link, which family='auto' leaves open; use 'gaussian' "
            "if it is in the units of y, or 'poisson' if it is a logarithm"
        )
    if has_exposure and family not in ("poisson", "tweedie"):
        raise ValueError(
            f"exposure needs family='poisson' or 'tweedie', not {family!r}; change the family, or "
            "divide y by the exposure and pass that as sample_weight"
        )
    if family in ("gaussian", "auto"):
        task = Task(Squared(), chooses_link=family == "auto", has_offset=has_offset)
        return source._replace(chunks=without_offsets(source.chunks, 0.0)), task
    if family != "tweedie":
        power = 1.0 if family == "poisson" else 2.0
    elif not 1 < (power := real_number("power", power, -math.inf)) < 2:
        raise ValueError(
            f"power must lie between 1 and 2, got {power:g}; for those, use family='poisson' or "
            "'gamma'"
        )
    chunks = without_offsets(as_rates(source.chunks, family), power)
    return source._replace(chunks=chunks), Task(Tweedie(power), has_offset=has_offset)


def classification(
    source: Source, class_weight: Any, has_offset: bool = False
) -> tuple[Source, Task]:
    """It takes a pass over the rows to find the classes."""
    is_balanced = isinstance(class_weight, str) and class_weight == "balanced"
    if not (class_weight is None or is_balanced or isinstance(class_weight, Mapping)):
        raise ValueError(
            f"class_weight must be None, 'balanced' or a dict by label; got {class_weight!r}"
        )
    classes = count_classes(source.chunks)
    shares = classes.weights / classes.weights.sum()
    weights = 1 / shares if is_balanced else _class_weights(class_weight or {}, classes.labels)
    shifts = np.log(np.maximum(weights, _LEAST_CLASS_WEIGHT))
    loss = Softmax(tuple(shares.tolist()))
    if has_offset:
        require_one_predictor(loss.n_predictors)
    task = Task(loss, classes, tuple(shifts.tolist()), has_offset=has_offset)
    return source._replace(chunks=numbered(source.chunks, classes.labels)), task


def _class_weights(given: Mapping[Any, Any], labels: np.ndarray) -> np.ndarray:
    names = labels.tolist()
    # A fold may lack a class, but then all that it has should be named.
    if (strange := [key for key in given if key not in names]) and not given.keys() >= set(names):
        raise ValueError(
            f"class_weight names {listed(strange)}, but the classes are {listed(names)}; correct it"
        )
    weights = [real_number(f"class_weight[{name!r}]", given.get(name, 1)) for name in names]
    if not any(weights):
        raise ValueError("class_weight is zero for all classes; give some a weight")
    return np.array(weights)
