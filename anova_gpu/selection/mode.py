"""The joint posterior mode of a model's predictors, for any loss and on any rows.

With c = scale z, it minimises loss(c) / dispersion + sum_k |z_k|^2 / (2 noise_k).
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.solvers.lbfgs import lbfgs
from anova_gpu.solvers.problem import SolverReport

# From each predictor's coefficients: the loss over the dispersion, and its negative gradients.
LossSums = Callable[[list[Array]], tuple[float, Sequence[Array]]]


class Unknowns(NamedTuple):
    """Of one predictor."""

    start: Array  # z
    scale: Array
    noise: float  # the variance in its least-squares problem
    solve: Callable[[Array], Array]  # with that problem's normal matrix in z, roughly


def posterior_mode(
    loss_sums: LossSums, unknowns: Sequence[Unknowns], least_gain: float, max_steps: int, xp: Any
) -> tuple[list[Array], SolverReport]:
    """Each predictor's z, by L-BFGS."""
    ends = np.cumsum([0, *(len(own.start) for own in unknowns)]).tolist()
    places = [slice(*own) for own in pairwise(ends)]
    scale = xp.concatenate([own.scale for own in unknowns])
    noises = xp.concatenate([xp.full(len(own.start), own.noise) for own in unknowns])

    def evaluate(z: Array) -> tuple[float, Array]:
        coefficients = z * scale
        loss, scores = loss_sums([coefficients[place] for place in places])
        penalty = float((z * z / noises).sum()) / 2
        return loss + penalty, z / noises - scale * xp.concatenate(list(scores))

    def precondition(gradient: Array) -> Array:
        parts = [own.solve(gradient[place]) for own, place in zip(unknowns, places, strict=True)]
        return noises * xp.concatenate(parts)

    start = xp.concatenate([own.start for own in unknowns])
    z, report = lbfgs(evaluate, start, precondition, least_gain, max_steps)
    return [z[place] for place in places], report
