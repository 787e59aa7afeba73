"""Several outputs of the same rows, each of whose searches starts where the last one ended.

Outputs of one simulator mostly have the same terms. So they share the held-out rows, the columns'
maps and the Gram matrix, and each only learns its own priors and looks for what is still missing.

An output that is unlike the last, or needs other rows or variables, has a search of its own. So has
every output of a small table: there, inherited terms end up fitting each run exactly, and the
intervals come out too narrow.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import fingerprints
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.selection.core_model import CoreModel
from anova_gpu.selection.irregularities import with_irregularities
from anova_gpu.selection.rounds import MOST_ROUNDS, inherited_search, refitted
from anova_gpu.training.automatic import outcome_of, setting_of
from anova_gpu.training.held_out import HeldOut
from anova_gpu.training.job import Job, Outcome
from anova_gpu.training.path import Path, Setting, advanced, path_from, start_path
from anova_gpu.training.splitting import Fold

_EXAMINED_ROWS = 6_000  # they show any term that would gain enough for a further round
_LEAST_LIKENESS = 0.5  # what inherited terms must explain, over what they did of the last output


class _Precedent(NamedTuple):
    setting: Setting
    model: CoreModel


class SharedSearch:
    """Call it with the job of each Gaussian output in turn. It holds one search at a time."""

    def __init__(self) -> None:
        self._last: _Precedent | None = None

    def __call__(self, job: Job) -> Outcome:
        job.progress.stage("choosing terms", MOST_ROUNDS, "round")
        setting = setting_of(job)
        followed = self._last and _following(self._last, setting)
        setting, path = followed or (setting, _to_the_end(setting, start_path(setting)))
        model = path.current.models[0]
        if not setting.split.searches_whole and model.regressions[0].fit.priors:
            self._last = _Precedent(setting, model)
        return outcome_of(setting, path)


def _to_the_end(setting: Setting, path: Path) -> Path:
    while not path.is_done:
        path = advanced(setting.job, path, setting.held_out)
        setting.job.progress.advance()
    return path


def _following(last: _Precedent, own: Setting) -> tuple[Setting, Path] | None:
    if (setting := _on_rows_of(last.setting, own)) is None:
        return None
    earlier = refitted(last.model, last.setting.split.folds[0].train)
    survey = replace(earlier.survey, sample=setting.survey.sample)  # with any jumps
    train = setting.split.folds[0].train
    model = earlier.with_targets(survey, train, _EXAMINED_ROWS)
    if _explained(model) < _LEAST_LIKENESS * _explained(earlier):
        return None
    start = inherited_search(model, own.job.sampled_share)
    path = _to_the_end(setting, path_from((start,), setting.held_out, "the last output's terms"))
    (search,) = path.current.searches
    has_grown = search.n_rounds > start.n_rounds + 1  # as a curve with a new jump must
    if has_grown and with_irregularities(survey, search.model.regressions):
        return None
    return setting, path


def _explained(model: CoreModel) -> float:
    """The target has variance 1."""
    return 1 - math.exp(model.regressions[0].fit.posterior.log_noise)


def _on_rows_of(last: Setting, own: Setting) -> Setting | None:
    """With the last output's order of rows, split and survey, if those suit this one."""
    y = _targets_in_order_of(last.survey.sample, own.survey.sample)
    if y is None or own.split.searches_whole or own.job.backend is not last.job.backend:
        return None
    ((train, held, _),) = last.split.folds
    folds = [Fold(replace(train, y=y[train.numbers]), replace(held, y=y[held.numbers]))]
    survey = replace(last.survey, sample=replace(last.survey.sample, y=y))
    return Setting(own.job, survey, last.split._replace(folds=folds), HeldOut(own.job, folds))


def _targets_in_order_of(like: Sample, sample: Sample) -> np.ndarray | None:
    """None unless both have the same rows, which count the same."""
    wanted, found = (
        row_hashes([*map(fingerprints, own.table.columns), own.weights.astype(np.float32)])
        for own in (like, sample)
    )
    order = np.argsort(found)
    if not np.array_equal(found[order], np.sort(wanted)):
        return None
    y = np.empty(len(order))
    y[np.argsort(wanted)] = sample.y[order]
    return y
