"""The search as a path of ever larger models, on which held-out rows choose how far to go.

The searches of all folds take each round together. The evidence is overruled only where the
held-out loss is clearly above the lowest one so far; the path then ends at that earlier model.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.features.sample import Sample
from anova_gpu.features.survey import Survey
from anova_gpu.fit.job import FitJob
from anova_gpu.sampling.rare_values import RareValues
from anova_gpu.search.core_model import CoreModel, SearchContext, constant_model
from anova_gpu.search.rounds import (
    FIRST_STYLE,
    Search,
    close_search,
    finish_search,
    start_search,
    take_round,
)
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.history import History, Step, mark_undone

_EXACT_NOISE = 1e-6  # luck gives no fit so close, and a design may need every row


class PreparedFit(NamedTuple):
    """A job with its sample surveyed and split: all that a search starts from."""

    job: FitJob
    survey: Survey
    validation: Validation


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


def start_path(prepared: PreparedFit) -> Path:
    job, survey, validation = prepared
    context = SearchContext(job.constraints, job.plan, job.backend)
    samples = [fold.train for fold in validation.folds] + [
        survey.sample
    ] * validation.searches_whole
    models = (
        constant_model(context, survey, FIRST_STYLE, _search_rows(job, sample), job.target.family)
        for sample in samples
    )
    return path_from(tuple(map(start_search, models)), validation, "the constant")


def _search_rows(job: FitJob, sample: Sample) -> Sample:
    """Choose the rows that the rounds see: the first, and enough of any that are rare."""
    if len(sample.y) <= job.plan.large_sample * (1 - job.plan.held_out_share):
        return sample
    first = job.target.family.telling_rows(sample.y, job.plan.search_rows)
    rare = RareValues.of(sample.table.take(first), job.scan, job.plan.rare_rows)
    return sample.take(np.union1d(first, rare.first_rows(sample.table)))


def path_from(searches: tuple[Search, ...], validation: Validation, name: str) -> Path:
    point = _judge(searches, validation)
    return Path(point, None, (_step(name, point, validation),))


def advance(prepared: PreparedFit, path: Path) -> Path:
    """Take one more round in every fold, or end the path."""
    job, _, validation = prepared
    if path.current.searches[-1].is_finished:
        return end_path(prepared, path.current, path.history)
    in_time = partial(job.progress.within, job.plan.search_time)
    searches = (take_round(search, job.scan.share, in_time) for search in path.current.searches)
    point = _judge(tuple(searches), validation)
    history = (*path.history, _step(f"round {point.searches[-1].n_rounds}", point, validation))
    best = path.best or path.current
    if best.held_values is None or point.held_values is None or is_exact(point.models[-1]):
        return Path(point, None, history)
    is_required = path.current.searches[-1].n_rounds == 0 and job.constraints.fixed is not None
    if is_required or validation.mean_loss(point.held_values) <= validation.mean_loss(
        best.held_values
    ):
        return Path(point, None, history)
    # Until all orders have had a look, a bad round says nothing of the next one.
    may_end = point.searches[-1].has_screened
    scatter = best.models[-1].scatter
    if may_end and validation.is_worse(point.held_values, best.held_values, scatter, clearly=True):
        return end_path(prepared, best, mark_undone(history, best.searches[-1].n_rounds + 1))
    return Path(point, best, history)


def is_exact(model: CoreModel) -> bool:
    noise = model.regressions[0].fit.posterior.noise + model.group_variance
    return model.family.is_quadratic and noise < _EXACT_NOISE


def held_values(validation: Validation, models: Sequence[CoreModel]) -> np.ndarray:
    return validation.values(
        [model.design for model in models], [model.marginal_values_at for model in models]
    )


def end_path(prepared: PreparedFit, point: Point, history: History) -> Path:
    job, _, validation = prepared

    def each(finish: Callable[[CoreModel], CoreModel]) -> tuple[Search, ...]:
        return tuple(search._replace(model=finish(search.model)) for search in point.searches)

    if point.searches[-1].n_rounds:
        searches = job.progress.within(job.plan.review_time, partial(each, finish_search))
        point = _judge(searches or each(close_search), validation)
    return Path(point, None, history, is_done=True)


def _judge(searches: tuple[Search, ...], validation: Validation) -> Point:
    models = [search.model for search in searches]
    return Point(searches, held_values(validation, models) if validation.folds else None)


def _step(name: str, point: Point, validation: Validation) -> Step:
    search = point.searches[-1]
    fits = [regression.fit for regression in search.model.regressions]
    return Step(
        name,
        n_terms=len({term for fit in fits for term in fit.priors}),
        n_coefficients=sum(len(fit.core.gram) for fit in fits),
        gain=float(search.gain),
        held_out_loss=validation.relative_loss(point.held_values),
    )
