"""From the chosen cores to the model of all rows, by one of two ways.

If the search has seen all but the held-out rows, the decay of its coefficients is extended to a
*fringe* of fainter ones. Otherwise rounds follow that learn from passes over the rows. Either is
judged on the held-out rows, before those join in.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.bayes.row_blocks import RowBlocks
from anova_gpu.features.sample import Sample
from anova_gpu.selection.core_model import CoreModel
from anova_gpu.selection.rounds import refitted
from anova_gpu.training.all_rows import all_rows
from anova_gpu.training.growth import States, blended, values_at
from anova_gpu.training.history import History, Step
from anova_gpu.training.job import Job
from anova_gpu.training.monotone import made_monotone
from anova_gpu.training.path import Path
from anova_gpu.training.refinement import Refinement, effective_sizes
from anova_gpu.training.resuming import Journal, Learning
from anova_gpu.validation.held_out import FactorPrior, Validation

# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)
_SHARES = np.arange(0.025, 1.5, 0.05)
_FRINGE_PRIOR = FactorPrior(0.0, _SHARES, 1.5 - _SHARES)  # a fringe is a guess: less is likelier


class Completed(NamedTuple):
    model: CoreModel
    states: States  # solved on all rows
    held_values: np.ndarray | None  # of the like models that lacked those rows
    history: History


def extended(job: Job, path: Path, validation: Validation) -> Completed:
    """The model is bare + t (full - bare), for the core alone and with its fringe. Held-out rows
    choose t, and both are then fitted to all rows."""
    job.progress.stage("judging finer detail")
    models = path.current.models
    folds = validation.folds
    history = path.history
    judged = [refitted(model, fold.train) for model, fold in zip(models, folds, strict=False)]
    trials = [_fringe_trial(job, model, stage) for stage, model in enumerate(judged)]
    share, values = _fringe_share(job, validation, judged, trials) if folds else (0.0, None)

    if share and len(models) == len(folds) and validation.clusters is None:
        # The solves go on from where they are; new priors would gain nothing beside a fringe.
        model = judged[0]
        bare, full = trials[0]
        final = _on_all_rows(job, model, len(folds))
    else:
        model = refitted(models[-1], models[-1].survey.sample)
        final = _on_all_rows(job, model, len(folds))
        bare, full = final.start(), final.extended() if share else ()
    if not (job.scan.is_whole and model.has_whole_sample):
        bare = replace(final, stage=final.stage + 1).solved(bare)
    states, is_kept = bare, bool(share) and _has_fringe(full)
    if is_kept:
        states = tuple(map(partial(blended, share), bare, final.solved(full)))
    if is_kept or (trials and _has_fringe(trials[0].full)):
        step = _step(
            "finer detail", states if is_kept else trials[0].full, validation, values, is_kept
        )
        history = (*history, step)
    return Completed(model, made_monotone(job, model, states), values, history)


class _FringeTrial(NamedTuple):
    bare: States
    full: States


def _fringe_trial(job: Job, model: CoreModel, stage: int) -> _FringeTrial:
    sizes = [own.fit.core.n_rows for own in model.regressions]
    refinement = Refinement(job, model, _rows_of(job, model, model.design.sample), sizes, stage)
    bare, full = refinement.start(), refinement.extended()
    return _FringeTrial(bare, refinement.solved(full) if _has_fringe(full) else bare)


def _fringe_share(
    job: Job, validation: Validation, models: list[CoreModel], trials: list[_FringeTrial]
) -> tuple[float, np.ndarray]:
    """And the held-out values that it gives."""

    def held_values(by_fold: Iterable[States]) -> np.ndarray:
        predicts = []
        for model, states in zip(models, by_fold, strict=True):
            sizes = [own.fit.core.n_rows for own in model.regressions]
            predicts.append(partial(values_at, made_monotone(job, model, states, sizes)))
        return validation.values([model.design for model in models], predicts)

    bare = held_values(trial.bare for trial in trials)
    if not any(_has_fringe(trial.full) for trial in trials):
        return 0.0, bare
    change = held_values(trial.full for trial in trials) - bare
    share = validation.posterior_factor(lambda t: bare + t * change, _FRINGE_PRIOR)
    return share, bare + share * change


def _has_fringe(states: States) -> bool:
    return any(state.has_fringe for state in states)


def learned_from_all_rows(
    job: Job, path: Path, validation: Validation, journal: Journal
) -> Completed:
    (fold,) = validation.folds
    (model,) = path.current.models
    model = refitted(model, fold.train, will_learn_more=True)
    final = _on_all_rows(job, model, stage=1)
    if job.scan.is_whole:
        rows = _rows_of(job, model, fold.train)
    else:
        rows = final.rows.without(_rows_of(job, model, fold.held))
    sizes = [size * (1 - fold.held.share) for size in final.sizes]
    refinement = Refinement(job, model, rows, sizes, stage=0)

    def held_values(states: States) -> np.ndarray:
        return validation.values([model.design], [partial(values_at, states)])

    start = refinement.start()
    learning = journal.learning() or Learning(start, start, path.history)
    while not all(state.is_last and state.is_solved for state in learning.states):
        if all(state.is_solved for state in learning.states):
            learning = learning._replace(states=refinement.learned(learning.states))
        else:
            states = refinement.solved(learning.states, is_final=False)
            values = held_values(states)
            is_kept = not validation.is_clearly_worse(values, held_values(learning.last_kept))
            name = f"all rows, round {states[0].n_rounds}"
            history = (*learning.history, _step(name, states, validation, values, is_kept))
            states = states if is_kept else tuple(own.as_last() for own in learning.last_kept)
            learning = Learning(states, states, history)
        journal.record_learning(learning)

    judged = made_monotone(job, model, learning.states)
    states = made_monotone(job, model, final.solved(learning.states))
    return Completed(model, states, held_values(judged), learning.history)


def _on_all_rows(job: Job, model: CoreModel, stage: int) -> Refinement:
    sample, encoder, nodes = model.design
    if job.scan.is_whole:
        rows = _rows_of(job, model, model.survey.sample)
    else:
        noise = min(own.fit.posterior.log_noise for own in model.regressions)
        # A model with fixed terms is expected to repeat closely, however the rows are split.
        is_rough = noise > _SINGLE_PRECISION_NOISE and job.limits.fixed is None
        repays = job.source.n_rows > job.plan.single_precision_rows or job.backend.is_slow_in_double
        precision = np.float32 if is_rough and repays else float
        rows = all_rows(job, encoder, nodes, job.scale, sample.weight_unit, precision)
    return Refinement(job, model, rows, effective_sizes(job, model), stage)


def _rows_of(job: Job, model: CoreModel, sample: Sample) -> RowBlocks:
    nodes = model.design_on(sample).nodes
    if model.family.is_quadratic and job.scan.is_whole:
        nodes = nodes.astype(model.regressions[0].fit.core.precision)
    targets, weights = map(model.backend.asarray, (sample.targets, model.weights_of(sample)))
    return RowBlocks.of_sample(nodes, targets, weights)


def _step(
    name: str,
    states: States,
    validation: Validation,
    values: np.ndarray | None,
    is_kept: bool = True,
) -> Step:
    return Step(
        name,
        n_terms=len({term for state in states for term in state.spectra}),
        n_coefficients=sum(len(state.vectors.columns) for state in states),
        gain=None,
        held_out_loss=validation.relative_loss(values),
        kept=is_kept,
    )
