"""The best model with at most `max_terms`, counted as sets of columns with all their subsets.

The search first runs as usual. Forward selection on the fitted model then picks terms one by one.
A pair needs a place for each of its main effects too, and is judged by its gain for all the places
that it takes. The chosen terms get the whole budget, and their priors are learned anew. Each fold
chooses its own, so the stated quality stays honest.
"""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from anova_gpu.bayes.projection import ForwardSelection, Quadratic, with_subsets
from anova_gpu.features.encoder import columns_of
from anova_gpu.search.core_model import CoreModel
from anova_gpu.search.moves import Regression
from anova_gpu.series.terms import Term


def with_few_terms(model: CoreModel, budget: int) -> CoreModel:
    """They get the whole `budget`, and their priors are learned anew."""
    constraints = model.context.constraints
    if constraints.max_terms is None or len(_listed_terms(model)) <= constraints.max_terms:
        return model
    constraints = replace(constraints, allowed=_best_terms(model, constraints.max_terms))
    order = constraints.highest_order(model.design.encoder.variables)
    model = model.each(lambda own: own.within(constraints)).placed().settled()
    return model.each(lambda own: own.grown(budget, order)).placed()


def _listed_terms(model: CoreModel) -> set[Term]:
    return with_subsets(
        columns_of(term, own.variables) for own in model.regressions for term in own.fit.priors
    )


def _best_terms(model: CoreModel, most: int) -> frozenset[Term]:
    variables = model.design.encoder.variables
    required = (
        columns_of(term, variables) for term in model.context.constraints.required(variables)
    )
    selection = ForwardSelection([_quadratic(own) for own in model.regressions], required)
    for _ in selection.steps(most):
        pass
    return frozenset(selection.chosen)


def _quadratic(regression: Regression) -> Quadratic:
    fit, places = regression.fit, defaultdict(list)
    for term, own in fit.by_term(np.arange(len(fit.posterior.z))).items():
        places[columns_of(term, regression.variables)].append(own)
    return Quadratic(
        fit.core.backend.to_host(fit.posterior.factor).astype(float),
        fit.posterior.z * math.exp(-fit.posterior.log_noise / 2),
        {term: np.concatenate(own) for term, own in places.items()},
        beyond={},
    )
