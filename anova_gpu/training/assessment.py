"""The errors of a completed model on unseen rows, and the quality that follows from them.

Held-out rows give those honestly, but they are few. The others give them by the leave-one-out
formula, which flatters a model whose terms were chosen on them, and so needs to be borne out.
"""

from dataclasses import replace

import numpy as np

from anova_gpu.families.family import Family
from anova_gpu.selection.moves import Regression
from anova_gpu.selection.problem import Design
from anova_gpu.training.completion import Completed
from anova_gpu.training.growth import Growth
from anova_gpu.training.held_out import HeldOut
from anova_gpu.training.job import Job, Quality
from anova_gpu.training.refinement import effective_sizes
from anova_gpu.training.validation import Validation, inflation

# Rare events leave nearly all of the deviance unexplained, however clear their causes. So other
# losses are judged by their gain in log-likelihood.
_LITTLE_GAIN = 5
_DOUBTED_SHARE = 0.5  # of the degrees of freedom for each row: the formula's expected bias
_PRIOR_ROWS = 20  # held-out ones, that the formula is worth
_NO_WEIGHT = 1e-9  # keeps averages over any set of rows defined


def left_out(job: Job, completed: Completed, design: Design, values: np.ndarray) -> Validation:
    """By the formula: leaving a row out moves each predictor as in its least-squares problem."""
    sample, _, nodes = design
    model = completed.model
    family, weights = model.family.within(sample.y, sample.weights)[0], model.weights_of(sample)
    _, scores, information = family.at_targets(sample.targets, values, np)
    residuals, information = family.working_response(scores, information, np)
    without, sizes = values.copy(), effective_sizes(job, model)
    for k, (regression, state) in enumerate(zip(model.regressions, completed.states, strict=True)):
        fit, problem = regression.fit, regression.problem
        own_information = information[k] / problem.mean_information
        own_weights = weights * own_information
        leverage = fit.posterior.leverages(fit.core, nodes, own_weights, job.plan.leverage_rows)
        leverage /= 1 + problem.group_ratio
        is_new = ~np.isin(sample.numbers[: len(leverage)], model.design.sample.numbers)
        leverage /= 1 + leverage * is_new  # as it would be, had the core seen the row
        leverage *= fit.core.n_rows / sizes[k]
        squares = own_weights * residuals[k] ** 2
        n_informative = sizes[k] * _informative_share(own_information, weights)
        other_df = _fringe_df(regression, state, n_informative) + _choices(regression)
        factors = inflation(leverage, sample, squares, sizes[k], other_df, own_information)
        without[k] -= residuals[k] * (factors.errors - 1)
    without = without.clip(*job.predictor_bounds(lambda: values))
    shares = factors.noises / factors.errors
    return Validation(sample, without, np.ones(len(sample.y)), shares, factors.spare_rows)


def held_out_alone(formula: Validation, held_out: HeldOut, held_values: np.ndarray) -> Validation:
    """For groups and times, where leaving one row out would leave its like in."""
    assert held_out.clusters is not None
    values, clusters = formula.values.copy(), np.full(len(formula.sample.y), -1)
    values[:, held_out.numbers], clusters[held_out.numbers] = held_values, held_out.clusters
    weights = formula.sample.weights * np.where(clusters >= 0, 1, _NO_WEIGHT)
    sample = replace(formula.sample, weights=weights, groups=clusters)
    return formula._replace(sample=sample, values=values, spare_rows=float(clusters.max()))


def scaled_to_folds(
    formula: Validation, held_out: HeldOut, held_values: np.ndarray, fitted: np.ndarray
) -> Validation:
    """For a table that was searched whole, by the losses of the same rows in both ways."""
    held_loss = held_out.mean_loss(held_values) * _more_rows_factor(held_out, held_values, fitted)
    ratio = (held_loss + 1e-300) / (
        held_out.mean_loss(formula.values[:, held_out.numbers]) + 1e-300
    )
    n_held = held_out.weights.sum()
    return formula._replace(optimism=formula.optimism * ratio ** (n_held / (n_held + _PRIOR_ROWS)))


def beside_held_out(
    formula: Validation,
    held_out: HeldOut,
    held_values: np.ndarray,
    fitted: np.ndarray,
    df_per_row: float,
) -> Validation:
    """Held-out rows keep their own errors, and the others count as far as those bear them out."""
    sample = formula.sample
    family = held_out.job.task.family
    numbers = held_out.numbers
    # A row that stands for many observations was only thinned, and the formula suits it.
    is_single = np.round(sample.repeats) < 2
    is_held = np.isin(sample.numbers, numbers) & is_single
    if is_held.sum() < _PRIOR_ROWS or not (is_single & ~is_held).any():
        return formula
    values = formula.values.copy()
    values[:, numbers[is_held[numbers]]] = held_values[:, is_held[numbers]]
    optimism = np.where(is_held, _more_rows_factor(held_out, held_values, fitted), 1)

    losses = family.deviances(sample.y, sample.with_offsets(values)) * optimism
    weights = family.within(sample.y, sample.weights)[1]
    trust = _formula_weight(losses[is_single], weights[is_single], is_held[is_single], df_per_row)
    says = np.where(is_held, 1, max(trust, _NO_WEIGHT))
    says[~is_single] = np.average(says[is_single], weights=sample.weights[is_single])
    weighted = replace(sample, weights=sample.weights * says)
    return formula._replace(sample=weighted, values=values, optimism=optimism)


def _formula_weight(
    losses: np.ndarray, weights: np.ndarray, is_held: np.ndarray, df_per_row: float
) -> float:
    """For the rows that the search has seen: 1 / (1 + n b^2 / v), which minimises the squared
    error of the mean loss if their n losses have the variance v and the bias b."""
    n_held, n_seen = weights[is_held].sum(), weights[~is_held].sum()
    held, seen = (np.average(losses[own], weights=weights[own]) for own in (is_held, ~is_held))
    variance = np.average((losses[is_held] - held) ** 2, weights=weights[is_held]) + 1e-300
    shown = max((held - seen) ** 2 - variance * (1 / n_held + 1 / n_seen), 0)
    expected = (_DOUBTED_SHARE * df_per_row * held) ** 2
    return float(1 / (1 + n_seen * (shown + expected) / variance))


def _more_rows_factor(held_out: HeldOut, held_values: np.ndarray, fitted: np.ndarray) -> float:
    """On the held-out loss, once those rows are fitted too. Half of its excess over the training
    loss is the model's variance, which falls as 1 / rows."""
    share = held_out.folds[0].held.share
    training_loss = held_out.mean_loss(fitted[:, held_out.numbers])
    return float(
        1 - share * max(1 - training_loss / (held_out.mean_loss(held_values) + 1e-300), 0) / 2
    )


def quality_of(
    family: Family, validation: Validation, weights: np.ndarray, dispersion: float
) -> Quality:
    """The share of the deviance explained. The constant's deviance is taken with the `weights`."""
    y, values = validation.sample.y, validation.sample.with_offsets(validation.values)
    constant = validation.sample.with_offsets(np.zeros_like(values))
    n_rows = validation.sample.total_size
    ours = np.average(
        family.deviances(y, values) * validation.optimism,
        weights=family.within(y, validation.sample.weights)[1],
    )
    plain = np.average(family.deviances(y, constant), weights=family.within(y, weights)[1])
    if np.ptp(y) == 0 or plain <= 0:
        return Quality(np.nan, False)
    if family.is_quadratic:  # the mean has to be learned too
        return Quality.of_squares(float(1 - ours / plain * (max(n_rows - 1, 1) / n_rows) ** 2))
    plain += family.n_predictors * dispersion / (2 * n_rows)
    return Quality(
        float(1 - ours / plain), bool((plain - ours) * n_rows < _LITTLE_GAIN * dispersion)
    )


def _informative_share(information: np.ndarray, weights: np.ndarray) -> float:
    """Of the rows, by Kish's formula. Among well separated classes it is small."""
    mean, mean_square = (np.average(information**power, weights=weights) for power in (1, 2))
    return float(mean**2 / mean_square)


def _fringe_df(regression: Regression, state: Growth, n_informative: float) -> float:
    """Its coefficients' degrees of freedom were counted one by one; but they compete for rows."""
    apart = max(state.effective_df - 1 - sum(regression.fit.effective_df.values()), 0)
    return apart * n_informative / (apart + n_informative)


def _choices(regression: Regression) -> float:
    """Choosing a term and its prior costs about one more degree of freedom."""
    fit = regression.fit
    return sum(min(1, fit.effective_df[u]) for u, own in fit.priors.items() if not own.is_pooled)
