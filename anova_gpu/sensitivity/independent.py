"""The indices of independent inputs, which are sums of the variances of orthogonal terms."""

from collections.abc import Mapping

import numpy as np

from anova_gpu.sensitivity.inputs import Inputs
from anova_gpu.series.terms import Term


def variance_sums(variances: Mapping[Term, np.ndarray], inputs: Inputs, width: int) -> np.ndarray:
    """(kinds, inputs, width), before the division by the whole variance."""
    sums = np.zeros((3, len(inputs.names), width))
    for columns, variance in variances.items():
        members = list({inputs.of_column[column] for column in columns})
        sums[:, members] += (
            np.array([len(members) == 1, 1, 1 / len(members)])[:, None, None] * variance
        )
    return sums


def shares(sums: np.ndarray) -> np.ndarray:
    whole = sums[2].sum(axis=0)
    return sums / np.where(whole > 0, whole, 1)
