"""From the chosen cores to the model of all rows, by one of two ways.

If the search has seen all but the held-out rows, the decay of its coefficients is extended to a
*fringe* of fainter ones. Otherwise rounds follow that learn from passes over the rows. Either is
judged on the held-out rows, before those join in.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.features.sample import Sample
from anova_gpu.selection.core_model import CoreModel
from anova_gpu.selection.rounds import refitted
from anova_gpu.training.all_rows import AllRows
from anova_gpu.training.growth import States, values_at
from anova_gpu.training.held_out import HeldOut
from anova_gpu.training.history import History, Step
from anova_gpu.training.job import Job
from anova_gpu.training.monotone import made_monotone
from anova_gpu.training.path import Path, is_clearly_worse, relative_loss
from anova_gpu.training.refinement import Refinement, effective_sizes
from anova_gpu.training.resuming import Journal, Learning

# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)
_SINGLE_PRECISION_ROWS = 2_000_000
_FRINGE_FACTORS = (0.0, 2.0)  # on its variances


class Completed(NamedTuple):
    model: CoreModel
    states: States  # solved on all rows
    held_values: np.ndarray | None  # of the like models that lacked those rows
    history: History


def extended(job: Job, path: Path, held_out: HeldOut) -> Completed:
    """A faint coefficient is proportional to its prior variance, so one solve shows the held-out
    rows what any multiple of the fringe's variances would give."""
    job.progress.stage("judging finer detail")
    models, folds = path.current.models, held_out.folds
    judged = [refitted(model, fold.train) for model, fold in zip(models, folds, strict=False)]
    trials = [_fringe_trial(job, model, stage) for stage, model in enumerate(judged)]
    factor, values = 0.0, None
    if folds:
        bare = held_out.values(judged, [partial(values_at, trial.bare) for trial in trials])
        full = held_out.values(judged, [partial(values_at, trial.full) for trial in trials])
        # A classifier's fringe has terms that the evidence has not proposed, so it must be clear.
        default, clear = (0, job.rules.clear_score) if job.task.classes else (1, 1)
        factor = held_out.best_factor(
            lambda t: bare + t * (full - bare), _FRINGE_FACTORS, default, clear
        )
        values = bare + factor * (full - bare)

    if (
        len(models) == len(folds) and held_out.clusters is None
    ):  # the held-out rows are like the rest
        model, (trial,) = judged[0], trials
        final = _on_all_rows(job, model, len(folds))
    else:
        model = refitted(models[-1], models[-1].survey.sample)
        final = _on_all_rows(job, model, len(folds))
        trial = _FringeTrial(final.start(), final.extended() if factor else final.start())
    states = tuple(full.with_fringe_scaled(factor, bare) for bare, full in zip(*trial, strict=True))
    has_fringe = any(state.has_fringe for state in states)
    if has_fringe or not (job.scan.is_whole and model.design.sample is model.survey.sample):
        states = final.solved(states)
    history = path.history
    if any(state.has_fringe for trial in trials for state in trial.full):
        tried = states if has_fringe else trials[0].full
        step = _step("finer detail", tried, held_out, values if has_fringe else full, has_fringe)
        history = (*history, step)
    return Completed(model, made_monotone(job, model, states), values, history)


class _FringeTrial(NamedTuple):
    bare: States
    full: States


def _fringe_trial(job: Job, model: CoreModel, stage: int) -> _FringeTrial:
    sizes = [own.fit.core.n_rows for own in model.regressions]
    refinement = Refinement(job, model, _rows_of(job, model, model.design.sample), sizes, stage)
    bare, full = made_monotone(job, model, refinement.start(), sizes), refinement.extended()
    if not any(state.has_fringe for state in full):
        return _FringeTrial(bare, bare)
    return _FringeTrial(bare, made_monotone(job, model, refinement.solved(full), sizes))


def learned_from_all_rows(job: Job, path: Path, held_out: HeldOut, journal: Journal) -> Completed:
    (fold,), (model,) = held_out.folds, path.current.models
    model = refitted(model, fold.train, will_learn_more=True)
    final = _on_all_rows(job, model, stage=1)
    if job.scan.is_whole:
        rows = _rows_of(job, model, fold.train)
    else:
        rows = final.rows.without(_rows_of(job, model, fold.held))
    held_share = fold.held.weights.sum() / (job.scan.total_weight * fold.held.weight_unit)
    refinement = Refinement(job, model, rows, [n * (1 - held_share) for n in final.sizes], stage=0)

    def held_values(states: States) -> np.ndarray:
        return held_out.values([model], [partial(values_at, states)])

    start = refinement.start()
    learning = journal.learning() or Learning(start, start, path.history)
    while not all(state.is_last and state.is_solved for state in learning.states):
        if all(state.is_solved for state in learning.states):
            learning = learning._replace(states=refinement.learned(learning.states))
        else:
            states = refinement.solved(learning.states, is_final=False)
            values = held_values(states)
            is_kept = not is_clearly_worse(job, held_out, values, held_values(learning.last_kept))
            name = f"all rows, round {states[0].n_rounds}"
            history = (*learning.history, _step(name, states, held_out, values, is_kept))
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
        repays = job.source.n_rows > _SINGLE_PRECISION_ROWS or job.backend.is_slow_in_double
        precision = np.float32 if is_rough and repays else float
        rows = AllRows.of_source(job, encoder, nodes, job.scale, sample.weight_unit, precision)
    return Refinement(job, model, rows, effective_sizes(job, model), stage)


def _rows_of(job: Job, model: CoreModel, sample: Sample) -> AllRows:
    nodes = model.design_on(sample).nodes
    if model.loss.is_quadratic and job.scan.is_whole:
        nodes = nodes.astype(model.regressions[0].fit.core.precision)
    y, weights = map(job.backend.asarray, (sample.y, model.weights_of(sample)))
    return AllRows.of_sample(nodes, y, weights)


def _step(
    name: str, states: States, held_out: HeldOut, values: np.ndarray | None, is_kept: bool = True
) -> Step:
    return Step(
        name,
        n_terms=len({term for state in states for term in state.spectra}),
        n_coefficients=sum(len(state.vectors.columns) for state in states),
        gain=None,
        held_out_loss=relative_loss(held_out, values),
        kept=is_kept,
    )
