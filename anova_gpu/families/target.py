"""What a fit is asked for: a family, with what the user has said of its target."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import listed, one_of, real_number
from anova_gpu.families.family import Family
from anova_gpu.families.names import FAMILIES
from anova_gpu.families.softmax import Softmax, rows_per_class
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.families.tweedie import Tweedie
from anova_gpu.features.classes import Classes, count_classes, numbered
from anova_gpu.features.offsets import require_one_predictor
from anova_gpu.partitions.collection import Partitions
from anova_gpu.partitions.sources import Source

_LEAST_CLASS_WEIGHT = 1e-30  # stands for 0, whose logarithm is not finite


@dataclass(frozen=True)
class Target:
    """What a fit predicts."""

    family: Family
    classes: Classes | None = None
    class_shifts: tuple[float, ...] = (0.0,)  # of each predictor, by the classes' weights
    chooses_link: bool = False
    has_offset: bool = False
    # Offsets weigh a rate by the family's power. Its total needs them as plain exposures.
    rows_for_totals: Partitions | None = None

    def link_scale(self, scale: TargetScale) -> tuple[np.ndarray, float]:
        """Give the origins and the unit of the predictors, on the scale on which effects add up."""
        origins, unit = self.family.link_scale(scale)
        return origins + self.class_shifts, unit

    def chances(self, n_sampled: int, n_rows: int) -> np.ndarray | None:
        """Give, by class, the further chance that a row needs to be in the sample."""
        if not self.classes:
            return None
        wanted = rows_per_class(n_sampled, len(self.classes.labels)) / self.classes.counts
        usual = n_sampled / n_rows
        return np.clip((wanted - usual) / max(1 - usual, 1e-9), 0, 1)


def prepare_regression(
    source: Source, family: Any, power: Any, *, has_exposure: bool = False, has_offset: bool = False
) -> tuple[Source, Target]:
    """Choose the family, and give the rows as it wants them."""
    name = one_of("family", family, (*FAMILIES, "auto"))
    if has_exposure and name == "auto":  # totals grow with their exposure, so effects are factors
        name = "poisson"
    if has_offset and name == "auto":
        raise ValueError(
            "offset is on the scale of the link, which family='auto' leaves open; use 'gaussian' "
            "if it is in the units of y, or 'poisson' if it is a logarithm"
        )
    chosen = FAMILIES["gaussian" if name == "auto" else name](power)
    if has_exposure and not chosen.sums_up:
        raise ValueError(
            f"exposure needs family='poisson' or 'tweedie', not {name!r}; change the family, or "
            "divide y by the exposure and pass that as sample_weight"
        )
    target = Target(chosen, chooses_link=name == "auto", has_offset=has_offset)
    if has_offset and chosen.link.multiplies and chosen.variance_power != 1:
        target = replace(target, rows_for_totals=Tweedie(1.0).prepare_rows(source.chunks))
    return source._replace(chunks=chosen.prepare_rows(source.chunks)), target


def prepare_classification(
    source: Source, class_weight: Any, *, has_offset: bool = False
) -> tuple[Source, Target]:
    """Find the classes by a pass over the rows, and give the rows with their classes' numbers."""
    is_balanced = isinstance(class_weight, str) and class_weight == "balanced"
    if not (class_weight is None or is_balanced or isinstance(class_weight, Mapping)):
        raise ValueError(
            f"class_weight must be None, 'balanced' or a dict by label; got {class_weight!r}"
        )
    classes = count_classes(source.chunks)
    shares = classes.weights / classes.weights.sum()
    weights = 1 / shares if is_balanced else _class_weights(class_weight or {}, classes.labels)
    shifts = Softmax(tuple(np.maximum(weights, _LEAST_CLASS_WEIGHT))).origins
    family = Softmax(tuple(shares.tolist()))
    if has_offset:
        require_one_predictor(family.n_predictors)
    target = Target(family, classes, tuple(shifts.tolist()), has_offset=has_offset)
    return source._replace(chunks=numbered(source.chunks, classes.labels)), target


def require_totals(family: Family) -> None:
    """Refuse an exposure for a fitted model whose family has no totals."""
    if not family.sums_up:
        raise ValueError("exposure needs a model with family='poisson' or 'tweedie'; omit it")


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
