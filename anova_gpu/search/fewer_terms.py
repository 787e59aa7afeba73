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

from anova_gpu.bayes.projection import Quadratic, best_terms, with_subsets
from anova_gpu.features.encoder import columns_of
from anova_gpu.search.core_model import CoreModel
from anova_gpu.search.moves import Regression
from anova_gpu.series.terms import Term


def limit_terms(model: CoreModel, budget: int) -> CoreModel:
    """Keep the best `max_terms`, give them the whole `budget`, and learn their priors anew."""
    constraints = model.context.constraints
    if constraints.max_terms is None or len(_listed_terms(model)) <= constraints.max_terms:
        return model
    constraints = replace(constraints, allowed=_best_terms(model, constraints.max_terms))
    order = constraints.highest_order(model.design.encoder.variables)
    model = model.each(lambda regression: regression.restrict(constraints)).place().settle()
    return model.each(lambda regression: regression.grow(budget, order)).place()


def _listed_terms(model: CoreModel) -> set[Term]:
    return with_subsets(
        columns_of(term, regression.variables)
        for regression in model.regressions
        for term in regression.fit.priors
    )


def _best_terms(model: CoreModel, most: int) -> frozenset[Term]:
    variables = model.design.encoder.variables
    required = (
        columns_of(term, variables) for term in model.context.constraints.required(variables)
    )
    quadratics = [_quadratic(regression) for regression in model.regressions]
    return frozenset(best_terms(quadratics, required, most))


def _quadratic(regression: Regression) -> Quadratic:
    fit, places = regression.fit, defaultdict(list)
    for term, term_places in fit.by_term(np.arange(len(fit.posterior.z))).items():
        places[columns_of(term, regression.variables)].append(term_places)
    return Quadratic(
        fit.core.backend.to_host(fit.posterior.factor).astype(float),
        fit.posterior.z * math.exp(-fit.posterior.log_noise / 2),
        {term: np.concatenate(parts) for term, parts in places.items()},
        beyond={},
    )
