"""How good a fit is on held-out rows, and what about its data a reader should know."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import mean_tweedie_deviance, roc_auc_score

from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.text import plain_number
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.labels import UNSEEN
from anova_gpu.training.uncertainty import LITTLE_R_SQUARED

_MANY_MISSING = 0.2
_LEAST_CHANCE = 1e-15  # that a row's own class gets in the log loss
_EXACT, _NEARLY_ALL = 0.999, 0.99  # of what there is to explain, and of the importance


class Quality(NamedTuple):
    y: np.ndarray  # rates, if there is an exposure; or the numbers of the classes
    predicted: np.ndarray  # for classes, their probabilities
    exposure: np.ndarray
    explained: float  # the share of the deviance; NaN if the target is constant
    figures: dict[str, str]


def assess(model: Any, X: Any, y: np.ndarray, exposure: np.ndarray | None = None) -> Quality:
    """For a classifier, `y` holds the numbers of the classes."""
    if model._model.classes is not None:
        return _of_classes(model, X, y)
    power, weights = model._model.power, np.ones(len(y)) if exposure is None else exposure
    predicted, (low, high) = model.predict(X), model.predict_interval(X, 0.9, exposure)
    errors, rates = y - predicted * weights, y / weights
    mean = np.full(len(y), np.average(rates, weights=weights) or np.finfo(float).tiny)
    ours, plain = (
        mean_tweedie_deviance(rates, own, sample_weight=weights, power=power)
        for own in (predicted, mean)
    )
    explained = 1 - ours / plain if np.ptp(rates) > 0 else np.nan
    figures = {
        "RMSE": plain_number(float(np.sqrt(np.mean(errors**2)))),
        "mean absolute error": plain_number(float(np.abs(errors).mean())),
        **({"mean deviance": plain_number(ours)} if power else {}),
        "deviance explained" if power else "R²": "undefined"
        if np.isnan(explained)
        else f"{explained:.4f}",
        "inside the 90 % interval": f"{np.mean((low <= y) & (y <= high)):.1%}",
    }
    return Quality(rates, predicted, weights, explained, figures)


def _of_classes(model: Any, X: Any, y: np.ndarray) -> Quality:
    chances = model.predict_proba(X)
    own = chances[np.arange(len(y)), y].clip(_LEAST_CHANCE)
    shares = np.unique(y, return_counts=True)[1] / len(y)
    loss, plain = -np.log(own).mean(), -shares @ np.log(shares)
    figures = {
        "log loss": plain_number(loss),
        "accuracy": f"{np.mean(chances.argmax(axis=1) == y):.1%}",
        "accuracy of the commonest class alone": f"{shares.max():.1%}",
    }
    if len(model.classes_) == 2 and 0 < np.mean(y == 1) < 1:
        figures["area under the ROC curve"] = f"{roc_auc_score(y == 1, chances[:, 1]):.4f}"
    return Quality(y, chances, np.ones(len(y)), 1 - loss / plain if plain else np.nan, figures)


def data_warnings(model: Any, rows: Any, quality: Quality | None) -> Iterator[str]:
    """`rows` is a random sample of the training rows."""
    encoder = model._model.encoder
    codes, used = encoder.read(rows), {variable.column for variable in encoder.variables}
    groups: dict[str, list[str]] = {}
    for column, (feature, values) in enumerate(zip(encoder.features, codes, strict=True)):
        problem = None
        if np.isnan(feature.low):
            problem = "empty, so without effect"
        elif feature.kind == CATEGORY and np.mean(values == UNSEEN) > 0.5:
            problem = "mostly labels that occur once, like an identifier; consider --ignore"
        elif column not in used:
            problem = "constant, so without effect"
        elif np.mean(np.isnan(values)) > _MANY_MISSING:
            problem = f"missing in over {_MANY_MISSING:.0%} of the rows"
        elif max(Counter(map(str.casefold, feature.labels)).values(), default=0) > 1:
            problem = "labels that differ only in letter case count as different categories"
        if problem:
            groups.setdefault(problem, []).append(feature.name)
    yield from (f"{listed(names)}: {problem}" for problem, names in groups.items())

    for group in (own for own in model._model.ranking() if len(own) > 1):
        yield (
            f"{listed([encoder.names[column] for column in group])} stand in for one another, so "
            "the split of their importance means little; read them as a group"
        )
    if quality and quality.explained < (LITTLE_R_SQUARED if model._model.adds_up else 0):
        yield "the model explains almost none of the held-out variance, so its ranking means little"
    if quality and quality.explained > _EXACT and model.feature_importances_.max() > _NEARLY_ALL:
        yield (
            f"{encoder.names[model.feature_importances_.argmax()]!r} alone predicts the target "
            "almost exactly; is it derived from it?"
        )
