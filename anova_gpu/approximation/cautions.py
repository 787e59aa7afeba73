"""Warnings on fits that minimise the stated objective, but are not what their user meant."""

import numpy as np

from anova_gpu.approximation.placement import TrainingData
from anova_gpu.backends import Array
from anova_gpu.boundary.warning import warn
from anova_gpu.series.terms import frequency_lists
from anova_gpu.solvers.shortcuts import LARGE_MEAN

_NOTABLE_BIAS = 0.1  # spreads of the target


def warn_of_one_sided_frequencies(data: TrainingData) -> None:
    lists, bases = frequency_lists(data.terms), data.facts.bases
    has_fourier_axis = any(bases[variable] == "exp" for term in lists for variable in term)
    if data.facts.is_real and has_fourier_axis and all(own.min() > 0 for own in lists.values()):
        warn(
            "terms lists only positive frequencies, with which 'exp' cannot fit a real y; add the "
            "negative ones, as hyperbolic_cross(..., basis='exp') does"
        )


def warn_of_shrunk_mean(
    data: TrainingData, alpha: float, penalty: Array | None, constants: Array
) -> None:
    """The ridge shrinks a large constant, and the other terms take up what they can of its loss."""
    moments = data.facts.moments
    sizes, spreads = np.abs(moments.means), moments.spreads
    is_large = np.resize(data.facts.varies, len(sizes)) & (sizes > LARGE_MEAN * spreads)
    if not (is_large := is_large & (spreads > 0)).any():
        return
    pull = alpha * (1 if penalty is None else float(penalty[0]))
    is_biased = sizes * pull / (moments.weight + pull) > _NOTABLE_BIAS * spreads
    # Where other terms can be constant on the rows, they share the mean however small alpha is.
    losses = np.abs(moments.means - data.rows.backend.to_host(constants))
    if (is_spoiled := is_large & (is_biased | (losses > LARGE_MEAN * spreads))).any():
        output = int(is_spoiled.argmax())
        warn(
            f"the penalty covers the constant too, which has lost {losses[output]:.2g} of the mean "
            f"of y, {sizes[output]:.6g} in size, where y's spread is only {spreads[output]:.2g}. "
            "Subtract the mean from y, and add it to the results"
        )
