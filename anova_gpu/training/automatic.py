"""The automatic procedure: the evidence proposes, and rows that it has not seen dispose.

split -> search a path of models -> grow beyond the core -> refit on all rows -> calibrate
"""

from dataclasses import replace

from anova_gpu.features.survey import Survey
from anova_gpu.selection.limits import has_trend
from anova_gpu.selection.rounds import MOST_ROUNDS
from anova_gpu.training.completion import complete_model
from anova_gpu.training.conclusion import conclude
from anova_gpu.training.history import remarked, undone
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.link_choice import log_link_looks_better, race, with_log_link
from anova_gpu.training.path import Path, Setting, rounds, start_path
from anova_gpu.training.resuming import PATH, TRENDLESS_PATH, Journal
from anova_gpu.validation.splitting import in_stretches, split_rows
from anova_gpu.weighting.effective import effective_sample


def fit_automatically(job: Job) -> Outcome:
    journal = Journal(job.checkpoint)
    job.progress.stage("choosing terms", MOST_ROUNDS, "round")
    setting, path = _with_best_link(setting_of(job), journal)
    if _follows_time(job, path):
        setting, path = _with_or_without_trend(setting, journal, path)
    is_plain = job.task.family.is_quadratic and not (job.task.chooses_link or job.task.has_offset)
    suggests_log_link = is_plain and log_link_looks_better(setting, path)

    outcome = conclude(setting.job, complete_model(setting, path), setting.validation)
    return replace(outcome, suggests_log_link=suggests_log_link)


def setting_of(job: Job) -> Setting:
    scan = job.scan
    sample = effective_sample(scan, job.scale, job.task.family, job.seed)
    if job.time_column is not None:
        sample = in_stretches(sample, job.time_column)
    survey = Survey(
        sample,
        scan.ranges,
        job.periods,
        scan.label_counts,
        monotone=dict(job.limits.monotone),
        knots=job.knots,
        time_column=job.time_column,
    )
    split = split_rows(sample, job.plan, job.seed, job.time_column, has_all_rows=scan.is_whole)
    return Setting(job, survey, job.validation(split))


def _with_best_link(plain: Setting, journal: Journal) -> tuple[Setting, Path]:
    if (logged := with_log_link(plain) if plain.job.task.chooses_link else None) is None:
        return plain, searched(plain, journal)
    path = None
    if (choice := journal.link_choice()) is None:
        choice, path = race(plain, logged)
        journal.record_link_choice(choice, path)
    setting = logged if choice.is_log else plain
    path = searched(setting, journal, path)
    return setting, path._replace(history=(path.history[0], *choice.lost, *path.history[1:]))


def searched(setting: Setting, journal: Journal, path: Path | None = None) -> Path:
    """To its end, from the `path` so far or else from the journal's."""
    job = setting.job
    name = PATH if job.limits.trendless is None else TRENDLESS_PATH
    if path is None:
        path = journal.path(name, start_path(setting))
        job.progress.advance(len(path.history) - 1)
    for path in rounds(setting, path):  # noqa: B020 (the last one is the result)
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


def _with_or_without_trend(setting: Setting, journal: Journal, path: Path) -> tuple[Setting, Path]:
    """Only later rows can tell a level that lasts from one that soon returns."""
    job, validation = setting.job, setting.validation
    job.progress.stage("choosing terms without a trend", MOST_ROUNDS, "round")
    limits = replace(job.limits, trendless=job.time_column)
    trendless = setting._replace(job=replace(job, limits=limits))
    rival = searched(trendless, journal)
    steps = remarked(rival.history[1:], "no trend")
    values, rival_values = path.current.held_values, rival.current.held_values
    assert values is not None and rival_values is not None
    if validation.mean_loss(rival_values) < validation.mean_loss(values):
        return trendless, rival._replace(history=(*undone(path.history, 1), *steps))
    return setting, path._replace(history=(*path.history, *undone(steps, 0)))
