"""LSQR (Paige and Saunders, 1982) for a batch of outputs and any number of alphas."""

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.solvers.monitor import Monitor
from anova_gpu.solvers.problem import Problem, Solution, inner, ratio


def lsqr(
    problem: Problem, alphas: np.ndarray, tol: float, max_iter: int, monitor: Monitor
) -> Solution:
    """The bidiagonalisation of A does not depend on alpha, so all alphas share its products.

    Scalars have the shape (alphas, outputs, 1), or broadcast to it, and stay on the device.
    """
    rows, backend, xp = problem.rows, problem.backend, problem.xp

    def normalise(vectors: Array) -> tuple[Array, Array]:
        norms = xp.sqrt(inner(vectors, vectors))
        return vectors * ratio(1.0, norms, xp), norms

    damping = backend.asarray(np.sqrt(alphas)[:, None, None])
    u, beta = normalise(rows.weighted_targets())
    v, diagonal = normalise(rows.adjoint(u) * problem.scale)
    start_gradient = diagonal * beta
    z = xp.zeros((len(alphas), *v.shape), problem.dtype)
    direction, phi_bar, rho_bar = v, beta, diagonal
    residuals = ratio(start_gradient, start_gradient, xp) * xp.ones_like(damping)

    iteration = 0
    monitor.progress.stage("solving by lsqr", unit="iteration")
    while iteration < max_iter:
        if iteration % backend.check_every == 0 and not bool((residuals > tol).any()):
            break
        iteration += 1
        monitor.progress.advance()
        u, beta = normalise(rows.forward(v * problem.scale) - diagonal * u)
        v, diagonal = normalise(rows.adjoint(u) * problem.scale - beta * v)

        # One plane rotation removes the damping, the next the subdiagonal.
        rho_damped = xp.hypot(rho_bar, damping)
        phi_bar = ratio(rho_bar, rho_damped, xp) * phi_bar
        rho = xp.hypot(rho_damped, beta)
        cosine, sine = ratio(rho_damped, rho, xp), ratio(beta, rho, xp)
        phi, phi_bar, rho_bar = cosine * phi_bar, sine * phi_bar, -cosine * diagonal

        # Past convergence a rank-deficient problem would drift into its null space.
        active = residuals > tol
        z += (ratio(phi, rho, xp) * active) * direction
        direction = (v - ratio(sine * diagonal, rho, xp) * direction) * active
        estimate = ratio(xp.abs(phi_bar * rho_bar), start_gradient, xp)
        residuals = xp.where(active, estimate, residuals)

    return problem.solution(z, "lsqr", backend.to_host(residuals), iteration, tol)
