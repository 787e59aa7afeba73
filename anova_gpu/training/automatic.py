"""The automatic procedure: the evidence proposes, and rows that it has not seen dispose.

split -> search a path of models -> grow beyond the core -> refit on all rows -> calibrate
"""

from dataclasses import replace

from anova_gpu.features.survey import Survey
from anova_gpu.selection.limits import has_trend
from anova_gpu.selection.rounds import MOST_ROUNDS
from anova_gpu.training.completion import extended, learned_from_all_rows
from anova_gpu.training.conclusion import conclude
from anova_gpu.training.held_out import HeldOut
from anova_gpu.training.history import undone
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.path import Path, advanced, start_path
from anova_gpu.training.resuming import PATH, TRENDLESS_PATH, Journal
from anova_gpu.training.splitting import Split, in_stretches, split_rows
from anova_gpu.weighting.effective import effective_sample


def fit_automatically(job: Job) -> Outcome:
    scan, journal = job.scan, Journal(job.checkpoint)
    sample = effective_sample(scan, job.scale, job.task.loss, job.seed)
    if job.time_column is not None:
        sample = in_stretches(sample, job.time_column)
    monotone = dict(job.limits.monotone)
    survey = Survey(
        sample,
        scan.ranges,
        job.periods,
        scan.label_counts,
        monotone=monotone,
        knots=job.knots,
        time_column=job.time_column,
    )
    split = split_rows(job, sample)
    held_out = HeldOut(job, split.folds)
    path = _searched(job, survey, split, held_out, journal)
    if _follows_time(job, path):
        job, path = _with_or_without_trend(job, survey, split, held_out, journal, path)

    has_unused_rows = not split.searches_whole and (
        not scan.is_whole or path.current.models[0].design.sample is not split.folds[0].train
    )
    # Learning from sums over rows takes them to be independent.
    if has_unused_rows and held_out.clusters is None:
        completed = learned_from_all_rows(job, path, held_out, journal)
    else:
        completed = extended(job, path, held_out)
    return conclude(job, completed, held_out, split.searches_whole)


def _searched(job: Job, survey: Survey, split: Split, held_out: HeldOut, journal: Journal) -> Path:
    job.progress.stage("choosing terms", MOST_ROUNDS, "round")
    name = PATH if job.limits.trendless is None else TRENDLESS_PATH
    path = journal.path(name, start_path(job, survey, split, held_out))
    job.progress.advance(len(path.history) - 1)
    while not path.is_done:
        path = advanced(job, path, held_out)
        job.progress.advance(not path.is_done, f"{path.history[-1].n_terms} terms")
        journal.record_path(name, path)
    return path


def _follows_time(job: Job, path: Path) -> bool:
    return any(
        has_trend(term, regression.variables, job.time_column)
        for model in path.current.models
        for regression in model.regressions
        for term in regression.fit.priors
    )


def _with_or_without_trend(
    job: Job, survey: Survey, split: Split, held_out: HeldOut, journal: Journal, path: Path
) -> tuple[Job, Path]:
    """Only later rows can tell a level that lasts from one that soon returns."""
    trendless = replace(job, limits=replace(job.limits, trendless=job.time_column))
    rival = _searched(trendless, survey, split, held_out, journal)
    steps = tuple(own._replace(step=f"{own.step}, no trend") for own in rival.history[1:])
    values, rival_values = path.current.held_values, rival.current.held_values
    assert values is not None and rival_values is not None
    if held_out.mean_loss(rival_values) < held_out.mean_loss(values):
        return trendless, rival._replace(history=(*undone(path.history, 1), *steps))
    return job, path._replace(history=(*path.history, *undone(steps, 0)))
