"""The automatic procedure: choose the model on a sample, then fit it on all rows."""

import math
from dataclasses import replace

import numpy as np

from anova_gpu.boundary.progress import SILENT
from anova_gpu.features.sample import first_rows
from anova_gpu.features.survey import Survey
from anova_gpu.features.target import TargetScale, target_scale
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.selection.core import columns_in
from anova_gpu.selection.rounds import choose
from anova_gpu.selection.search import Search
from anova_gpu.solvers.problem import Rows
from anova_gpu.training.all_rows import all_rows
from anova_gpu.training.completion import Completion
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.uncertainty import uncertainty_of
from anova_gpu.training.validation import by_folds, validate

_ONE_STAGE_ROWS = 20_000  # more rows than this: the early rounds use only `_EARLY_ROWS`
_EARLY_ROWS = 12_000
_MANY_ROWS = 4  # times the sample
_BUDGET = 12_000
_BOUND_SLACK = 0.25  # how far a prediction may lie beyond the targets, as a share of their range
# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)
_SINGLE_PRECISION_ROWS = 2_000_000
_FREEDOM_PER_TERM = 1.0  # what choosing a term and its prior costs, beyond its coefficients
_FEW_ROWS, _LEAST_FOLDED_ROWS = 200, 10  # between these, a fit is checked on folds
_EXACT_NOISE = 2 * math.log(1e-3)  # luck gives no fit so close, and a design may need every row
_HARMFUL_R_SQUARED = -0.1  # an estimate below this is no longer bad luck; the mean is safer


def fit_automatically(job: Job) -> Outcome:
    scan, scale = job.scan, target_scale(job.scan, job.source.chunks)
    whole = first_rows(scan, len(scan.y), scale)
    early = first_rows(scan, _EARLY_ROWS, scale) if len(scan.y) > _ONE_STAGE_ROWS else whole
    survey, has_many_rows = (
        Survey(whole, scan.ranges, job.periods),
        job.source.n_rows > _MANY_ROWS * len(scan.y),
    )
    search = choose(early, whole, survey, job.limits, has_many_rows, job.backend, job.progress)
    outcome = _solve(job, search, scale)
    if outcome.r_squared < _HARMFUL_R_SQUARED and search.fit.priors and job.limits.fixed is None:
        search.give_up()
        return _solve(job, search, scale)
    return outcome


def _solve(job: Job, search: Search, scale: TargetScale) -> Outcome:
    scan, fit, sample, backend = job.scan, search.fit, search.sample, job.backend
    n_rows = fit.core.n_rows if scan.is_whole else scan.total_weight * sample.weight_unit
    completion = Completion(
        fit, search.space, n_rows, job.limits.max_coefficients or _BUDGET, job.seed
    )
    operator = completion.operator
    rows: Rows = MemoryRows(operator, fit.core.y[None], fit.core.weights)
    if not scan.is_whole:
        # A model with fixed terms is expected to repeat closely, however the rows are split.
        is_rough = fit.posterior.log_noise > _SINGLE_PRECISION_NOISE and job.limits.fixed is None
        precision = np.float32 if is_rough and job.source.n_rows > _SINGLE_PRECISION_ROWS else float
        rows = all_rows(job, search.encoder, operator, scale, sample.weight_unit, precision)
    coefficients = completion.solve(rows, job.monitor(operator))
    fitted = operator.forward(backend.asarray(coefficients[None, operator.columns]))[0]
    residuals = sample.y - backend.to_host(fitted)
    if search.is_tempered and scan.is_whole:  # Huber's weights must not move the mean
        shift = np.average(residuals, weights=sample.weights)
        coefficients[0], residuals = coefficients[0] + shift, residuals - shift
    coefficients *= scale.spread
    coefficients[0] += scale.centre

    chosen = sum(min(1, fit.freedom[u]) for u, prior in fit.priors.items() if not prior.is_pooled)
    other_freedom = completion.fringe_freedom + _FREEDOM_PER_TERM * chosen
    validation = validate(fit.core, fit.posterior, sample, residuals, n_rows, other_freedom)
    is_exact = fit.posterior.log_noise < _EXACT_NOISE
    if fit.priors and n_rows <= _FEW_ROWS and len(sample.y) >= _LEAST_FOLDED_ROWS and not is_exact:
        survey = replace(search.survey, jumps={})
        validation = by_folds(
            validation,
            sample,
            lambda rows: choose(rows, rows, survey, job.limits, False, backend, SILENT),
        )
    uncertainty = uncertainty_of(
        validation,
        sample,
        search.encoder,
        scale.spread,
        columns_in(operator.terms, fit.core.indices),
        fit.posterior.scale * math.sqrt(fit.core.n_rows / n_rows),  # more rows narrow the posterior
        backend.to_host(fit.posterior.factor),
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


def _bounds(job: Job, scale: TargetScale) -> tuple[float, float]:
    seen = np.append(job.scan.y, job.scan.ranges[-1])
    tame = seen[(scale.low <= seen) & (seen <= scale.high)]
    slack = _BOUND_SLACK * np.ptp(tame)
    return float(tame.min() - slack), float(tame.max() + slack)
