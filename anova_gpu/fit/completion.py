"""From the chosen cores to the model of all rows.

Rounds follow that add a *fringe* of finer detail and fainter terms. If the search has seen all but
the held-out rows, there is one round, which extends the decay of the core. Otherwise each learns
from a pass over the rows. The models of all folds take the rounds together, and the held-out rows
judge each. Then those rows join in, and the totals are restored.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.fit.fringe.growth import Growth, States, values_at
from anova_gpu.fit.fringe.placing import place_on_rows
from anova_gpu.fit.fringe.refinement import Refinement
from anova_gpu.fit.journal import Journal, Learning
from anova_gpu.fit.monotone import make_monotone
from anova_gpu.fit.search_path import Path, PreparedFit
from anova_gpu.fit.totals import balancing_shifts
from anova_gpu.partitions.digest import settings_digest
from anova_gpu.search.core_model import CoreModel
from anova_gpu.search.rounds import refit_on, take_late_terms
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.history import History, Step

_log = logging.getLogger("anova_gpu")


class Completed(NamedTuple):
    """A model of all rows, with what the held-out rows said of it."""

    model: CoreModel
    states: States  # solved on all rows; with groups, those that predict for a new one
    shifts: np.ndarray  # (predictors, 1): they restore the mean prediction
    held_values: np.ndarray | None  # of the like models that lacked those rows
    history: History


class _Judge:
    """Predicts the held-out rows. It remembers models, since each is the next round's rival."""

    def __init__(self, validation: Validation, refinements: Sequence[Refinement]) -> None:
        self.validation, self._known = validation, dict[str, np.ndarray]()
        self._models = [refinement.model for refinement in refinements[: len(validation.folds)]]

    def held_values(self, states: Sequence[States]) -> np.ndarray:
        by_fold = list(map(_for_new_groups, self._models, states))
        vectors = (state.vectors for of_fold in by_fold for state in of_fold)
        key = settings_digest(*(own.coefficients for own in vectors))
        if key not in self._known:
            predicts = [partial(values_at, of_fold) for of_fold in by_fold]
            self._known[key] = self.validation.values([m.design for m in self._models], predicts)
        return self._known[key]


def complete_model(prepared: PreparedFit, path: Path) -> Completed:
    """Add a fringe to the end of the path, and solve for the whole model on all rows."""
    job, _, validation = prepared
    folds, searched = validation.folds, path.current.models
    has_fringe = bool(folds) and job.plan.fringe
    is_all_searched = job.scan.is_whole and all(
        model.design.sample.has_rows_of(fold.train)
        for model, fold in zip(searched, folds, strict=False)
    )
    # Sums over the searched rows alone would only blur the priors that the evidence has found.
    grow = Refinement.extend if is_all_searched else Refinement.learn
    fringe = "a fringe is extended" if is_all_searched else "a fringe is learned"
    _log.info(
        "of %d rows, %d were sampled and %d searched, beside %d held-out folds; %s",
        job.source.n_rows,
        len(job.scan.y),
        len(searched[-1].design.sample.y),
        len(folds),
        fringe if has_fringe else "the core is the whole model",
    )
    progress, plan = job.progress, job.plan
    refit = partial(_refit_cores, prepared, path, has_fringe=has_fringe)
    models = progress.within(plan.review_time, refit) or searched
    refinements, final = place_on_rows(job, models, folds)

    start = tuple(refinement.start() for refinement in refinements)
    learning, judge = Learning(start, start, path.history), _Judge(validation, refinements)
    if has_fringe:
        learning = _take_rounds(
            grow, refinements, judge, learning, Journal(job.checkpoint, progress)
        )
    states = learning.states[-1]
    if not (len(models) > len(folds) and is_all_searched):
        states = progress.within(plan.solve_time, partial(final.solve, states)) or states

    judged = [
        make_monotone(job, refinement.model, of_fold, refinement.sizes)
        for refinement, of_fold in zip(refinements[: len(folds)], learning.states, strict=False)
    ]
    held_values = judge.held_values(judged) if folds else None
    states = _for_new_groups(final.model, make_monotone(job, final.model, states, final.sizes))
    shifts = balancing_shifts(final, states)
    return Completed(final.model, states, shifts, held_values, learning.history)


def _refit_cores(prepared: PreparedFit, path: Path, *, has_fringe: bool) -> list[CoreModel]:
    """Fit each fold's core to all its rows in the sample, and add any for the whole sample."""
    job, survey, validation = prepared
    pairs = zip(path.current.models, validation.folds, strict=False)
    models = [refit_on(model, fold.train, will_learn_more=has_fringe) for model, fold in pairs]
    if job.time_column is not None and not validation.searches_whole:
        order = max(path.current.searches[-1].n_rounds, 1)
        return [*models, take_late_terms(models[-1], survey.sample, order)]
    if validation.searches_whole or not has_fringe:
        return [*models, refit_on(path.current.models[-1], survey.sample)]
    return models


def _take_rounds(
    grow: Callable[[Refinement, States], States],
    refinements: Sequence[Refinement],
    judge: _Judge,
    start: Learning,
    journal: Journal,
) -> Learning:
    """Grow and solve in turns, until a round is the last or is clearly worse."""
    learning, job = journal.learning() or start, refinements[0].job

    def advance() -> Learning:
        if learning.is_solved:
            return learning._replace(states=tuple(map(grow, refinements, learning.states)))
        return _solve_and_judge(refinements, judge, learning)

    while not (learning.is_last and learning.is_solved):
        progress = job.progress
        if progress.is_stopped or not (advanced := progress.within(job.plan.fringe_time, advance)):
            return learning._replace(states=learning.last_kept)
        news, learning = advanced.history[len(learning.history) :], advanced
        journal.record_learning(learning)
        for step in news:
            progress.report(step._asdict())
    return learning


def _solve_and_judge(
    refinements: Sequence[Refinement], judge: _Judge, learning: Learning
) -> Learning:
    validation = judge.validation
    number = max(state.n_rounds for states in learning.states for state in states)
    is_guess = number == 0  # then no later round will go on with its solve

    def solve(refinement: Refinement, states: States) -> States:
        is_solved = all(state.is_solved for state in states)
        return states if is_solved else refinement.solve(states, is_final=is_guess)

    n_folds = len(validation.folds)  # any whole model is solved only if the round is kept
    of_folds = list(map(solve, refinements[:n_folds], learning.states))
    values = judge.held_values(of_folds)
    rival = judge.held_values(learning.last_kept)
    # Errors that run in time pass for detail, and later rows are too few stretches to be clear.
    is_trusted = not is_guess and validation.time_column is None
    scatter = refinements[-1].model.scatter
    step = Step(
        "finer detail" if is_guess else f"all rows, round {number}",
        n_terms=len({term for state in learning.states[-1] for term in state.spectra}),
        n_coefficients=sum(len(state.vectors.columns) for state in learning.states[-1]),
        gain=None,
        held_out_loss=validation.relative_loss(values),
        kept=not validation.is_worse(values, rival, scatter, clearly=is_trusted),
    )
    if step.kept:
        states = (*of_folds, *map(solve, refinements[n_folds:], learning.states[n_folds:]))
    else:
        states = tuple(tuple(map(Growth.as_last, of_fold)) for of_fold in learning.last_kept)
    return Learning(states, states, (*learning.history, step))


def _for_new_groups(model: CoreModel, states: States) -> States:
    """Average over a new group's intercept, in a way that keeps the model a sum of terms."""
    if model.intercepts is None:
        return states
    factor, shifts = model.marginal()
    scaled = (state.with_solution(factor * state.vectors.coefficients) for state in states)
    return tuple(
        replace(state, constant=state.constant + shift)
        for state, shift in zip(scaled, shifts[:, 0].tolist(), strict=True)
    )
