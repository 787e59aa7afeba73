"""The last step of the automatic procedure: the target's units, the quality, the uncertainty."""

import math
from dataclasses import replace

import numpy as np

from anova_gpu.boundary.progress import SILENT
from anova_gpu.features.encoder import LABEL, Encoder
from anova_gpu.features.target import TargetScale
from anova_gpu.selection.core import columns_in
from anova_gpu.selection.rounds import choose
from anova_gpu.selection.search import Search
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.refinement import Growth
from anova_gpu.training.uncertainty import uncertainty_of
from anova_gpu.training.validation import by_folds, validate
from anova_gpu.transform.operator import Operator

_BOUND_SLACK = 0.25  # how far a prediction may lie beyond the targets, as a share of their range
_FREEDOM_PER_TERM = 1.0  # what choosing a term and its prior costs, beyond its coefficients
_FEW_ROWS, _LEAST_FOLDED_ROWS = 200, 10  # between these, a fit is checked on folds
_EXACT_NOISE = 2 * math.log(1e-3)  # luck gives no fit so close, and a design may need every row


def worth_of_rows(job: Job, search: Search) -> float:
    """Of all rows."""
    scan = job.scan
    return (
        search.fit.core.n_rows if scan.is_whole else scan.total_weight * search.sample.weight_unit
    )


def conclude(job: Job, search: Search, state: Growth, scale: TargetScale) -> Outcome:
    scan, fit, sample, backend = job.scan, search.fit, search.sample, job.backend
    vectors, n_rows = state.vectors(), worth_of_rows(job, search)
    operator = Operator(search.nodes, vectors.terms, columns=vectors.columns)
    fitted = operator.forward(backend.asarray(vectors.coefficients[None]))[0]
    coefficients = np.zeros(vectors.terms.size)
    coefficients[vectors.columns] = vectors.coefficients
    residuals = sample.y - backend.to_host(fitted)
    if search.is_tempered and scan.is_whole:  # factors on the weights must not move the mean
        shift = np.average(residuals, weights=sample.weights)
        coefficients[0], residuals = coefficients[0] + shift, residuals - shift
    coefficients *= scale.spread
    coefficients[0] += scale.centre

    chosen = sum(min(1, fit.freedom[u]) for u, prior in fit.priors.items() if not prior.is_pooled)
    other_freedom = (
        vectors.fringe_freedom(
            state.noise, np.average(residuals**2, weights=sample.weights), n_rows
        )
        + _FREEDOM_PER_TERM * chosen
    )
    validation = validate(fit.core, fit.posterior, sample, residuals, n_rows, other_freedom)
    is_exact = fit.posterior.log_noise < _EXACT_NOISE
    if fit.priors and n_rows <= _FEW_ROWS and len(sample.y) >= _LEAST_FOLDED_ROWS and not is_exact:
        survey = replace(search.survey, jumps={})
        validation = by_folds(
            validation,
            sample,
            lambda rows: choose(rows, rows, survey, job.limits, 1, backend, SILENT),
        )
    uncertainty = uncertainty_of(
        validation,
        sample,
        search.encoder,
        scale.spread,
        columns_in(operator.terms, fit.core.indices),
        fit.posterior.scale * math.sqrt(fit.core.n_rows / n_rows),  # more rows narrow the posterior
        backend.to_host(fit.posterior.factor),
        _label_variances(state, search.encoder),
    )
    return Outcome(
        search.encoder,
        operator.terms,
        coefficients,
        uncertainty,
        validation.r_squared,
        search.nodes,
        sample.weights,
        _bounds(job, scale),
    )


def _label_variances(state: Growth, encoder: Encoder) -> dict[int, np.ndarray]:
    """Of the main effects of labels outside the core, each by its own count; by column."""
    found = {}
    for (first, *others), own in state.spectra.items():
        if not others and encoder.variables[first].part == LABEL and own.is_fringe().any():
            posterior = own.variances / (1 + own.variances * own.rows / state.noise)
            found[encoder.variables[first].column] = posterior * own.is_fringe()
    return found


def _bounds(job: Job, scale: TargetScale) -> tuple[float, float]:
    seen = np.append(job.scan.y, job.scan.ranges[-1])
    tame = seen[(scale.low <= seen) & (seen <= scale.high)]
    slack = _BOUND_SLACK * np.ptp(tame)
    return float(tame.min() - slack), float(tame.max() + slack)
