"""How few of a model's terms come close to its error."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.bayes.projection import ForwardSelection, Quadratic
from anova_gpu.boundary.arguments import column_indices
from anova_gpu.features.encoder import columns_of
from anova_gpu.model.fitted import Model
from anova_gpu.model.predictor import Predictor
from anova_gpu.series.terms import Term

_CLOSE = 0.02
_WEAK = 0.9  # of the error of the mean alone
_SEPARABLE = 0.5  # of the deviance explained; beyond it, the loss rises faster than its parabola


def few_terms_verdict(model: Model, parameters: Mapping[str, Any]) -> list[str]:
    """Say how few terms would do. Any advice must work with the estimator's other `parameters`."""
    names = model.encoder.names
    monotone = column_indices("monotone", parameters.get("monotone") or (), names)
    if (count := n_sufficient_terms(model, [(column,) for column in monotone])) is None:
        return []
    measure, total = "error" if model.adds_up else "deviance", len(model.shares)
    if count >= total:
        return [f"it takes all {total:,} terms to come within 2 % of this {measure}"]
    if model.classes is not None and (model.r_squared or 0) > _SEPARABLE:
        return [
            f"it takes {count:,} or more of the {total:,} terms to come within 2 % of this deviance"
        ]
    line = f"{count:,} of the {total:,} terms should come within 2 % of this {measure}"
    unexplained = (1 - (model.r_squared or 0)) ** (0.5 if model.adds_up else 1)
    if 1 > unexplained > _WEAK:  # then 2 % is much of what there is to gain
        line += f", though the mean alone is within {100 / unexplained - 100:.0f} %"
    if any(parameters.get(name) is not None for name in ("terms", "bandwidths")):
        return [line]  # those choose the terms themselves
    return [f"{line}; max_terms={count} fits such a model"]


def n_sufficient_terms(model: Model, required: Iterable[Term] = ()) -> int | None:
    """Count them; None if there is nothing to choose, or an older file does not give the error."""
    error = model.error_on_link
    if not error or model.is_faint or len(model.shares) < 2 or not any(model.shares.values()):
        return None
    precisions = [_precision(predictor, error) for predictor in model.predictors]
    quadratics = map(_quadratic, model.predictors, precisions, [error] * len(precisions))
    selection = ForwardSelection(list(quadratics), required)
    # A Gaussian error is the root of its loss.
    allowed = sum(precisions) * ((1 + _CLOSE) ** (2 if model.adds_up else 1) - 1)
    counts = itertools.chain([len(selection.chosen)], selection.steps(math.inf))
    enough = (count for count in counts if count and selection.excess() <= allowed)
    return next(enough, len(model.shares))


def _precision(predictor: Predictor, error: float) -> float:
    """Give the precision that all rows have for a shift of the predictor by `error`."""
    uncertainty = predictor.uncertainty
    return (float(uncertainty.lower_triangle[0]) ** 2 - 1) * (error / uncertainty.scale[0]) ** 2


def _quadratic(predictor: Predictor, precision: float, error: float) -> Quadratic:
    function, uncertainty = predictor.function, predictor.uncertainty
    coefficients = np.append(0, function.coefficients[1:])
    in_core = np.full(len(coefficients), -1)
    in_core[uncertainty.columns] = np.arange(len(uncertainty.columns))
    members = defaultdict[Term, list[np.ndarray]](list)
    for term in function.terms:
        span = function.terms.slice(term)
        members[columns_of(term, predictor.encoder.variables)].append(
            np.arange(span.start, span.stop)
        )

    places, beyond = {}, {}
    for columns, parts in members.items():
        slots = np.concatenate(parts)
        squares, is_inside = (coefficients[slots] / error) ** 2, in_core[slots] >= 0
        if is_inside.any():
            places[columns] = in_core[slots[is_inside]]
        share = squares[~is_inside].sum() / (squares.sum() or 1)
        beyond[columns] = share * precision * (predictor.spreads[columns] / error) ** 2
    mode = coefficients[uncertainty.columns] / uncertainty.scale
    return Quadratic(uncertainty.factor(CPU), mode, places, beyond)
