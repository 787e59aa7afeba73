"""The automatic procedure: the evidence proposes, and rows that it has not seen dispose.

split -> search a path of models -> grow beyond the core -> refit on all rows -> calibrate
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from anova_gpu.features.survey import Survey
from anova_gpu.fit.completion import complete_model
from anova_gpu.fit.conclusion import conclude
from anova_gpu.fit.job import FitJob, Outcome
from anova_gpu.fit.journal import Journal
from anova_gpu.fit.link_choice import log_link_looks_better, log_link_wins, with_log_link
from anova_gpu.fit.search_path import Path, PreparedFit, advance, end_path, start_path
from anova_gpu.search.constraints import has_trend
from anova_gpu.search.rounds import MOST_ROUNDS
from anova_gpu.validation.history import add_remark, mark_undone
from anova_gpu.validation.splitting import group_by_stretches, keep_groups_together, split_rows
from anova_gpu.weighting.effective import build_sample


def fit_automatically(job: FitJob) -> Outcome:
    journal, prepared = Journal(job.checkpoint, job.progress), prepare_fit(job)
    path = search_terms(prepared, journal)
    if job.target.chooses_link and (logged := with_log_link(prepared)):
        prepared, path = _compare_with_rival(
            prepared, path, logged, journal, "log link", log_link_wins
        )
    if _follows_time(job, path):
        # Only later rows can tell a level that lasts from one that soon returns.
        constraints = replace(job.constraints, trendless=job.time_column)
        trendless = prepared._replace(job=replace(prepared.job, constraints=constraints))
        prepared, path = _compare_with_rival(
            prepared, path, trendless, journal, "no trend", _loses_less
        )
    is_plain = job.target.family.is_quadratic and not (
        job.target.chooses_link or job.target.has_offset
    )
    hint = partial(log_link_looks_better, prepared, path)
    suggests_log_link = is_plain and bool(job.progress.within(job.plan.review_time, hint))

    outcome = conclude(prepared.job, complete_model(prepared, path), prepared.validation)
    return replace(outcome, suggests_log_link=suggests_log_link)


def prepare_fit(job: FitJob) -> PreparedFit:
    """Weigh the sample, survey its columns, and hold out rows."""
    scan = job.scan
    sample = build_sample(scan, job.scale, job.target.family, job.weight_type, job.seed)
    if job.time_column is not None:
        sample = group_by_stretches(sample, job.plan, job.time_column)
    sample = keep_groups_together(sample, job.plan)
    survey = Survey(
        sample,
        scan.ranges,
        job.periods,
        scan.label_counts,
        monotone=dict(job.constraints.monotone),
        knots=job.knots,
        time_column=job.time_column,
        special_values=scan.special_values,
    )
    split = split_rows(sample, job.plan, job.seed, job.time_column, has_all_rows=scan.is_whole)
    return PreparedFit(job, survey, job.validation(split))


def search_terms(
    prepared: PreparedFit, journal: Journal, path: Path | None = None, name: str = ""
) -> Path:
    """Add terms round by round, until the evidence or the held-out rows say stop.

    The search goes on from `path`, or else from the journal's last checkpoint of this `name`.
    """
    progress = prepared.job.progress
    plan = prepared.job.plan
    progress.stage(f"choosing terms, {name}" if name else "choosing terms", MOST_ROUNDS, "round")
    path = path or journal.path(name, start_path(prepared))
    progress.advance(len(path.history) - 1)
    journal.record_path(name, path)
    while not path.is_done:
        # A model without main effects is of no use, so those may take longer.
        share = plan.search_time if path.current.searches[-1].n_rounds else plan.solve_time
        step = partial(advance, prepared, path)
        if progress.is_stopped or (advanced := progress.within(share, step)) is None:
            return end_path(prepared, path.current, path.history)
        progress.reserve(plan.closing_time)
        news, path = advanced.history[len(path.history) :], advanced
        progress.advance(not path.is_done, f"{path.history[-1].n_terms} terms")
        journal.record_path(name, path)
        for new in add_remark(news, name) if name else news:
            progress.report(new._asdict())
    return path


def _compare_with_rival(
    prepared: PreparedFit,
    path: Path,
    rival: PreparedFit,
    journal: Journal,
    name: str,
    rival_wins: Callable[[PreparedFit, Path, PreparedFit, Path], bool],
) -> tuple[PreparedFit, Path]:
    """Search the `rival` too, and keep the better of the two. The history lists both."""
    if prepared.job.progress.cut_by:
        return prepared, path
    rival_path = search_terms(rival, journal, name=name)
    steps = add_remark(rival_path.history[1:], name)
    if rival_wins(prepared, path, rival, rival_path):
        return rival, rival_path._replace(history=(*mark_undone(path.history, 1), *steps))
    return prepared, path._replace(history=(*path.history, *mark_undone(steps, 0)))


def _loses_less(prepared: PreparedFit, path: Path, _: PreparedFit, rival_path: Path) -> bool:
    values, rival_values = path.current.held_values, rival_path.current.held_values
    assert values is not None and rival_values is not None
    return prepared.validation.mean_loss(rival_values) < prepared.validation.mean_loss(values)


def _follows_time(job: FitJob, path: Path) -> bool:
    return any(
        has_trend(term, regression.variables, job.time_column)
        for model in path.current.models
        for regression in model.regressions
        for term in regression.fit.priors
    )
