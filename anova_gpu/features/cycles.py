"""The cycles of a date: its hour of the day, day of the week and day of the year."""

from typing import NamedTuple

import numpy as np

from anova_gpu.features.columns import DATE
from anova_gpu.features.encoder import CYCLE, WEEKDAY, Variable
from anova_gpu.features.times import DAY, YEAR

TREND = "trend"
_MONDAY = 4 * DAY  # the first after 1970 began


class Cycle(NamedTuple):
    """A period in the column's own units, which for dates are seconds."""

    period: float
    origin: float = 0.0
    unit: float = 1.0  # of the phase

    def phases(self, values: np.ndarray) -> np.ndarray:
        """Place the values within the cycle. SQL and ONNX take the same steps, and round alike."""
        shifted = values - self.origin
        return (shifted - np.floor(shifted / self.period) * self.period) / self.unit


CYCLES = {
    "day": Cycle(DAY, 0.0, DAY / 24),
    "week": Cycle(7 * DAY, _MONDAY, DAY),
    "year": Cycle(YEAR, 0.0, DAY),
}
TITLES = {"day": "hour of the day", "week": "day of the week", "year": "day of the year"}


def cycle_name(variable: Variable, kind: str) -> str | None:
    """Give the variable's key in `CYCLES`, if it has one. `kind` is that of its column."""
    if variable.part == WEEKDAY:
        return "week"
    if variable.part != CYCLE or kind != DATE:
        return None
    return {DAY: "day", YEAR: "year"}.get(variable.knots[0])
