"""The search as a path of ever larger models, on which held-out rows choose how far to go.

The searches of all folds take each round together. The evidence is overruled only where the
held-out loss is clearly above the lowest one so far; the path then ends at that earlier model.
"""

import math
from typing import NamedTuple

import numpy as np

from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.selection.core_model import CoreModel, Setup, constant_model
from anova_gpu.selection.rounds import FIRST_STYLE, Search, finished, next_round, start_search
from anova_gpu.training.held_out import HeldOut
from anova_gpu.training.history import History, Step, undone
from anova_gpu.training.job import Job
from anova_gpu.validation.splitting import Split

_EXACT_NOISE = 2 * math.log(1e-3)  # luck gives no fit so close, and a design may need every row


class Setting(NamedTuple):
    """All that a search starts from."""

    job: Job
    survey: Survey
    split: Split
    held_out: HeldOut


class Point(NamedTuple):
    """A model for each fold, and then any for the whole sample. The last is the one to keep."""

    searches: tuple[Search, ...]
    held_values: np.ndarray | None

    @property
    def models(self) -> list[CoreModel]:
        return [search.model for search in self.searches]


class Path(NamedTuple):
    current: Point
    best: Point | None  # on the held-out rows, if that is an earlier one
    history: History
    is_done: bool = False


def start_path(setting: Setting) -> Path:
    job, survey, split, held_out = setting
    setup = Setup(job.limits, job.plan, job.backend)
    samples = [fold.train for fold in split.folds] + [survey.sample] * split.searches_whole
    models = (
        constant_model(setup, survey, FIRST_STYLE, _search_rows(job, own), job.task.family)
        for own in samples
    )
    return path_from(tuple(map(start_search, models)), held_out, "the constant")


def _search_rows(job: Job, sample: Sample) -> Sample:
    """Those that the rounds see: the first, with enough events and enough of every class."""
    if len(sample.y) <= job.plan.large_sample * (1 - job.plan.held_out_share):
        return sample
    return sample.take(job.task.family.telling_rows(sample.y, job.plan.search_rows))


def path_from(searches: tuple[Search, ...], held_out: HeldOut, name: str) -> Path:
    point = _judged(searches, held_out)
    return Path(point, None, (_step(name, point, held_out),))


def advanced(job: Job, path: Path, held_out: HeldOut) -> Path:
    """By one round."""
    if path.current.searches[-1].is_finished:
        return _ended(path.current, path.history, held_out)
    share = job.sampled_share
    point = _judged(tuple(next_round(own, share) for own in path.current.searches), held_out)
    history = (*path.history, _step(f"round {point.searches[-1].n_rounds}", point, held_out))
    best = path.best or path.current
    if best.held_values is None or point.held_values is None or is_exact(point.models[-1]):
        return Path(point, None, history)
    is_required = path.current.searches[-1].n_rounds == 0 and job.limits.fixed is not None
    if is_required or held_out.mean_loss(point.held_values) <= held_out.mean_loss(best.held_values):
        return Path(point, None, history)
    # Until all orders have had a look, a bad round says nothing of the next one.
    may_end = point.searches[-1].has_screened
    if may_end and is_clearly_worse(job, held_out, point.held_values, best.held_values):
        return _ended(best, undone(history, best.searches[-1].n_rounds + 1), held_out)
    return Path(point, best, history)


def is_clearly_worse(job: Job, held_out: HeldOut, values: np.ndarray, rival: np.ndarray) -> bool:
    if job.time_column is not None:  # the level of a later stretch is but one observation
        values, rival = held_out.balanced(values), held_out.balanced(rival)
    return held_out.excess_score(values, rival) > job.plan.clear_score


def is_exact(model: CoreModel) -> bool:
    return model.family.is_quadratic and model.regressions[0].fit.posterior.log_noise < _EXACT_NOISE


def relative_loss(held_out: HeldOut, values: np.ndarray | None) -> float | None:
    if values is None:
        return None
    return held_out.mean_loss(values) / (held_out.mean_loss(np.zeros_like(values)) or math.inf)


def _ended(point: Point, history: History, held_out: HeldOut) -> Path:
    if point.searches[-1].n_rounds:
        searches = tuple(own._replace(model=finished(own.model)) for own in point.searches)
        point = _judged(searches, held_out)
    return Path(point, None, history, is_done=True)


def _judged(searches: tuple[Search, ...], held_out: HeldOut) -> Point:
    models = [search.model for search in searches]
    return Point(searches, held_out.values(models) if held_out.folds else None)


def _step(name: str, point: Point, held_out: HeldOut) -> Step:
    search = point.searches[-1]
    fits = [own.fit for own in search.model.regressions]
    return Step(
        name,
        n_terms=len({term for fit in fits for term in fit.priors}),
        n_coefficients=sum(len(fit.core.gram) for fit in fits),
        gain=float(search.gain),
        held_out_loss=relative_loss(held_out, point.held_values),
    )
