"""The families of a regression, by the names that the estimator and the model file use."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from anova_gpu.boundary.arguments import real_number
from anova_gpu.families.additive import Gaussian
from anova_gpu.families.family import Family
from anova_gpu.families.softmax import Softmax
from anova_gpu.families.tweedie import Tweedie


def _compound_poisson(power: Any) -> Family:
    if not 1 < (power := real_number("power", power, -math.inf)) < 2:
        raise ValueError(
            f"power must lie between 1 and 2, got {power:g}; for those, use family='poisson' or "
            "'gamma'"
        )
    return Tweedie(power)


# Each is made from the estimator's `power`.
FAMILIES: dict[str, Callable[[Any], Family]] = {
    "gaussian": lambda _: Gaussian(),
    "poisson": lambda _: Tweedie(1.0),
    "gamma": lambda _: Tweedie(2.0),
    "tweedie": _compound_poisson,
}


def saved_family(name: str | None, power: float, classes: np.ndarray | None) -> Family:
    """Rebuild a model file's family. Older files give no name, and none the classes' shares."""
    if classes is not None:
        family: Family = Softmax((1 / len(classes),) * len(classes))
    else:
        family = FAMILIES[name or (Tweedie(power).name if power else "gaussian")](power)
    if family.variance_power != power:
        raise ValueError(f"the family {family.name} does not have the power {power}")
    return family
