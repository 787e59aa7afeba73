"""The errors of a completed model on its own rows, by the leave-one-out formula."""

import numpy as np

from anova_gpu.bayes.design import Design
from anova_gpu.fit.fringe.completion import Completed
from anova_gpu.fit.fringe.growth import Growth
from anova_gpu.fit.fringe.refinement import effective_sizes
from anova_gpu.fit.job import FitJob
from anova_gpu.search.moves import Regression
from anova_gpu.validation.leave_one_out import UnseenErrors, inflation


def left_out(job: FitJob, completed: Completed, design: Design, values: np.ndarray) -> UnseenErrors:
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
    return UnseenErrors(sample, without, np.ones(len(sample.y)), shares, factors.spare_rows)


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
