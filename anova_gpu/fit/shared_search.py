"""Several outputs of the same rows, each of whose searches starts where the last one ended.

Outputs of one simulator mostly have the same terms. So they share the held-out rows, the columns'
maps and the Gram matrix, and each only learns its own priors and looks for what is still missing.

An output that is unlike the last, or needs other rows or variables, has a search of its own. So has
every output of a small table: there, inherited terms end up fitting each run exactly, and the
intervals come out too narrow.

Beyond the sample, each output takes its own passes over the rows. A batch would need the same terms
for all, and would share only the tables of waves, not the products, which cost most.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.features.columns import Table
from anova_gpu.features.rows import fingerprints
from anova_gpu.features.sample import Sample
from anova_gpu.features.scan import Scan
from anova_gpu.fit.automatic import prepare_fit, search_terms
from anova_gpu.fit.completion import complete_model
from anova_gpu.fit.conclusion import conclude
from anova_gpu.fit.job import FitJob, Outcome
from anova_gpu.fit.journal import Journal
from anova_gpu.fit.search_path import Path, PreparedFit, path_from
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.search.core_model import CoreModel
from anova_gpu.search.irregular.irregularities import find_irregularities
from anova_gpu.search.rounds import inherit_search, refit_on
from anova_gpu.validation.splitting import Fold, Split

_LEAST_LIKENESS = 0.5  # what inherited terms must explain, over what they did of the last output


class _Precedent(NamedTuple):
    prepared: PreparedFit
    model: CoreModel  # at the end of its search


class SharedSearch:
    """Fits the job of each Gaussian output in turn. It holds one search at a time."""

    def __init__(self) -> None:
        self._last: _Precedent | None = None

    def __call__(self, job: FitJob) -> Outcome:
        prepared, path = (self._last and _search_from_last(self._last, job)) or _search_anew(job)
        model = path.current.models[0]
        if not prepared.validation.searches_whole and model.regressions[0].fit.priors:
            self._last = _Precedent(prepared, model)
        return conclude(job, complete_model(prepared, path), prepared.validation)


def _search_anew(job: FitJob) -> tuple[PreparedFit, Path]:
    prepared = prepare_fit(job)
    return prepared, search_terms(prepared, Journal(None))


def _search_from_last(last: _Precedent, job: FitJob) -> tuple[PreparedFit, Path] | None:
    """Search from the last output's terms; None if this output needs a search of its own."""
    if (prepared := _on_rows_of(last.prepared, job)) is None:
        return None
    earlier = refit_on(last.model, last.prepared.validation.folds[0].train)
    survey = replace(earlier.survey, sample=prepared.survey.sample)  # with any jumps
    train = prepared.validation.folds[0].train
    model = earlier.with_targets(survey, train, job.plan.examined_rows)
    if _explained(model) < _LEAST_LIKENESS * _explained(earlier):
        return None
    start = inherit_search(model)
    path = path_from((start,), prepared.validation, "the last output's terms")
    path = search_terms(prepared, Journal(None), path)
    (search,) = path.current.searches
    has_grown = search.n_rounds > start.n_rounds + 1  # as a curve with a new jump must
    if has_grown and find_irregularities(survey, search.model.regressions):
        return None
    return prepared, path


def _explained(model: CoreModel) -> float:
    """Give the share of the variance that the model explains; the target's is 1."""
    return 1 - model.regressions[0].fit.posterior.noise


def _on_rows_of(last: PreparedFit, job: FitJob) -> PreparedFit | None:
    """Prepare the job with the last output's sample, split and survey, if those suit it."""
    scan, scale, sample = job.scan, job.scale, last.survey.sample
    is_tame = scale.low <= scan.y.min() and scan.y.max() <= scale.high
    if not (is_tame and scale.spread) or job.backend is not last.job.backend:
        return None
    if (rows := _places_in(scan, sample)) is None:
        return None
    y = (scan.y[rows] - scale.centre) / scale.spread
    ((train, held, _),) = last.validation.folds
    folds = [Fold(replace(train, y=y[train.numbers]), replace(held, y=y[held.numbers]))]
    survey = replace(last.survey, sample=replace(sample, y=y))
    return PreparedFit(job, survey, job.validation(Split(folds, searches_whole=False)))


def _places_in(scan: Scan, sample: Sample) -> np.ndarray | None:
    """Find the sample's rows in the scan; None if it has merged any, or left any out."""

    def hashes(table: Table, weights: np.ndarray) -> np.ndarray:
        shares = (weights / weights.max()).astype(np.float32)  # they have been scaled, and rounded
        return row_hashes([*map(fingerprints, table.columns), shares])

    found, wanted = hashes(scan.table, scan.weights), hashes(sample.table, sample.weights)
    order, wanted_order = np.argsort(found), np.argsort(wanted)
    if not np.array_equal(found[order], wanted[wanted_order]):
        return None
    places = np.empty_like(order)
    places[wanted_order] = order
    return places
