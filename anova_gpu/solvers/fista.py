"""The group lasso, by accelerated proximal gradients (Beck and Teboulle's FISTA).

In the standard form of `Problem` it minimises |b - A z|^2 + alpha sum_u |z_u|, over the terms u
and the constant. An iteration is one pass over the rows. The step follows the curvature that the
iterates meet, and the momentum restarts when it points uphill (O'Donoghue and Candès).

Under an uneven penalty, steps are measured in the metric sum_k scale_k^2 |z_k|^2. That is the
length of the coefficients, in which the rows' curvature is about even.
"""

import math

import numpy as np
from scipy import sparse

from anova_gpu.backends import Array
from anova_gpu.boundary.progress import Progress
from anova_gpu.solvers.problem import Solution, SolverReport, inner, ratio
from anova_gpu.solvers.shortcuts import Course

_STIFFENING, _EASING = 1.5, 0.95  # of the assumed curvature, after a step that fails or holds
_NEWTON_STEPS = 50  # at most; from the last iterate's lengths it takes two or three
_NEWTON_MISS = 1e-8  # which its last step then squares


def group_lasso(
    course: Course, starts: np.ndarray, alphas: np.ndarray, max_iter: int, progress: Progress
) -> Solution:
    """`starts` are those of the groups. Each alpha starts from the next larger one's solution."""
    descent, solutions, reports = _Descent(course, starts), {}, {}
    progress.stage("solving by fista", unit="iteration")
    for index in np.argsort(-alphas, kind="stable").tolist():
        reports[index] = descent.run(float(alphas[index]), max_iter, progress)
        solutions[index] = descent.z
    order, xp = range(len(alphas)), course.problem.xp
    return Solution(xp.stack([solutions[i] for i in order]), [reports[i] for i in order])


class _Descent:
    def __init__(self, course: Course, starts: np.ndarray) -> None:
        problem = self._problem = course.problem
        self._xp, backend, size = problem.xp, problem.backend, problem.rows.size
        owners = np.repeat(np.arange(len(starts)), np.diff(starts, append=size))
        self._owners = backend.asarray(owners)
        self._members = backend.sparse(
            sparse.csr_matrix((np.ones(size), (owners, np.arange(size))))
        )
        self._tol, self._is_even = course.tol, course.curvatures is None
        self._metric = 1.0 if self._is_even else problem.scale**2
        self._first = backend.to_host(inner(problem.right_side, problem.right_side))[:, 0]
        self.z, self._pull = self._xp.zeros_like(problem.right_side), problem.right_side
        if course.start is not None:
            self.z, self._pull = course.start, problem.gradient(course.start, 0.0)
        step = self._pull / self._metric  # the pull is A^H (b - A z)
        self._curvature = self._curvature_along(step, problem.normal(step)) or 1.0

    def run(self, alpha: float, max_iter: int, progress: Progress) -> SolverReport:
        """The pull is linear in z, so that at the extrapolated point needs no pass of its own."""
        point, point_pull, pace = self.z, self._pull, 1.0
        residuals = [self._residuals(alpha)]
        while (residuals[-1] > self._tol).any() and len(residuals) <= max_iter:
            progress.advance()
            stiffness = self._curvature * self._metric
            z = self._proximal(stiffness * point + point_pull, stiffness, alpha / 2)
            step = z - point
            bend = self._problem.normal(step)
            if (met := self._curvature_along(step, bend)) > self._curvature:
                self._curvature = max(met, _STIFFENING * self._curvature)
                residuals.append(residuals[-1])
                continue
            pull, self._curvature = point_pull - bend, max(met, _EASING * self._curvature)
            is_uphill = float(inner(step * self._metric, z - self.z).sum()) < 0
            last, pace = (1.0, 1.0) if is_uphill else (pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2)
            momentum = (last - 1) / pace
            point, point_pull = z + momentum * (z - self.z), pull + momentum * (pull - self._pull)
            self.z, self._pull = z, pull
            residuals.append(self._residuals(alpha))
        return self._problem.solution(self.z, "fista", np.array(residuals), self._tol).reports[0]

    def _curvature_along(self, step: Array, bend: Array) -> float:
        return float(ratio(inner(step, bend), inner(step, step * self._metric), self._xp).max())

    def _residuals(self, alpha: float) -> np.ndarray:
        """Each output's smallest subgradient, relative to the squares' gradient at 0."""
        xp, norms = self._xp, self._norms(self.z)
        slopes = self._pull - alpha / 2 * ratio(self.z, norms, xp)
        slopes = xp.where(norms > 0, slopes, self._shrunk(self._pull, alpha / 2))
        squares = self._problem.backend.to_host(inner(slopes, slopes))[:, 0]
        return np.sqrt(ratio(squares, self._first, np))

    def _proximal(self, force: Array, stiffness: Array | float, amount: float) -> Array:
        """Minimise sum_k stiffness_k |z_k|^2 / 2 - Re(force^H z) + amount sum_u |z_u|.

        A group of length r > 0 is z = r force / (stiffness r + amount). Newton's method finds r,
        since 1 / |force / (stiffness r + amount)| is concave in r, and nearly straight.
        """
        if self._is_even or amount == 0:
            return self._shrunk(force, amount) / stiffness
        xp, lengths, squares = self._xp, self._norms(self.z), self._xp.abs(force) ** 2
        is_kept = self._totals(squares) > amount**2
        for _ in range(_NEWTON_STEPS):
            divisors = stiffness * lengths + amount
            shares = squares / divisors**2
            total, slope = self._totals(shares), self._totals(shares * stiffness / divisors)
            misses = (xp.sqrt(total) - 1) * is_kept
            lengths = xp.maximum(lengths + ratio(total * misses, slope, xp), 0)
            if float(xp.abs(misses).max()) < _NEWTON_MISS:
                break
        return is_kept * lengths * force / (stiffness * lengths + amount)

    def _shrunk(self, z: Array, amount: float) -> Array:
        norms = self._norms(z)
        return z * ratio(self._xp.maximum(norms - amount, 0), norms, self._xp)

    def _norms(self, z: Array) -> Array:
        return self._xp.sqrt(self._totals(self._xp.abs(z) ** 2))

    def _totals(self, values: Array) -> Array:
        """Sum over each coefficient's group."""
        return (self._members @ self._xp.ascontiguousarray(values.T)).T.take(self._owners, axis=1)
