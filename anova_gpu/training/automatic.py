"""The automatic procedure: choose the model on a sample, then fit it on all rows."""

import math

import numpy as np

from anova_gpu.features.survey import Survey
from anova_gpu.features.target import TargetScale
from anova_gpu.selection.rounds import choose
from anova_gpu.selection.team import Team
from anova_gpu.training.all_rows import AllRows
from anova_gpu.training.conclusion import conclude
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.monotone import made_monotone
from anova_gpu.training.refinement import Refinement, States
from anova_gpu.training.resuming import Journal
from anova_gpu.weighting.effective import first_rows

_ONE_STAGE_ROWS = 20_000  # more rows than this: the search uses only `_EARLY_ROWS`
_EARLY_ROWS, _EARLY_EVENTS = 12_000, 50  # unless so few of their counts or amounts are above 0
# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)
_SINGLE_PRECISION_ROWS = 2_000_000
_HARMFUL_R_SQUARED = -0.1  # an estimate below this is no longer bad luck; the mean is safer
_FOOLED_ROWS = 1_000  # among more, such an estimate comes from a few odd rows, not from the search


def fit_automatically(job: Job) -> Outcome:
    scan, scale = job.scan, job.task.scale(job.scan, job.source)
    early = whole = first_rows(scan, len(scan.y), scale, job.task.loss)
    has_few_events = job.task.power and np.count_nonzero(scan.y[:_EARLY_ROWS]) < _EARLY_EVENTS
    if len(whole.y) > _ONE_STAGE_ROWS and not has_few_events:
        per_class = job.task.rows_per_class(_EARLY_ROWS)
        early = first_rows(scan, _EARLY_ROWS, scale, job.task.loss, per_class)
    monotone = dict(job.limits.monotone)
    survey = Survey(
        whole, scan.ranges, job.periods, scan.label_counts, monotone=monotone, knots=job.knots
    )
    journal = Journal(job.checkpoint)
    sampled_share = 1 if scan.is_whole else len(scan.y) / job.source.n_rows
    team = choose(
        early, whole, survey, job.limits, job.task.loss, sampled_share, job.backend, job.progress,
        journal.search(), journal.record_search,
    )  # fmt: skip
    has_seen_all = early is whole and scan.is_whole
    outcome = conclude(job, team, _refined(job, team, scale, has_seen_all, journal), scale)
    is_harmful = outcome.quality.r_squared < _HARMFUL_R_SQUARED and len(whole.y) <= _FOOLED_ROWS
    if is_harmful and any(s.fit.priors for s in team.searches) and job.limits.fixed is None:
        team.give_up()
        return conclude(job, team, _refined(job, team, scale, True, Journal(None)), scale)
    return outcome


def _refined(
    job: Job, team: Team, scale: TargetScale, has_seen_all: bool, journal: Journal
) -> States:
    (sample, encoder, nodes), fits = team.ground, [search.fit for search in team.searches]
    core = fits[0].core
    if not job.scan.is_whole:
        # A model with fixed terms is expected to repeat closely, however the rows are split.
        is_noisy = min(fit.posterior.log_noise for fit in fits) > _SINGLE_PRECISION_NOISE
        is_rough = is_noisy and job.limits.fixed is None
        repays = job.source.n_rows > _SINGLE_PRECISION_ROWS or job.backend.is_slow_in_double
        precision = np.float32 if is_rough and repays else float
        rows = AllRows.of_source(job, encoder, nodes, scale, sample.weight_unit, precision)
    elif team.loss.is_quadratic:
        rows = AllRows.of_sample(nodes.astype(core.precision), core.y, core.weights)
    else:
        rows = AllRows.of_sample(nodes, *map(job.backend.asarray, (sample.y, sample.weights)))
    refinement = Refinement(job, team, rows)
    states = journal.growth() or refinement.start(has_seen_all)
    while not all(state.is_last and state.is_solved for state in states):
        states = refinement.advance(states)
        journal.record_growth(states)
    return made_monotone(job, team, states)
