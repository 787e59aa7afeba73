"""The automatic procedure: choose the model on a sample, then fit it on all rows."""

import math
from dataclasses import replace

import numpy as np

from anova_gpu.boundary.progress import SILENT
from anova_gpu.features.encoder import LABEL, Encoder
from anova_gpu.features.sample import first_rows
from anova_gpu.features.survey import Survey
from anova_gpu.features.target import TargetScale, target_scale
from anova_gpu.selection.core import columns_in
from anova_gpu.selection.rounds import choose
from anova_gpu.selection.search import Search
from anova_gpu.training.all_rows import AllRows
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.refinement import Growth, Refinement
from anova_gpu.training.resuming import Journal
from anova_gpu.training.uncertainty import uncertainty_of
from anova_gpu.training.validation import by_folds, validate
from anova_gpu.transform.operator import Operator

_ONE_STAGE_ROWS = 20_000  # more rows than this: the search uses only `_EARLY_ROWS`
_EARLY_ROWS = 12_000
_BOUND_SLACK = 0.25  # how far a prediction may lie beyond the targets, as a share of their range
# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)
_SINGLE_PRECISION_ROWS = 2_000_000
_FREEDOM_PER_TERM = 1.0  # what choosing a term and its prior costs, beyond its coefficients
_FEW_ROWS, _LEAST_FOLDED_ROWS = 200, 10  # between these, a fit is checked on folds
_EXACT_NOISE = 2 * math.log(1e-3)  # luck gives no fit so close, and a design may need every row
_HARMFUL_R_SQUARED = -0.1  # an estimate below this is no longer bad luck; the mean is safer
_FOOLED_ROWS = 1_000  # among more, such an estimate comes from a few odd rows, not from the search


def fit_automatically(job: Job) -> Outcome:
    scan, scale = job.scan, target_scale(job.scan, job.source.chunks)
    whole = first_rows(scan, len(scan.y), scale)
    early = first_rows(scan, _EARLY_ROWS, scale) if len(scan.y) > _ONE_STAGE_ROWS else whole
    survey, journal = (
        Survey(whole, scan.ranges, job.periods, scan.label_counts),
        Journal(job.checkpoint),
    )
    sampled_share = 1 if scan.is_whole else len(scan.y) / job.source.n_rows
    search = choose(
        early, whole, survey, job.limits, sampled_share, job.backend, job.progress,
        journal.search(), journal.record_search,
    )  # fmt: skip
    has_seen_all = early is whole and scan.is_whole
    outcome = _explained(job, search, _refined(job, search, scale, has_seen_all, journal), scale)
    is_harmful = outcome.r_squared < _HARMFUL_R_SQUARED and len(whole.y) <= _FOOLED_ROWS
    if is_harmful and search.fit.priors and job.limits.fixed is None:
        search.give_up()
        return _explained(job, search, _refined(job, search, scale, True, Journal(None)), scale)
    return outcome


def _worth(job: Job, search: Search) -> float:
    """Of all rows."""
    scan = job.scan
    return (
        search.fit.core.n_rows if scan.is_whole else scan.total_weight * search.sample.weight_unit
    )


def _refined(
    job: Job, search: Search, scale: TargetScale, has_seen_all: bool, journal: Journal
) -> Growth:
    fit, unit = search.fit, search.sample.weight_unit
    rows = AllRows.of_sample(search.nodes.astype(fit.core.precision), fit.core.y, fit.core.weights)
    if not job.scan.is_whole:
        # A model with fixed terms is expected to repeat closely, however the rows are split.
        is_rough = fit.posterior.log_noise > _SINGLE_PRECISION_NOISE and job.limits.fixed is None
        precision = np.float32 if is_rough and job.source.n_rows > _SINGLE_PRECISION_ROWS else float
        rows = AllRows.of_source(job, search.encoder, search.nodes, scale, unit, precision)
    refinement = Refinement(job, search, rows, _worth(job, search))
    state = journal.growth() or refinement.start(has_seen_all)
    while not (state.is_last and state.is_solved):
        state = refinement.advance(state)
        journal.record_growth(state)
    return state


def _explained(job: Job, search: Search, state: Growth, scale: TargetScale) -> Outcome:
    scan, fit, sample, backend = job.scan, search.fit, search.sample, job.backend
    vectors, n_rows = state.vectors(), _worth(job, search)
    operator = Operator(search.nodes, vectors.terms, columns=vectors.columns)
    fitted = operator.forward(backend.asarray(vectors.coefficients[None]))[0]
    coefficients = np.zeros(vectors.terms.size)
    coefficients[vectors.columns] = vectors.coefficients
    residuals = sample.y - backend.to_host(fitted)
    if search.is_tempered and scan.is_whole:  # Huber's weights must not move the mean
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
    return {
        encoder.variables[term[0]].column: own.is_fringe()
        * own.variances
        / (1 + own.variances * own.rows / state.noise)
        for term, own in state.spectra.items()
        if len(term) == 1 and encoder.variables[term[0]].part == LABEL and own.is_fringe().any()
    }


def _bounds(job: Job, scale: TargetScale) -> tuple[float, float]:
    seen = np.append(job.scan.y, job.scan.ranges[-1])
    tame = seen[(scale.low <= seen) & (seen <= scale.high)]
    slack = _BOUND_SLACK * np.ptp(tame)
    return float(tame.min() - slack), float(tame.max() + slack)
