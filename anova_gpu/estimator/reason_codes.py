"""The Shapley values of a model's columns against reference rows.

They are those of the terms, centred on the reference rows, less their means over those rows. So a
column in which a row equals all of them gets nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, move
from anova_gpu.model.fitted import Model
from anova_gpu.model.importances import centre_on
from anova_gpu.model.quantities import evaluate, evaluate_codes
from anova_gpu.model.sampling import sample_rows
from anova_gpu.partitions.sources import Source
from anova_gpu.scorecard.reasons import (
    Choice,
    Reasons,
    ReasonsOf,
    for_predicted_class,
    leading_reasons,
)

_REFERENCE_ROWS = 100_000


def reasons_of(model: Model, device: str, choice: Choice, reference: Source | None) -> ReasonsOf:
    if reference is None:
        shap_values = partial(evaluate, model, "shap_values", device, warned=set())
        return partial(_reasons, model, shap_values, 0.0, device, choice)
    codes = sample_rows(model.encoder, reference, _REFERENCE_ROWS).codes
    nodes = model.encoder.nodes(codes, CPU, model.variables_in_use)
    centred = centre_on(model.predictors, nodes, np.full(len(nodes), 1 / len(nodes)))
    quantity = "shap_values_against"
    means = evaluate_codes(model, quantity, CPU, codes, centred=centred).mean(axis=0)
    shap_values = partial(evaluate, model, quantity, device, warned=set(), centred=centred)
    return partial(_reasons, model, shap_values, means, device, choice)


def _reasons(
    model: Model,
    shap_values: Callable[[Any, int], Array],
    means: Any,
    device: str,
    choice: Choice,
    X: Any,
    first_row: int,
) -> Reasons:
    amounts = move(shap_values(X, first_row), CPU) - means
    if amounts.ndim == 3:
        scores = move(evaluate(model, "decisions", device, X, first_row), CPU)
        amounts = for_predicted_class(amounts, scores)
    table = model.encoder.table(X, first_row)
    return leading_reasons(amounts, model.encoder.names, model.columns_in_use, table, choice)
