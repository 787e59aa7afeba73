"""How good a model is on some rows, and what about its data a reader should know."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

from anova_gpu.backends import CPU
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import plain_number
from anova_gpu.families.additive import Gaussian
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.labels import UNSEEN
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import evaluate_codes
from anova_gpu.model.sampling import SampledRows
from anova_gpu.validation.quality import LITTLE_R_SQUARED

_MANY_MISSING = 0.2
_LEAST_CHANCE = 1e-15  # that a row's own class gets in the log loss
_EXACT, _NEARLY_ALL = 0.999, 0.99  # of what there is to explain, and of the importance
_ROUNDING = 1e-12  # of a total that has been a rate


class Quality(NamedTuple):
    rows: SampledRows  # y holds rates, if there is an exposure; or the numbers of the classes
    predicted: np.ndarray  # for classes, their probabilities
    losses: np.ndarray
    loss_name: str
    explained: float  # the share of the deviance; NaN if the target is constant
    figures: dict[str, str]


def predictions(model: Model, rows: SampledRows) -> np.ndarray:
    quantity = "predictions" if model.classes is None else "probabilities"
    return evaluate_codes(model, quantity, CPU, rows.codes, rows.offsets)


def assess(model: Model, rows: SampledRows) -> Quality:
    if model.classes is not None:
        return _of_classes(model, rows)
    codes, y, weights, exposure, offsets = rows
    predicted = predictions(model, rows)
    # A family that the fit has chosen need not suit all later rows.
    family = model.family if model.family.can_score(y) else Gaussian()
    mean = np.full(len(y), np.average(y, weights=weights) or np.finfo(float).tiny)
    losses, plain_losses = (family.unit_deviances(y, own) for own in (predicted, mean))
    ours, plain = (np.average(own, weights=weights) for own in (losses, plain_losses))
    explained = 1 - ours / plain if np.ptp(y) > 0 else np.nan

    totals, counts = y * exposure, weights / exposure
    errors, slack = totals - predicted * exposure, _ROUNDING * np.abs(totals)
    low, high = evaluate_codes(
        model, "intervals", CPU, codes, offsets, level=0.9, exposure=exposure
    ).T
    is_inside = (low - slack <= totals) & (totals <= high + slack)
    share = "undefined" if np.isnan(explained) else f"{explained:.4f}"
    figures = {
        "RMSE": plain_number(float(np.sqrt(np.average(errors**2, weights=counts)))),
        "mean absolute error": plain_number(float(np.average(np.abs(errors), weights=counts))),
        **({} if family.is_quadratic else {"mean deviance": plain_number(ours)}),
        "R²" if family.is_quadratic else "deviance explained": share,
        "inside the 90 % interval": f"{np.average(is_inside, weights=counts):.1%}",
    }
    name = "squared error" if family.is_quadratic else "deviance"
    return Quality(rows, predicted, losses, name, explained, figures)


def _of_classes(model: Model, rows: SampledRows) -> Quality:
    y, weights, chances = rows.y.astype(int), rows.weights, predictions(model, rows)
    losses = -np.log(chances[np.arange(len(y)), y].clip(_LEAST_CHANCE))
    shares = np.bincount(y, weights) / weights.sum()
    shares = shares[shares > 0]
    loss, plain = np.average(losses, weights=weights), -shares @ np.log(shares)
    figures = {
        "log loss": plain_number(loss),
        "accuracy": f"{np.average(chances.argmax(axis=1) == y, weights=weights):.1%}",
        "accuracy of the commonest class alone": f"{shares.max():.1%}",
    }
    if chances.shape[1] == len(shares) == 2:
        area = roc_auc_score(y == 1, chances[:, 1], sample_weight=weights)
        figures["area under the ROC curve"] = f"{area:.4f}"
    explained = 1 - loss / plain if len(shares) > 1 else np.nan
    return Quality(rows._replace(y=y), chances, losses, "log loss", explained, figures)


def data_warnings(model: Model, rows: SampledRows, quality: Quality | None) -> Iterator[str]:
    encoder, codes = model.encoder, rows.codes
    used = {variable.column for variable in encoder.variables}
    groups: dict[str, list[str]] = {}
    for column, (feature, values) in enumerate(zip(encoder.features, codes, strict=True)):
        problem = None
        if np.isnan(feature.low):
            problem = "empty, so without effect"
        elif feature.kind == CATEGORY and np.mean(values == UNSEEN) > 0.5:
            problem = "mostly labels that occur once, like an identifier; consider leaving it out"
        elif column not in used:
            problem = "constant, so without effect"
        elif np.mean(np.isnan(values)) > _MANY_MISSING:
            problem = f"missing in over {_MANY_MISSING:.0%} of the rows"
        elif max(Counter(map(str.casefold, feature.labels)).values(), default=0) > 1:
            problem = "labels that differ only in letter case count as different categories"
        if problem:
            groups.setdefault(problem, []).append(feature.name)
    yield from (f"{listed(names)}: {problem}" for problem, names in groups.items())

    for group in (own for own in model.ranking() if len(own) > 1):
        yield (
            f"{listed([encoder.names[column] for column in group])} stand in for one another, so "
            "the split of their importance means little; read them as a group"
        )
    if quality and quality.explained < (LITTLE_R_SQUARED if model.adds_up else 0):
        yield "the model explains almost none of the variance, so its ranking means little"
    if quality and quality.explained > _EXACT and model.importances.max() > _NEARLY_ALL:
        yield (
            f"{encoder.names[model.importances.argmax()]!r} alone predicts the target "
            "almost exactly; is it derived from it?"
        )
