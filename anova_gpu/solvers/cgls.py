"""Conjugate gradients on the normal equations: one pass over the rows per iteration."""

from collections.abc import Callable

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.solvers.monitor import UNWATCHED, Iterate, Monitor
from anova_gpu.solvers.problem import Problem, Solution, inner, ratio

Preconditioner = Callable[[Array], Array]


def cgls(
    problem: Problem,
    alphas: np.ndarray,
    tol: float | np.ndarray,
    max_iter: int,
    monitor: Monitor = UNWATCHED,
    precondition: Preconditioner | None = None,
    *,
    name: str = "preconditioned cgls",
    start: Array | None = None,
    start_gradient: Array | None = None,
    least_gain: float | None = None,
    restarts: int = 2,
    check_every: int | None = None,
) -> Solution:
    """Solve (A^H A + alpha) z = A^H b, with all alphas and outputs in one batch.

    It ends when the energy g^H M^-1 g of the gradient g is below tol^2 times its value at zero;
    each output may have its own tol. With `least_gain`, it ends when the next step, which lowers
    the objective by about the energy times the last step's length, would gain less than tol^2
    times that.

    The one-pass product keeps no residual b - A z, so its rounding errors grow with the squared
    condition number; `restarts` from the true gradient remove them, as classical CGLS would.
    """
    backend, xp, shifts = problem.backend, problem.xp, problem.per_vector(alphas)
    limit = (
        tol**2 if np.ndim(tol) == 0 else backend.asarray(np.tile(tol, len(alphas))[:, None] ** 2)
    )
    check_every = check_every or backend.check_every
    smooth = precondition or (lambda gradient: gradient)

    def begin_at(z: Array, gradient: Array, reference: Array | None) -> Iterate:
        direction = smooth(gradient)
        energy = inner(gradient, direction)
        return Iterate(z, gradient, direction, energy, energy if reference is None else reference)

    def unfinished(state: Iterate) -> Array:
        return state.energy > limit * state.start_energy

    def advance(state: Iterate) -> Iterate:
        product = problem.normal(state.direction) + shifts * state.direction
        step = ratio(state.energy, inner(state.direction, product), xp) * unfinished(state)
        z, gradient = state.z + step * state.direction, state.gradient - step * product
        reference = state.start_energy
        if least_gain is not None:
            reference = xp.where(step > 0, ratio(least_gain, xp.minimum(step, 1), xp), reference)
        fresh = begin_at(z, gradient, reference)
        carry = ratio(fresh.energy, state.energy, xp) * unfinished(fresh)
        return fresh._replace(direction=fresh.direction + carry * state.direction)

    def first_state() -> Iterate:
        reference = None if least_gain is None else xp.full((1, 1), least_gain)
        if start is None:
            gradient = xp.tile(problem.right_side, (len(alphas), 1))
            return begin_at(xp.zeros_like(gradient), gradient, reference)
        if reference is None:
            at_zero = xp.tile(problem.right_side, (len(alphas), 1))
            reference = inner(at_zero, smooth(at_zero))
        gradient = problem.gradient(start, shifts) if start_gradient is None else start_gradient
        return begin_at(start, gradient, reference)

    # The energies at the start and after each iteration stay on the device until the end.
    if resumed := monitor.begin(name, backend):
        energies, state = resumed
    else:
        state = first_state()
        energies = [state.energy]

    while (iteration := len(energies) - 1) < max_iter:
        if iteration % check_every == 0 and not bool(unfinished(state).any()):
            if restarts == 0 or iteration == 0:
                break
            restarts -= 1
            state = begin_at(state.z, problem.gradient(state.z, shifts), state.start_energy)
            energies[-1] = state.energy
            if not bool(unfinished(state).any()):
                break
        state = advance(state)
        energies.append(state.energy)
        monitor.record(name, energies, state, backend)
    monitor.record(name, energies, state, backend, is_last=True)

    fetched = backend.to_host(xp.concatenate([state.start_energy, *energies]))
    reference, *history = fetched.reshape(1 + len(energies), -1)
    return problem.solution(
        state.z, name, np.abs(ratio(np.array(history), reference, np)) ** 0.5, tol
    )
