"""Preconditioned limited-memory BFGS, for smooth convex losses: about one pass per iteration."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from anova_gpu.backends import Array
from anova_gpu.solvers.problem import SolverReport

_MEMORY = 12
_SUFFICIENT = 1e-4  # the share of the promised fall that a step must bring (Armijo)
_SHORTENING = (0.1, 0.5)  # the range of factors on a step that fails
# Of `least_gain`: if a step that promises so little brings no fall, rounding hides it. No length is
# too short in itself, since far up an exponential the first step is too long by many powers of ten.
_LEAST_PROMISE = 1e-4
_MISFIT = 5  # a step whose parabola overstates its fall so much tells nothing of where it ended


class _Pair(NamedTuple):
    step: Array
    change: Array  # of the gradient
    smoothed: Array  # the same, preconditioned
    curvature: float


def lbfgs(
    evaluate: Callable[[Array], tuple[float, Array]],
    start: Array,
    precondition: Callable[[Array], Array],
    least_gain: float,
    max_iterations: int,
) -> tuple[Array, SolverReport]:
    """`evaluate` gives the objective and its gradient. It ends when the slope along the next
    step, which is twice the expected fall, is below `least_gain`."""
    z, (value, gradient), pairs = start, evaluate(start), deque[_Pair](maxlen=_MEMORY)
    smoothed, iteration = precondition(gradient), 0
    while True:
        step = -_newton(gradient, smoothed, pairs)
        promise, length = -_dot(gradient, step), 1.0
        if promise <= least_gain or iteration == max_iterations:
            break
        while math.inf > length * promise >= _LEAST_PROMISE * least_gain:
            new_value, new_gradient = evaluate(z + length * step)
            if (fall := value - new_value) >= _SUFFICIENT * length * promise:
                break
            best = length * promise / (2 * (length * promise - fall))  # of the parabola
            length *= min(best, _SHORTENING[1]) if best > _SHORTENING[0] else _SHORTENING[0]
        else:
            promise = 0.0
            break
        step, change, new_smoothed = (
            length * step,
            new_gradient - gradient,
            precondition(new_gradient),
        )
        curvature = _dot(step, change)
        if curvature > 0 and length * promise - curvature / 2 < _MISFIT * fall:
            pairs.append(_Pair(step, change, new_smoothed - smoothed, curvature))
        z, value, gradient, smoothed = z + step, new_value, new_gradient, new_smoothed
        iteration += 1
    left = math.sqrt(max(promise, 0) / least_gain)
    return z, SolverReport("preconditioned l-bfgs", left <= 1, iteration, left)


def _newton(gradient: Array, smoothed: Array, pairs: deque[_Pair]) -> Array:
    """The two-loop recursion. The preconditioner is linear, so it need not be applied again."""
    parts = []
    for pair in reversed(pairs):
        parts.append(part := _dot(pair.step, gradient) / pair.curvature)
        gradient, smoothed = gradient - part * pair.change, smoothed - part * pair.smoothed
    if pairs and (size := _dot(pairs[-1].change, pairs[-1].smoothed)) > 0:
        smoothed = smoothed * (pairs[-1].curvature / size)
    for pair, part in zip(pairs, reversed(parts), strict=True):
        smoothed = smoothed + (part - _dot(pair.change, smoothed) / pair.curvature) * pair.step
    return smoothed


def _dot(a: Array, b: Array) -> float:
    return float((a * b).sum())
