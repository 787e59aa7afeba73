"""From the chosen cores to the model of all rows.

Rounds follow that add a *fringe* of finer detail and fainter terms. If the search has seen all but
the held-out rows, there is one round, which extends the decay of the core. Otherwise each learns
from a pass over the rows. The models of all folds take the rounds together, and the held-out rows
judge each. Then those rows join in.
"""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.bayes.row_blocks import RowBlocks
from anova_gpu.features.sample import Sample
from anova_gpu.fit.fringe.all_rows import read_all_rows
from anova_gpu.fit.fringe.growth import States, values_at
from anova_gpu.fit.fringe.refinement import Refinement, effective_sizes
from anova_gpu.fit.job import FitJob
from anova_gpu.fit.journal import Journal, Learning
from anova_gpu.fit.monotone import make_monotone
from anova_gpu.fit.search_path import Path, PreparedFit
from anova_gpu.search.core_model import CoreModel
from anova_gpu.search.rounds import refit_on
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.history import History, Step

# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)

_log = logging.getLogger("anova_gpu")


class Completed(NamedTuple):
    """A model of all rows, with what the held-out rows said of it."""

    model: CoreModel
    states: States  # solved on all rows
    held_values: np.ndarray | None  # of the like models that lacked those rows
    history: History


def complete_model(prepared: PreparedFit, path: Path) -> Completed:
    """Add a fringe to the end of the path, and solve for the whole model on all rows."""
    job, survey, validation = prepared
    folds, searched = validation.folds, path.current.models
    # A fringe's priors take the rows to be independent.
    has_fringe = bool(folds) and validation.clusters is None and job.plan.fringe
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
    pairs = zip(searched, folds, strict=False)
    models = [refit_on(model, fold.train, will_learn_more=has_fringe) for model, fold in pairs]
    has_whole_model = validation.searches_whole or not has_fringe
    if has_whole_model:
        models.append(refit_on(searched[-1], survey.sample))
    final = _on_all_rows(job, models[-1], stage=len(models))
    if has_fringe and not job.scan.is_whole:
        refinements = [_without_rows(final, folds[0].held)]
    else:
        refinements = [_on_searched_rows(job, model, stage) for stage, model in enumerate(models)]

    start = tuple(refinement.start() for refinement in refinements)
    learning = Learning(start, start, path.history)
    if has_fringe:
        learning = _take_rounds(grow, refinements, validation, learning, Journal(job.checkpoint))
    states = learning.states[-1]
    if not (has_whole_model and job.scan.is_whole and all(state.is_solved for state in states)):
        states = final.solve(states)

    judged = [
        make_monotone(job, refinement.model, of_fold, refinement.sizes)
        for refinement, of_fold in zip(refinements[: len(folds)], learning.states, strict=False)
    ]
    held_values = _held_values(validation, refinements, judged) if folds else None
    states = make_monotone(job, final.model, states, final.sizes)
    return Completed(final.model, states, held_values, learning.history)


def _take_rounds(
    grow: Callable[[Refinement, States], States],
    refinements: Sequence[Refinement],
    validation: Validation,
    start: Learning,
    journal: Journal,
) -> Learning:
    """Grow and solve in turns, until a round is the last or is clearly worse."""
    learning = journal.learning() or start
    while not all(state.is_last and state.is_solved for state in learning.states[0]):
        if all(state.is_solved for state in learning.states[0]):
            learning = learning._replace(states=tuple(map(grow, refinements, learning.states)))
        else:
            learning = _solve_and_judge(refinements, validation, learning)
        journal.record_learning(learning)
    return learning


def _solve_and_judge(
    refinements: Sequence[Refinement], validation: Validation, learning: Learning
) -> Learning:
    number = max(state.n_rounds for state in learning.states[-1])
    is_guess = number == 0  # then no later round will go on with its solve
    solve = partial(Refinement.solve, is_final=is_guess)
    n_folds = len(validation.folds)  # any further model is only solved at the end
    states = (*map(solve, refinements[:n_folds], learning.states), *learning.states[n_folds:])
    values = _held_values(validation, refinements, states)
    rival = _held_values(validation, refinements, learning.last_kept)
    step = Step(
        "finer detail" if is_guess else f"all rows, round {number}",
        n_terms=len({term for state in states[-1] for term in state.spectra}),
        n_coefficients=sum(len(state.vectors.columns) for state in states[-1]),
        gain=None,
        held_out_loss=validation.relative_loss(values),
        kept=not validation.is_worse(values, rival, clearly=not is_guess),
    )
    if not step.kept:
        states = tuple(
            tuple(state.as_last() for state in of_fold) for of_fold in learning.last_kept
        )
    return Learning(states, states, (*learning.history, step))


def _held_values(
    validation: Validation, refinements: Sequence[Refinement], states: Sequence[States]
) -> np.ndarray:
    designs = [refinement.model.design for refinement in refinements]
    return validation.values(designs, [partial(values_at, of_fold) for of_fold in states])


def _on_searched_rows(job: FitJob, model: CoreModel, stage: int) -> Refinement:
    sizes = [regression.fit.core.n_rows for regression in model.regressions]
    return Refinement(job, model, _rows_of(job, model, model.design.sample), sizes, stage)


def _on_all_rows(job: FitJob, model: CoreModel, stage: int) -> Refinement:
    sample, encoder, nodes = model.design
    if job.scan.is_whole:
        rows = _rows_of(job, model, model.survey.sample)
    else:
        noise = min(regression.fit.posterior.log_noise for regression in model.regressions)
        # A model with fixed terms is expected to repeat closely, however the rows are split.
        is_rough = noise > _SINGLE_PRECISION_NOISE and job.constraints.fixed is None
        repays = job.source.n_rows > job.plan.single_precision_rows or job.backend.is_slow_in_double
        precision = np.float32 if is_rough and repays else float
        rows = read_all_rows(job, encoder, nodes, job.scale, sample.weight_unit, precision)
    return Refinement(job, model, rows, effective_sizes(job, model), stage)


def _without_rows(final: Refinement, held: Sample) -> Refinement:
    rows = final.rows.without(_rows_of(final.job, final.model, held))
    sizes = [size * (1 - held.share) for size in final.sizes]
    return Refinement(final.job, final.model, rows, sizes, stage=0)


def _rows_of(job: FitJob, model: CoreModel, sample: Sample) -> RowBlocks:
    nodes = model.design_on(sample).nodes
    if model.family.is_quadratic and job.scan.is_whole:
        nodes = nodes.astype(model.regressions[0].fit.core.precision)
    targets, weights = map(model.backend.asarray, (sample.targets, model.weights_of(sample)))
    return RowBlocks.of_sample(nodes, targets, weights)
