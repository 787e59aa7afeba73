"""The Shapley values of a model's columns against reference rows.

They are those of the terms, centred on the reference rows, less their means over those rows. So a
column in which a row equals all of them gets nothing.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.model.fitted import Model
from anova_gpu.model.importances import centre_on
from anova_gpu.model.quantities import evaluate, evaluate_codes
from anova_gpu.model.sampling import sample_rows
from anova_gpu.partitions.sources import Source
from anova_gpu.scorecard.reasons import Reasons, ReasonsOf, for_predicted_class, leading_reasons

_REFERENCE_ROWS = 100_000


def reasons_of(model: Model, device: str, top: int, reference: Source | None) -> ReasonsOf:
    if reference is None:
        return partial(_reasons, model, 0.0, device, top)
    codes = sample_rows(model.encoder, reference, _REFERENCE_ROWS).codes
    nodes = model.encoder.nodes(codes, CPU, model.variables_in_use)
    predictors = centre_on(model.predictors, nodes, np.full(len(nodes), 1 / len(nodes)))
    # Unknown values are then averaged over these rows too, and so are no reason without a link.
    centred = replace(model, predictors=tuple(predictors))
    means = evaluate_codes(centred, "shap_values", CPU, codes).mean(axis=0)
    return partial(_reasons, centred, means, device, top)


def _reasons(model: Model, means: Any, device: str, top: int, X: Any, first_row: int) -> Reasons:
    amounts = move(evaluate(model, "shap_values", device, X, first_row), CPU) - means
    if amounts.ndim == 3:
        scores = move(evaluate(model, "decisions", device, X, first_row), CPU)
        amounts = for_predicted_class(amounts, scores)
    return leading_reasons(amounts, model.encoder.names, model.encoder.table(X, first_row), top)
