"""The errors of a completed model on its own rows, by the leave-one-out formula."""

import numpy as np

from anova_gpu.bayes.design import Design
from anova_gpu.fit.completion import Completed
from anova_gpu.fit.fringe.growth import Growth
from anova_gpu.fit.fringe.refinement import effective_sizes
from anova_gpu.fit.job import FitJob
from anova_gpu.search.moves import Regression
from anova_gpu.validation.leave_one_out import UnseenErrors, inflate_residuals


def leave_rows_out(
    job: FitJob, completed: Completed, design: Design, values: np.ndarray
) -> UnseenErrors:
    """Predict each row without itself: each predictor moves as in its least-squares problem."""
    sample, _, nodes = design
    model = completed.model
    family, weights = (
        model.family.adapt_to_sample(sample.y, sample.weights)[0],
        model.weights_of(sample),
    )
    _, scores, information = family.at_targets(sample.targets, values, np)
    residuals, information = family.working_response(scores, information, np)
    without, sizes = values.copy(), effective_sizes(job, model)
    for k, (regression, state) in enumerate(zip(model.regressions, completed.states, strict=True)):
        fit, problem = regression.fit, regression.problem
        relative_information = information[k] / problem.mean_information
        working_weights = weights * relative_information
        leverage = fit.posterior.leverages(fit.core, nodes, working_weights, job.plan.leverage_rows)
        leverage /= 1 + np.mean(problem.group_ratio)
        is_new = ~np.isin(sample.numbers[: len(leverage)], model.design.sample.numbers)
        leverage /= 1 + leverage * is_new  # as it would be, had the core seen the row
        leverage *= fit.core.n_rows / sizes[k]
        squares = working_weights * residuals[k] ** 2
        n_informative = sizes[k] * _informative_share(relative_information, weights)
        other_df = _fringe_df(regression, state, n_informative) + _choices(regression)
        factors = inflate_residuals(
            leverage, sample, squares, sizes[k], other_df, relative_information
        )
        without[k] -= residuals[k] * (factors.errors - 1)
    without = without.clip(*job.predictor_bounds(lambda: values))
    shares = factors.noises / factors.errors
    return UnseenErrors(sample, without, np.ones(len(sample.y)), shares, factors.spare_rows)


def _informative_share(information: np.ndarray, weights: np.ndarray) -> float:
    """Estimate the share of the rows that tell, by Kish's formula; separated classes have few."""
    mean, mean_square = (np.average(information**power, weights=weights) for power in (1, 2))
    return float(mean**2 / mean_square)


def _fringe_df(regression: Regression, state: Growth, n_informative: float) -> float:
    """Count the fringe's degrees of freedom, allowing for its coefficients' competing for rows."""
    apart = max(state.effective_df - 1 - sum(regression.fit.effective_df.values()), 0)
    return apart * n_informative / (apart + n_informative)


def _choices(regression: Regression) -> float:
    """Count the terms that were chosen. Each costs about one more degree of freedom."""
    fit = regression.fit
    return sum(
        min(1, fit.effective_df[u]) for u, prior in fit.priors.items() if not prior.is_pooled
    )
