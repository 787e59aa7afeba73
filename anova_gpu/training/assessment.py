"""The errors of a completed model on unseen rows, and the quality that follows from them."""

from dataclasses import replace

import numpy as np

from anova_gpu.losses.families import Loss
from anova_gpu.selection.moves import Regression
from anova_gpu.selection.problem import Design
from anova_gpu.training.bounds import predictor_bounds
from anova_gpu.training.completion import Completed
from anova_gpu.training.held_out import HeldOut
from anova_gpu.training.job import Job, Quality
from anova_gpu.training.refinement import effective_sizes
from anova_gpu.training.validation import (
    Validation,
    formula_weight,
    inflation,
    leverages,
    more_rows_factor,
    paired_optimism,
)

# Rare events leave nearly all of the deviance unexplained, however clear their causes. So other
# losses are judged by their gain in log-likelihood.
_LITTLE_GAIN = 5
_NO_WEIGHT = 1e-9  # keeps averages over any set of rows defined


def left_out(job: Job, completed: Completed, design: Design, values: np.ndarray) -> Validation:
    """By the formula: leaving a row out moves each predictor as in its least-squares problem."""
    (sample, _, nodes), model = design, completed.model
    loss, weights = model.loss.within(sample.y, sample.weights)[0], model.weights_of(sample)
    _, scores, information = loss.derivatives(sample.y, values, np)
    residuals, information = loss.working_response(scores, information, np)
    without, sizes = values.copy(), effective_sizes(job, model)
    for k, (regression, state) in enumerate(zip(model.regressions, completed.states, strict=True)):
        fit, problem = regression.fit, regression.problem
        own_weights = weights * information[k] / problem.mean_information
        leverage = leverages(fit.core, fit.posterior, nodes, own_weights)
        leverage /= 1 + problem.group_ratio
        is_new = ~np.isin(sample.numbers[: len(leverage)], model.design.sample.numbers)
        leverage /= 1 + leverage * is_new  # as it would be, had the core seen the row
        leverage *= fit.core.n_rows / sizes[k]
        in_fringe = max(state.effective_df - 1 - sum(fit.effective_df.values()), 0)
        squares = own_weights * residuals[k] ** 2
        factors = inflation(leverage, sample, squares, sizes[k], in_fringe + _choices(regression))
        without[k] -= residuals[k] * (factors.errors - 1)
    without = without.clip(*predictor_bounds(job, values))
    shares = factors.noises / factors.errors
    return Validation(sample, without, np.ones(len(sample.y)), shares, factors.spare_rows)


def with_held_out(
    formula: Validation,
    held_out: HeldOut,
    held_values: np.ndarray,
    fitted: np.ndarray,
    df_per_row: float | None,
) -> Validation:
    """`df_per_row` is None if the search has seen the held-out rows too."""
    sample, loss, numbers = formula.sample, held_out.job.task.loss, held_out.numbers
    values, is_held = formula.values.copy(), np.isin(sample.numbers, numbers)
    if held_out.clusters is not None:  # leaving one row out would leave its like in
        values[:, numbers] = held_values
        weights = sample.weights * np.where(is_held, 1, _NO_WEIGHT)
        n_clusters = float(held_out.clusters.max())
        return formula._replace(
            sample=replace(sample, weights=weights), values=values, spare_rows=n_clusters
        )

    held_loss = held_out.mean_loss(held_values)
    held_share = held_out.folds[0].held.weights.sum() / (
        held_out.job.scan.total_weight * sample.weight_unit
    )
    factor = more_rows_factor(held_loss, held_out.mean_loss(fitted[:, numbers]), held_share)
    if df_per_row is None:
        formula_loss = held_out.mean_loss(values[:, numbers])
        ratio = paired_optimism(factor * held_loss, formula_loss, held_out.weights.sum())
        return formula._replace(optimism=formula.optimism * ratio)

    # A row that stands for many observations was only thinned, and the formula suits it.
    is_single = np.round(sample.repeats) < 2
    is_held &= is_single
    if is_held.sum() < 2 or not (is_single & ~is_held).any():
        return formula
    values[:, numbers[is_held[numbers]]] = held_values[:, is_held[numbers]]
    optimism = np.where(is_held, factor, 1)
    losses, standing = (
        loss.deviances(sample.y, values) * optimism,
        loss.within(sample.y, sample.weights)[1],
    )
    trust = formula_weight(losses[is_single], standing[is_single], is_held[is_single], df_per_row)
    says = np.where(is_held, 1, max(trust, _NO_WEIGHT))
    says[~is_single] = np.average(says[is_single], weights=sample.weights[is_single])
    return formula._replace(
        sample=replace(sample, weights=sample.weights * says), values=values, optimism=optimism
    )


def quality_of(
    loss: Loss, validation: Validation, weights: np.ndarray, n_rows: float, dispersion: float
) -> Quality:
    """The share of the deviance explained. The constant's deviance is taken with the `weights`."""
    y, values = validation.sample.y, validation.values
    ours = np.average(
        loss.deviances(y, values) * validation.optimism,
        weights=loss.within(y, validation.sample.weights)[1],
    )
    plain = np.average(loss.deviances(y, np.zeros_like(values)), weights=loss.within(y, weights)[1])
    if np.ptp(y) == 0 or plain <= 0:
        return Quality(np.nan, False)
    if loss.is_quadratic:  # the mean has to be learned too
        return Quality.of_squares(float(1 - ours / plain * (max(n_rows - 1, 1) / n_rows) ** 2))
    plain += loss.n_predictors * dispersion / (2 * n_rows)
    return Quality(
        float(1 - ours / plain), bool((plain - ours) * n_rows < _LITTLE_GAIN * dispersion)
    )


def _choices(regression: Regression) -> float:
    """Choosing a term and its prior costs about one more degree of freedom."""
    fit = regression.fit
    return sum(min(1, fit.effective_df[u]) for u, own in fit.priors.items() if not own.is_pooled)
