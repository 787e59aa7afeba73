"""The rows on which each core grows: those of the sample, or all, with or without held-out ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anova_gpu.bayes.posterior import definite_posterior
from anova_gpu.bayes.random_intercepts import Intercepts
from anova_gpu.bayes.row_blocks import GroupedPasses, RowBlocks
from anova_gpu.features.sample import Sample
from anova_gpu.fit.fringe.all_rows import read_all_rows
from anova_gpu.fit.fringe.refinement import Refinement, effective_sizes
from anova_gpu.fit.job import FitJob
from anova_gpu.search.core_model import CoreModel
from anova_gpu.search.moves import Regression
from anova_gpu.validation.splitting import Fold

# With more noise than this, float32 passes, which are twice as fast, lose nothing that matters.
_SINGLE_PRECISION_NOISE = 2 * math.log(3e-3)


def place_on_rows(
    job: FitJob, models: Sequence[CoreModel], folds: Sequence[Fold]
) -> tuple[list[Refinement], Refinement]:
    """Place each fold's model and any whole one; and the last of them once more, on all rows.

    Rows beyond the sample go to the first fold and to the whole model. Further folds only help to
    judge, and are not worth their own passes.
    """
    if job.scan.is_whole:
        placed = [_on_sample(job, m, m.design.sample, stage) for stage, m in enumerate(models)]
        return placed, _on_sample(job, models[-1], models[-1].survey.sample, len(models))
    final = _on_all_rows(job, models[-1], len(models))
    placed = [_on_sample(job, m, m.design.sample, k) for k, m in enumerate(models[1:-1], 1)]
    if folds:
        first = final if len(models) == 1 else _on_all_rows(job, models[0], 0, beside=final)
        placed.insert(0, _without_held_rows(first, folds[0]))
    if len(models) > len(folds):
        placed.append(replace(final, stage=len(folds)))
    return placed, final


def rows_for_totals(final: Refinement) -> RowBlocks:
    """Give all rows with the weights by which the user would add them up."""
    job, model, sample = final.job, final.model, final.model.survey.sample
    if (chunks := job.target.rows_for_totals) is not None:
        job = replace(job, source=job.source._replace(chunks=chunks))
        return read_all_rows(job, model.design.encoder, model.design.nodes, job.scale, 1.0)
    if model.tempering and job.scan.is_whole:  # beyond the sample, it is the loss that tempers
        return _rows_of(job, model, sample, sample.weights)
    return final.rows


def _on_sample(job: FitJob, model: CoreModel, sample: Sample, stage: int) -> Refinement:
    rows = _rows_of(job, model, sample, model.weights_of(sample))
    groups = _passes(model, rows, sample.membership.n_groups) if sample.membership else None
    sizes = [float(sample.weights.sum())] * len(model.regressions)
    copies = sample.copies if job.scan.is_whole else 1.0
    return Refinement(job, model, rows, sizes, stage, model.family, copies, groups)


def _on_all_rows(
    job: FitJob, model: CoreModel, stage: int, beside: Refinement | None = None
) -> Refinement:
    """Read all rows, unless they lie `beside` another model that has the same maps."""
    sample, encoder, nodes = model.design
    if beside and beside.model.design.encoder == encoder:
        rows = beside.rows
    else:
        noise = min(regression.fit.posterior.log_noise for regression in model.regressions)
        # A model with fixed terms is expected to repeat closely, however the rows are split.
        is_rough = noise > _SINGLE_PRECISION_NOISE and job.constraints.fixed is None
        repays = job.source.n_rows > job.plan.single_precision_rows or job.backend.is_slow_in_double
        precision = np.float32 if is_rough and repays else float
        rows = read_all_rows(
            job, encoder, nodes, job.scale, sample.weight_unit, precision, sample.grouping
        )
    groups = sample.grouping and _passes(model, rows, sample.grouping.n_groups)
    sizes, family = effective_sizes(job, model), model.tempering or model.family
    model = model.each(_with_whole_groups) if groups else model
    return Refinement(job, model, rows, sizes, stage, family, sample.copies, groups)


def _with_whole_groups(regression: Regression) -> Regression:
    """Give a core the curvature that all rows of its groups have. Its mode stays.

    Further rows of a group tell more of what varies within it, but little of what does not.
    """
    problem, fit = regression.problem, regression.fit
    sample = problem.design.sample
    assert sample.membership is not None
    here, everywhere = sample.membership.sums(np.array([sample.weights, sample.stakes]))
    gain = everywhere.sum() / here.sum()
    ratios = problem.group_ratio * everywhere / (gain * here)
    weights, n_rows = problem.weights * gain, problem.n_rows * gain
    problem = replace(problem, weights=weights, n_rows=n_rows, group_ratio=ratios)
    core = problem.core(fit.priors, np.float64)
    posterior = definite_posterior(core, fit.posterior.scale, fit.posterior.log_noise)
    posterior = posterior._replace(z=fit.coefficients / posterior.scale)
    fit = replace(fit, core=core, posterior=posterior)
    return replace(regression, problem=problem, fit=fit)


def _without_held_rows(placed: Refinement, fold: Fold) -> Refinement:
    """Leave out whole groups by their numbers, and single rows by cancelling their weights."""
    job, model, rows = placed.job, placed.model, placed.rows
    whole = model.survey.sample
    share = whole.share - fold.train.share
    placed = replace(placed, sizes=[size * (1 - share) for size in placed.sizes], stage=0)
    if whole.grouping is None or whole.groups is None or fold.train.groups is None:
        return replace(placed, rows=rows.without(_rows_of(job, model, fold.held, fold.held.stakes)))
    are_counted = np.ones(whole.grouping.n_groups, bool)
    are_counted[np.setdiff1d(whole.groups, fold.train.groups)] = False
    return replace(placed, groups=_passes(model, rows, len(are_counted), are_counted))


def _passes(
    model: CoreModel, rows: RowBlocks, n_groups: int, are_counted: np.ndarray | None = None
) -> GroupedPasses:
    start = Intercepts.unknown(model.group_variance, len(model.regressions), n_groups)
    return GroupedPasses(rows, start, are_counted)


def _rows_of(job: FitJob, model: CoreModel, sample: Sample, weights: np.ndarray) -> RowBlocks:
    nodes = model.design_on(sample).nodes
    if model.family.is_quadratic and job.scan.is_whole and sample.groups is None:
        nodes = nodes.astype(model.regressions[0].fit.core.wave_precision)
    targets, weights = map(model.backend.asarray, (sample.targets, weights))
    return RowBlocks.of_sample(nodes, targets, weights, sample.membership)
