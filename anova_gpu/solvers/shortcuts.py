"""What shortens an iteration: a start, and the scaling of each unknown by its curvature.

Plain iterations from zero never enter a direction that the rows cannot see. With a shortcut they
do, and only alpha brings them back. So where alpha is too small for that, a probe must first show
that there is no such direction.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.solvers.cgls import Preconditioner, cgls
from anova_gpu.solvers.problem import Problem, inner

LARGE_MEAN = 10  # spreads of the target, beyond which its mean would cost the iteration a digit
_NEGLIGIBLE_ALPHA = 1e-8  # of the rows' curvature: the usual tolerance then leaves under 3 digits
# By the bytes of the working precision. An unseen direction adds about 1 to the probe's miss.
_PROBE_TOLS, _PROBE_MISSES = {8: 1e-11, 4: 1e-7}, {8: 1e-5, 4: 1e-2}
_LEAST_TOL = 4e-15  # the rounding of a large constant leaves about so much of the gradient
_LEAST_SINGULAR_TOL = 1e-13  # nearer to the rounding, a singular iteration drifts


class Outset(NamedTuple):
    """What is known before the first pass over the rows."""

    total_weight: float
    means: np.ndarray  # of each output
    spreads: np.ndarray
    start: Array | None = None  # (outputs, size) coefficients


class Course(NamedTuple):
    """How an iteration is to run."""

    problem: Problem
    tol: float | np.ndarray  # or one for each output
    start: Array | None = None  # (outputs, size) values of z
    curvatures: Array | None = None  # (alphas, size): about the diagonal of A^H A + alpha

    @property
    def is_plain(self) -> bool:
        return self.start is None and self.curvatures is None

    @property
    def preconditioner(self) -> Preconditioner | None:
        if (curvatures := self.curvatures) is None:
            return None
        shape = len(curvatures), -1, curvatures.shape[1]
        return lambda batch: (batch.reshape(*shape) / curvatures[:, None]).reshape(batch.shape)


def hopeful_course(
    problem: Problem, alphas: np.ndarray, tol: float, outset: Outset | None
) -> Course:
    """Take every shortcut. That is right if the problem has one solution."""
    if outset is None:
        return Course(problem, tol)
    sizes = np.abs(outset.means)
    is_large = sizes > LARGE_MEAN * outset.spreads
    # The gradient at zero is then mostly the mean's, and the rest is what must fall by `tol`.
    tighter = np.maximum(tol * outset.spreads / np.where(is_large, sizes, 1), _LEAST_TOL)
    return Course(
        problem,
        np.where(is_large, np.minimum(tighter, tol), tol) if is_large.any() else tol,
        _start(problem, outset),
        _curvatures(problem, alphas, outset.total_weight),
    )


def safe_course(
    course: Course, alphas: np.ndarray, tol: float, max_iter: int, outset: Outset | None
) -> Course:
    """Drop the shortcuts, unless they lead to the solution that plain iterations find."""
    if outset is None or course.is_plain:
        return course
    problem, least = course.problem, int(alphas.argmin())
    rows = problem.rows
    if alphas[least] > _NEGLIGIBLE_ALPHA * outset.total_weight * float(problem.scale.max()) ** 2:
        return course
    if alphas[least] > 0 or rows.n_rows >= rows.size:
        curvatures = None if course.curvatures is None else course.curvatures[least : least + 1]
        if _Probe(problem, alphas[least], curvatures).is_found(max_iter):
            return course
    if np.ndim(course.tol) == 0:
        return Course(problem, tol)
    # A large mean stays in the iteration, which then needs all digits.
    return Course(problem.exact(), np.maximum(course.tol, min(tol, _LEAST_SINGULAR_TOL)))


def _start(problem: Problem, outset: Outset) -> Array | None:
    """Take the given start or zero, with the mean in place of a constant that is far from it."""
    backend, given = problem.backend, outset.start
    constants = np.zeros(len(outset.means)) if given is None else backend.to_host(given[:, 0])
    is_far = np.abs(constants - outset.means) > LARGE_MEAN * outset.spreads
    if given is None and not is_far.any():
        return None
    start = problem.xp.zeros((len(constants), problem.rows.size), problem.dtype)
    if given is not None:
        is_zero = (outset.means == 0) & (outset.spreads == 0)  # no tolerance is relative to that
        start += given * backend.asarray(~is_zero[:, None])
    start[:, 0] = backend.asarray(np.where(is_far, outset.means, constants), problem.dtype)
    return start / problem.scale


def _curvatures(problem: Problem, alphas: np.ndarray, total_weight: float) -> Array | None:
    """Model A^H A as the diagonal that orthonormal columns give. None if scaling gains nothing."""
    backend, rows = problem.backend, problem.rows
    by_rows = total_weight * backend.to_host(problem.scale) ** 2
    curvatures = by_rows + alphas[:, None]
    if rows.n_rows < rows.size:
        # The rows then hold only the directions of most curvature. Scaling pushes the others down
        # to the condition number (edge + alpha) / alpha, where plain iterations never meet them.
        edge = -np.partition(-by_rows, rows.n_rows - 1)[rows.n_rows - 1]
        curvatures[(edge + alphas) ** 2 >= alphas * (by_rows.max() + alphas)] = 1
    return backend.asarray(curvatures) if np.ptp(curvatures, axis=1).any() else None


class _Probe(Problem):
    """The same equations, with a random solution that is known."""

    def __init__(self, problem: Problem, alpha: float, curvatures: Array | None) -> None:
        super().__init__(problem.rows, problem.scale)
        self.n_outputs, self._alpha, self._curvatures = 1, float(alpha), curvatures
        self._units = 1.0 if curvatures is None else curvatures**0.5
        draw = np.random.default_rng(0).normal(size=(1, problem.rows.size))
        self._solution = self.backend.asarray(draw, self.dtype) / self._units

    @cached_property
    def right_side(self) -> Array:
        return self.normal(self._solution) + self._alpha * self._solution

    def is_found(self, max_iter: int) -> bool:
        tol, most = (own[self.rows.precision.itemsize] for own in (_PROBE_TOLS, _PROBE_MISSES))
        scaling = Course(self, tol, None, self._curvatures).preconditioner
        alphas = np.array([self._alpha])
        found = cgls(self, alphas, tol, max_iter, precondition=scaling, restarts=0)
        miss = (found.coefficients[0] - self._solution) * self._units
        return float(inner(miss, miss)[0, 0]) < most**2
