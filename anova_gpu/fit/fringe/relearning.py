"""The prior of a term with too many coefficients for a Gram matrix, learned from sums over rows.

Far from the lowest frequencies, a term's Gram matrix acts like a multiplication by the density of
the rows. If they fill the share f of the term's domain, a coefficient whose prior variance is r
times its sampling variance behaves like the share f of an independent one with the ratio
rho = r / f. The residual's sum g against its basis function then gives an observation

    o = (c + g / n) sqrt(n / noise) (1 + rho) / (1 + r),    with E o^2 = 1 + the true rho,

and the evidence is the sum of -f (log(1 + rho) + o^2 / (1 + rho)) / 2.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.bayes.prior import MAX_LOG_VARIANCE, Variables, design, log_variances
from anova_gpu.fit.fringe.density import Density
from anova_gpu.fit.fringe.spectrum import LEAST_RATIO, Spectrum
from anova_gpu.series.grid_layout import ORDER
from anova_gpu.series.terms import Term

_LEVEL_SPREAD, _SLOPE_SPREAD, _BEND_SPREAD = 3.0, 1.5, 1.0  # around the last estimate
_BAND = 1.2  # frequencies within this factor are pooled to fit the parameters
_STEPS, _MAX_STEP, _SETTLED = 12, 2.0, 0.05  # of Fisher scoring, as in `evidence`
_LEAST_DIRECT_RATIO = 0.5  # beyond the orders of gridding, each coefficient must pay for its time


class Sums(NamedTuple):
    """What a pass over the rows has found for one term."""

    offered: np.ndarray  # a mask of the box
    scores: np.ndarray  # the residual's sums against the offered basis functions
    rows: np.ndarray


class Relearned(NamedTuple):
    spectrum: Spectrum
    gain: float = math.inf  # in log evidence, over a model without the term
    change: float = 0.0  # the squared error, in noise variances, that the new prior removes


def relearn(
    term: Term,
    spectrum: Spectrum,
    sums: Sums,
    variables: Variables,
    density: Density,
    noise: float,
    spare_share: float,
) -> Relearned:
    """Learn a term's prior from the sums of a pass.

    `spare_share` is that of the rows which the model's degrees of freedom leave over.
    """
    if spectrum.prior.is_pooled:
        return Relearned(spectrum)
    shape, spectrum = sums.offered.shape, spectrum.resize(sums.offered.shape)
    rows = np.broadcast_to(sums.rows, shape) * spare_share
    seen = sums.offered & (rows > 0)
    ratios = spectrum.variances[seen] * rows[seen] / noise
    filled = 1 / density.crowding(term, shape)
    units = rows[seen] / (noise * filled)  # turn a variance into its rho
    before = ratios / filled
    estimates = spectrum.coefficients[seen] + sums.scores[seen] / rows[seen]
    squares = estimates**2 * rows[seen] / noise * ((1 + before) / (1 + ratios)) ** 2

    indices, counts, *means = _pool_in_bands(seen, units, squares)
    parameters, gain = _best_parameters(
        design(term, indices, variables), spectrum.prior.parameters, filled * counts, *means
    )
    # The sums have borne these out, so they may rise with a frequency, as along a diagonal kink.
    logs = log_variances(term, parameters, shape, variables, may_rise=True)
    rho = np.exp(logs[seen]) * units

    variances, core = np.zeros(shape), tuple(spectrum.prior.indices.T)
    least = LEAST_RATIO if len(term) <= ORDER else _LEAST_DIRECT_RATIO / filled
    variances[seen] = np.where(rho >= least, rho / units, 0)
    variances[core] = np.maximum(variances[core], spectrum.core_variances)
    rho = variances[seen] * units
    learned = replace(
        spectrum,
        prior=replace(spectrum.prior, parameters=parameters),
        variances=variances,
        coefficients=spectrum.coefficients * (variances > 0),
        rows=sums.rows,
        effective_df=float(np.sum(filled * rho / (1 + rho))),
    )
    change = np.sum(filled * (rho - before) ** 2 / (1 + rho) / (1 + before) ** 2)
    return Relearned(learned, gain, float(change))


def _pool_in_bands(seen: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
    """Give the middle indices and the size of each band, and its means of the values."""
    boxes, middles = np.zeros((1 + len(values), *seen.shape)), []
    boxes[:, seen] = [np.ones(np.count_nonzero(seen)), *values]
    for axis, size in enumerate(seen.shape, 1):
        starts = np.unique((_BAND ** np.arange(math.log(size + 0.5, _BAND))).astype(int)) - 1
        boxes = np.add.reduceat(boxes, starts, axis)
        middles.append((starts + np.append(starts[1:], size) - 1) / 2)
    places = np.nonzero(boxes[0])
    indices = np.column_stack([middle[at] for middle, at in zip(middles, places, strict=True)])
    return [indices, boxes[0][places], *(box[places] / boxes[0][places] for box in boxes[1:])]


def _best_parameters(
    matrix: np.ndarray,
    start: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    squares: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Find the prior's parameters by Fisher scoring, and the evidence that they gain."""
    # Beyond the largest variance the evidence is flat, and no step would lead back.
    start = np.append(min(start[0], MAX_LOG_VARIANCE), start[1:])
    spreads = [_LEVEL_SPREAD, *[_SLOPE_SPREAD] * (len(start) - 3), _BEND_SPREAD, _BEND_SPREAD]
    precision = np.array(spreads) ** -2.0

    def evaluate(parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        rho = np.exp(np.minimum(np.einsum("ij,j", matrix, parameters), MAX_LOG_VARIANCE)) * units
        gain = np.sum(weights * (squares * rho / (1 + rho) - np.log1p(rho))) / 2
        return float(gain - precision @ (parameters - start) ** 2 / 2), parameters, rho

    gain, parameters, rho = evaluate(start)
    for _ in range(_STEPS):
        determined, surprise = rho / (1 + rho), squares / (1 + rho)
        gradient = np.einsum("i,ij", weights * determined * (surprise - 1) / 2, matrix)
        # The larger of the expected and the observed curvature, so that steps seldom overshoot.
        curvatures = weights * determined**2 * np.maximum(1, surprise) / 2
        fisher = np.einsum("ij,ik", matrix * curvatures[:, None], matrix) + np.diag(precision)
        step = np.linalg.solve(fisher, gradient - precision * (parameters - start))
        moves = np.einsum("ij,j", matrix, step) ** 2
        step /= max(1, math.sqrt(moves @ determined / (determined.sum() + 1e-300)) / _MAX_STEP)
        trials = (evaluate(parameters + length * step) for length in (1, 0.25))
        last = gain
        gain, parameters, rho = next((t for t in trials if t[0] > gain), (gain, parameters, rho))
        if gain - last < _SETTLED:
            break
    return parameters, gain
