"""The automatic procedure: choose the model on a sample, then fit it on all rows."""

import math

import numpy as np

from anova_gpu.features.sample import first_rows
from anova_gpu.features.survey import Survey
from anova_gpu.features.target import TargetScale, target_scale
from anova_gpu.selection.rounds import choose
from anova_gpu.selection.search import Search
from anova_gpu.training.all_rows import AllRows
from anova_gpu.training.conclusion import conclude, worth_of_rows
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.refinement import Growth, Refinement
from anova_gpu.training.resuming import Journal

_ONE_STAGE_ROWS = 20_000  # more rows than this: the search uses only `_EARLY_ROWS`
_EARLY_ROWS = 12_000
# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)
_SINGLE_PRECISION_ROWS = 2_000_000
_HARMFUL_R_SQUARED = -0.1  # an estimate below this is no longer bad luck; the mean is safer
_FOOLED_ROWS = 1_000  # among more, such an estimate comes from a few odd rows, not from the search


def fit_automatically(job: Job) -> Outcome:
    scan, scale = job.scan, target_scale(job.scan, job.source.chunks)
    whole = first_rows(scan, len(scan.y), scale)
    early = first_rows(scan, _EARLY_ROWS, scale) if len(scan.y) > _ONE_STAGE_ROWS else whole
    survey = Survey(whole, scan.ranges, job.periods, scan.label_counts)
    journal = Journal(job.checkpoint)
    sampled_share = 1 if scan.is_whole else len(scan.y) / job.source.n_rows
    search = choose(
        early, whole, survey, job.limits, sampled_share, job.backend, job.progress,
        journal.search(), journal.record_search,
    )  # fmt: skip
    has_seen_all = early is whole and scan.is_whole
    outcome = conclude(job, search, _refined(job, search, scale, has_seen_all, journal), scale)
    is_harmful = outcome.r_squared < _HARMFUL_R_SQUARED and len(whole.y) <= _FOOLED_ROWS
    if is_harmful and search.fit.priors and job.limits.fixed is None:
        search.give_up()
        return conclude(job, search, _refined(job, search, scale, True, Journal(None)), scale)
    return outcome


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
    refinement = Refinement(job, search, rows, worth_of_rows(job, search))
    state = journal.growth() or refinement.start(has_seen_all)
    while not (state.is_last and state.is_solved):
        state = refinement.advance(state)
        journal.record_growth(state)
    return state
