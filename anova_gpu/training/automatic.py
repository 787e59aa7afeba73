"""The automatic procedure: the evidence proposes, and rows that it has not seen dispose.

split -> search a path of models -> grow beyond the core -> refit on all rows -> calibrate
"""

from collections.abc import Callable
from dataclasses import replace

from anova_gpu.features.survey import Survey
from anova_gpu.selection.limits import has_trend
from anova_gpu.selection.rounds import MOST_ROUNDS
from anova_gpu.training.completion import complete_model
from anova_gpu.training.conclusion import conclude
from anova_gpu.training.history import remarked, undone
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.link_choice import log_link_looks_better, log_link_wins, with_log_link
from anova_gpu.training.path import Path, Setting, advance, start_path
from anova_gpu.training.resuming import Journal
from anova_gpu.validation.splitting import in_stretches, split_rows
from anova_gpu.weighting.effective import effective_sample


def fit_automatically(job: Job) -> Outcome:
    journal, setting = Journal(job.checkpoint), setting_of(job)
    path = searched(setting, journal)
    if job.task.chooses_link and (logged := with_log_link(setting)):
        setting, path = _against_rival(setting, path, logged, journal, "log link", log_link_wins)
    if _follows_time(job, path):
        # Only later rows can tell a level that lasts from one that soon returns.
        limits = replace(job.limits, trendless=job.time_column)
        trendless = setting._replace(job=replace(setting.job, limits=limits))
        setting, path = _against_rival(setting, path, trendless, journal, "no trend", _loses_less)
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


def searched(setting: Setting, journal: Journal, path: Path | None = None, name: str = "") -> Path:
    """Search to the end, from the `path` so far or else from the journal's of this `name`."""
    progress = setting.job.progress
    progress.stage(f"choosing terms, {name}" if name else "choosing terms", MOST_ROUNDS, "round")
    path = path or journal.path(name, start_path(setting))
    progress.advance(len(path.history) - 1)
    while not path.is_done:
        path = advance(setting, path)
        progress.advance(not path.is_done, f"{path.history[-1].n_terms} terms")
        journal.record_path(name, path)
    return path


def _against_rival(
    setting: Setting,
    path: Path,
    rival: Setting,
    journal: Journal,
    name: str,
    rival_wins: Callable[[Setting, Path, Setting, Path], bool],
) -> tuple[Setting, Path]:
    """Search in another setting too, and keep the better one. The history lists both."""
    rival_path = searched(rival, journal, name=name)
    steps = remarked(rival_path.history[1:], name)
    if rival_wins(setting, path, rival, rival_path):
        return rival, rival_path._replace(history=(*undone(path.history, 1), *steps))
    return setting, path._replace(history=(*path.history, *undone(steps, 0)))


def _loses_less(setting: Setting, path: Path, _: Setting, rival_path: Path) -> bool:
    values, rival_values = path.current.held_values, rival_path.current.held_values
    assert values is not None and rival_values is not None
    return setting.validation.mean_loss(rival_values) < setting.validation.mean_loss(values)


def _follows_time(job: Job, path: Path) -> bool:
    return any(
        has_trend(term, regression.variables, job.time_column)
        for model in path.current.models
        for regression in model.regressions
        for term in regression.fit.priors
    )
