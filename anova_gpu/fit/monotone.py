"""The most probable model among those whose slopes have the signs that the user asks for.

Terms with a monotone variable lie wholly in the core, whose posterior gives the metric. The bound
on a slope is the least of many linear functions; the violated ones are added in rounds. What
little then remains is made up by the main effect, so the result is monotone exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from anova_gpu.bayes.posterior import definite_posterior
from anova_gpu.fit.fringe.growth import States, values_at
from anova_gpu.fit.job import FitJob
from anova_gpu.fit.slope_bounds import SlopeBound
from anova_gpu.search.core_model import CoreModel

_ROUNDS, _NEW_CUTS = 30, 48  # the latter per variable and round
_LEAST_VIOLATION = 0.02  # in posterior standard deviations; less is left to the main effect
_NEWTON_STEPS, _NEWTON_REACH = 6, 2.0  # short steps need no line search
_SETTLED = 1.0  # the squared move of a Newton step, in noise variances
_REPAIRED_POINTS = 2049  # at most; the first wave takes care of those between
_MARGIN = 1e-9  # of the coefficients' size, so that rounding cannot turn a flat stretch downwards


def make_monotone(job: FitJob, model: CoreModel, states: States, sizes: Sequence[float]) -> States:
    """Project the states onto the monotone models. `sizes` are those of the rows that gave them."""
    regression, backend = model.regressions[0], model.backend
    sample, encoder, nodes = model.design
    core = regression.fit.core
    signs = job.constraints.signs(encoder.variables)
    bounds = [
        SlopeBound(v, sign, core.indices, encoder.variables)
        for v, sign in signs.items()
        if (v,) in core.indices  # a constant target has no terms
    ]
    if not bounds:
        return states
    free = coefficients = states[0].vectors.coefficients[: len(core.gram)]
    if _are_met(free, bounds):
        return states

    # The free model's predictions serve as the targets: that is all that the rows have to say.
    (state,) = states
    y = backend.asarray(sample.y)
    xp = backend.xp
    family, values = model.sample_family, sample.with_offsets(values_at(states, nodes))
    free_scores = family.derivatives(y, values, xp).scores
    share = core.n_rows / sizes[0]
    gain = sizes[0] / sample.weights.sum()
    weights = backend.asarray(sample.weights) * (gain / regression.problem.mean_information)
    scale = np.sqrt(state.vectors.variances[: len(free)] / state.noise)
    for _ in range(1 if family.is_quadratic else _NEWTON_STEPS):
        moved = core.engine.forward(backend.asarray((coefficients - free)[None]))
        _, scores, information = family.derivatives(y, values + moved, xp)
        steps, information = family.working_response(
            scores - free_scores, information, xp, _NEWTON_REACH
        )
        problem = replace(
            regression.problem,
            y=(moved + steps)[0],
            weights=weights * information[0],
            group_ratio=regression.problem.group_ratio * share,
        ).core(regression.fit.priors, np.float64)
        posterior = definite_posterior(problem, scale, 0.0)
        scale = posterior.scale
        # |root^T c|^2 is the squared length of a change c, in noise variances.
        root = np.tril(backend.to_host(posterior.factor)) / scale[:, None] / math.sqrt(state.noise)
        last, coefficients = coefficients, _nearest(free + scale * posterior.z, root, bounds)
        if np.sum((root.T @ (coefficients - last)) ** 2) < _SETTLED:
            break
    for bound in bounds:
        coefficients = _repair(coefficients, root, bound)
    return (state.with_solution(np.append(coefficients, state.vectors.coefficients[len(free) :])),)


def project(free: np.ndarray, root: np.ndarray, bounds: list[SlopeBound]) -> np.ndarray:
    """Find the nearest monotone coefficients, if a change c has the length |root^T c|."""
    if _are_met(free, bounds):
        return free
    coefficients = _nearest(free, root, bounds)
    for bound in bounds:
        coefficients = _repair(coefficients, root, bound)
    return coefficients


def _are_met(coefficients: np.ndarray, bounds: list[SlopeBound]) -> bool:
    return all(np.min((slopes := bound(coefficients)).values) > slopes.slack for bound in bounds)


def _nearest(start: np.ndarray, root: np.ndarray, bounds: list[SlopeBound]) -> np.ndarray:
    """Find the nearest coefficients that nearly meet the bounds, by adding cuts in rounds."""
    coefficients, cuts = start, np.zeros((0, len(start)))
    whitened, owners = cuts, np.zeros(0, int)
    for _ in range(_ROUNDS):
        slopes, worst = [bound(coefficients) for bound in bounds], 0.0
        for number, (bound, slope) in enumerate(zip(bounds, slopes, strict=True)):
            parts = np.array_split(np.arange(len(slope.values)), min(_NEW_CUTS, len(slope.values)))
            points = np.array([part[slope.values[part].argmin()] for part in parts])
            if len(points := points[slope.values[points] < slope.slack]):
                rows = bound.sign * slope.rows(points)
                new = linalg.solve_triangular(root, rows.T, lower=True).T
                shortfalls = (slope.slack - slope.values[points]) / np.linalg.norm(new, axis=1)
                worst = max(worst, shortfalls.max())
                cuts, whitened = np.concatenate([cuts, rows]), np.concatenate([whitened, new])
                owners = np.append(owners, np.full(len(rows), number))
        if worst < _LEAST_VIOLATION:
            break
        needs = np.array([slope.slack for slope in slopes])[owners] - cuts @ start
        move, is_binding = _least_move(whitened, needs)
        coefficients = start + linalg.solve_triangular(root, move, lower=True, trans="T")
        cuts = cuts[is_binding]
        whitened = whitened[is_binding]
        owners = owners[is_binding]
    return coefficients


def _repair(coefficients: np.ndarray, root: np.ndarray, bound: SlopeBound) -> np.ndarray:
    """Meet the bound by the main effect alone: by its least move, and then by its first wave."""
    slopes, coefficients = bound(coefficients), coefficients.copy()
    points = np.arange(0, len(slopes.values), -(-len(slopes.values) // _REPAIRED_POINTS))
    main_root = _triangle(root[bound.main].T).T
    rows = bound.sign * slopes.rows(points)[:, bound.main]
    whitened = linalg.solve_triangular(main_root, rows.T, lower=True).T
    move, _ = _least_move(whitened, slopes.slack - slopes.values[points])
    coefficients[bound.main] += linalg.solve_triangular(main_root, move, lower=True, trans="T")

    wave = np.zeros(len(coefficients))
    wave[bound.first_wave] = -bound.sign
    rise, slopes = bound(wave), bound(coefficients)
    shortfalls = slopes.slack + _MARGIN * np.abs(coefficients).max() - slopes.values
    return coefficients + wave * max(0.0, np.max(shortfalls / (rise.values - rise.slack)))


def _least_move(rows: np.ndarray, needs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the shortest u with rows u >= needs, by its dual (Lawson and Hanson), and what binds."""
    lengths = np.linalg.norm(rows, axis=1)
    rows, needs = rows / lengths[:, None], needs / lengths
    if (unit := needs.max()) <= 0:
        return np.zeros(rows.shape[1]), needs > 0
    matrix = np.vstack([_triangle(rows.T), needs / unit])
    target = np.append(np.zeros(len(matrix) - 1), 1)
    forces, _ = optimize.nnls(matrix, target, maxiter=100 * len(rows))
    room = max(1 - matrix[-1] @ forces, np.finfo(float).eps)
    return unit * (forces @ rows) / room, forces > 0


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return linalg.qr(matrix, mode="r", check_finite=False)[0][: matrix.shape[1]]
