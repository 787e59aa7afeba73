"""What a model keeps of its fit, so that later rows can join the same objective."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from anova_gpu.families.family import Family
from anova_gpu.families.target_scale import TargetScale


@dataclass(frozen=True)
class Training:
    family: Family  # with the classes' shares
    loss: Family  # that was minimised: it may temper outliers, or have a learned variance
    scale: TargetScale
    class_shifts: tuple[float, ...]  # by predictor, on the link's scale
    balancing_shifts: tuple[float, ...]  # that were added to the mode
    weight_unit: float  # the independent rows that a weight of 1 is worth
    dispersion: float  # under which the stored covariance is the posterior's
    group_variance: float
    stretch_rows: float | None  # with `time_on`: the rows that share an intercept
    plain_loss: float  # of the constant, for each unit of weight
    n_searched: int  # the rows when the terms were chosen

    def link_scale(self) -> tuple[np.ndarray, float]:
        """Give the origins (predictors, 1) and the unit of the model's predictors."""
        origins, unit = self.family.link_scale(self.scale)
        return (origins + self.class_shifts)[:, None], unit

    def as_json(self) -> dict[str, Any]:
        entries = asdict(self)
        for name in ("family", "loss"):
            entries[name] = [type(getattr(self, name)).__name__, entries[name]]
        return entries

    @classmethod
    def of(cls, entries: dict[str, Any]) -> "Training":
        plain = cls(**_with_tuples(entries))
        family, loss = (
            Family.kinds[kind](**_with_tuples(own))
            for kind, own in (entries["family"], entries["loss"])
        )
        return replace(plain, family=family, loss=loss, scale=TargetScale(**entries["scale"]))

    def is_sound(self, n_predictors: int) -> bool:
        sizes = [self.weight_unit, self.dispersion, self.n_searched, self.stretch_rows or 1]
        others = [self.group_variance, self.plain_loss, self.scale.spread]
        numbers = [*sizes, *others, *self.class_shifts, *self.balancing_shifts, self.scale.centre]
        numbers += [getattr(own, f.name) for own in (self.family, self.loss) for f in fields(own)]
        counts = {len(self.class_shifts), len(self.balancing_shifts), self.loss.n_predictors}
        is_finite = np.isfinite(np.hstack(numbers)).all()
        return bool(is_finite and min(sizes) > 0 <= min(others) and counts == {n_predictors})


def _with_tuples(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(own) if isinstance(own, list) else own for name, own in entries.items()}
