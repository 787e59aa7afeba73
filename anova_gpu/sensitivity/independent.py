"""The indices of independent inputs, which are sums of the variances of orthogonal terms."""

from collections.abc import Mapping

import numpy as np

from anova_gpu.sensitivity.figures import FIRST, SHAPLEY, TOTAL, Figures
from anova_gpu.series.terms import Term


def variance_sums(variances: Mapping[Term, np.ndarray], figures: Figures, width: int) -> np.ndarray:
    """Sum the `variances` of terms of inputs into (figures, width), not yet as shares."""
    sums = np.zeros((len(figures), width))
    for members, variance in variances.items():
        for number in members:
            sums[figures.place(FIRST, number)] += variance * (len(members) == 1)
            sums[figures.place(TOTAL, number)] += variance
            sums[figures.place(SHAPLEY, number)] += variance / len(members)
        if members in figures.pairs:
            sums[figures.pair_place(members)] += variance
    return sums
