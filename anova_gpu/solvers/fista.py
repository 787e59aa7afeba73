"""The group lasso, by accelerated proximal gradients (Beck and Teboulle's FISTA).

In the standard form of `Problem` it minimises |b - A z|^2 + alpha sum_u |z_u|, over the terms u
and the constant. An iteration is one pass over the rows. The step follows the curvature that the
iterates meet, and the momentum restarts when it points uphill (O'Donoghue and Candès).
"""

import math

import numpy as np
from scipy import sparse

from anova_gpu.backends import Array
from anova_gpu.boundary.progress import Progress
from anova_gpu.solvers.problem import Problem, Solution, SolverReport, inner, ratio

_STIFFENING, _EASING = 1.5, 0.95  # of the assumed curvature, after a step that fails or holds


def group_lasso(
    problem: Problem,
    starts: np.ndarray,
    alphas: np.ndarray,
    tol: float,
    max_iter: int,
    progress: Progress,
) -> Solution:
    """`starts` are those of the groups. Each alpha starts from the next larger one's solution."""
    descent, solutions, reports = _Descent(problem, starts), {}, {}
    progress.stage("solving by fista", unit="iteration")
    for index in np.argsort(-alphas, kind="stable").tolist():
        reports[index] = descent.run(float(alphas[index]), tol, max_iter, progress)
        solutions[index] = descent.z
    order = range(len(alphas))
    return Solution(problem.xp.stack([solutions[i] for i in order]), [reports[i] for i in order])


class _Descent:
    def __init__(self, problem: Problem, starts: np.ndarray) -> None:
        self._problem, self._xp, backend = problem, problem.xp, problem.backend
        size = problem.rows.size
        owners = np.repeat(np.arange(len(starts)), np.diff(starts, append=size))
        self._owners = backend.asarray(owners)
        self._members = backend.sparse(
            sparse.csr_matrix((np.ones(size), (owners, np.arange(size))))
        )
        self._pull = problem.right_side  # A^H (b - A z)
        self.z, self._first = self._xp.zeros_like(self._pull), inner(self._pull, self._pull)
        along = ratio(inner(self._pull, problem.normal(self._pull)), self._first, self._xp)
        self._curvature = float(along.max()) or 1.0

    def run(self, alpha: float, tol: float, max_iter: int, progress: Progress) -> SolverReport:
        """The pull is linear in z, so that at the extrapolated point needs no pass of its own."""
        point, point_pull, pace, iteration = self.z, self._pull, 1.0, 0
        while (residual := self._residual(alpha)) > tol and iteration < max_iter:
            iteration += 1
            progress.advance()
            z = self._shrunk(point + point_pull / self._curvature, alpha / (2 * self._curvature))
            step = z - point
            bend = self._problem.normal(step)
            if (
                met := float(ratio(inner(step, bend), inner(step, step), self._xp).max())
            ) > self._curvature:
                self._curvature = max(met, _STIFFENING * self._curvature)
                continue
            pull, self._curvature = point_pull - bend, max(met, _EASING * self._curvature)
            is_uphill = float(inner(step, z - self.z).sum()) < 0
            last, pace = (1.0, 1.0) if is_uphill else (pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2)
            momentum = (last - 1) / pace
            point, point_pull = z + momentum * (z - self.z), pull + momentum * (pull - self._pull)
            self.z, self._pull = z, pull
        return SolverReport("fista", residual <= tol, iteration, residual)

    def _residual(self, alpha: float) -> float:
        """The smallest subgradient, relative to the squares' gradient at 0."""
        xp, norms = self._xp, self._norms(self.z)
        slopes = self._pull - alpha / 2 * ratio(self.z, norms, xp)
        slopes = xp.where(norms > 0, slopes, self._shrunk(self._pull, alpha / 2))
        return math.sqrt(float(ratio(inner(slopes, slopes), self._first, xp).max()))

    def _shrunk(self, z: Array, amount: float) -> Array:
        norms = self._norms(z)
        return z * ratio(self._xp.maximum(norms - amount, 0), norms, self._xp)

    def _norms(self, z: Array) -> Array:
        """That of each coefficient's group."""
        squares = self._xp.ascontiguousarray((self._xp.abs(z) ** 2).T)
        return self._xp.sqrt(self._members @ squares).T.take(self._owners, axis=1)
