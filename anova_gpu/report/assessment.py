"""How good a fit is on held-out rows, and what about its data a reader should know."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from anova_gpu.boundary.arguments import listed
from anova_gpu.estimator.model import LITTLE_R_SQUARED
from anova_gpu.estimator.regressor import ANOVARegressor
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.labels import UNSEEN
from anova_gpu.training.uncertainty import INTERVAL_90

_MANY_MISSING = 0.2
_CLOSE_CORRELATION = 0.95
_COMPARED_COLUMNS = 50


class Quality(NamedTuple):
    y: np.ndarray
    predicted: np.ndarray
    rmse: float
    mean_absolute_error: float
    r_squared: float  # NaN if the target is constant
    coverage: float  # of the 90 % intervals

    def figures(self) -> dict[str, str]:
        return {
            "RMSE": f"{self.rmse:.4g}",
            "mean absolute error": f"{self.mean_absolute_error:.4g}",
            "R²": "undefined" if np.isnan(self.r_squared) else f"{self.r_squared:.4f}",
            "inside the 90 % interval": f"{self.coverage:.1%}",
        }


def assess(model: ANOVARegressor, X: Any, y: np.ndarray) -> Quality:
    predicted, std = model.predict(X, return_std=True)
    errors = np.abs(y - predicted)
    mse, variance = float(np.mean(errors**2)), float(np.var(y))
    r_squared = 1 - mse / variance if variance > 0 else np.nan
    return Quality(
        y, predicted, mse**0.5, errors.mean(), r_squared, np.mean(errors <= INTERVAL_90 * std)
    )


def data_warnings(model: ANOVARegressor, rows: Any, quality: Quality | None) -> Iterator[str]:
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

    leading = np.argsort(-model.feature_importances_, kind="stable")[:_COMPARED_COLUMNS].tolist()
    ranks = {
        column: rankdata(codes[column])
        for column in sorted(leading)
        if encoder.features[column].kind != CATEGORY and np.ptp(codes[column]) > 0  # and no NaN
    }
    twins = [
        f"{encoder.names[a]!r} and {encoder.names[b]!r}"
        for a, b in itertools.combinations(ranks, 2)
        if len(ranks[a]) >= 20 and abs(np.corrcoef(ranks[a], ranks[b])[0, 1]) > _CLOSE_CORRELATION
    ]
    if twins:
        more = f" and {len(twins) - 4} more pairs" if len(twins) > 4 else ""
        yield (
            "nearly the same information, so the split of their importance means little: "
            f"{'; '.join(twins[:4])}{more}"
        )
    if quality and quality.r_squared < LITTLE_R_SQUARED:
        yield "the model explains almost none of the held-out variance, so its ranking means little"
    if quality and quality.r_squared > 0.999 and model.feature_importances_.max() > 0.99:
        yield (
            f"{encoder.names[leading[0]]!r} alone predicts the target almost exactly; is it "
            "derived from it?"
        )
