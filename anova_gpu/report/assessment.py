"""How good a model is on some rows, and what about its data a reader should know."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import listed
from anova_gpu.features.columns import CATEGORY
from anova_gpu.features.labels import UNSEEN
from anova_gpu.model.fitted import Model
from anova_gpu.model.sampling import SampledRows
from anova_gpu.report.metrics import Metrics, measure
from anova_gpu.report.subjects import Subject
from anova_gpu.validation.quality import LITTLE_R_SQUARED

_MANY_MISSING = 0.2
_EXACT, _NEARLY_ALL = 0.999, 0.99  # of what there is to explain, and of the importance


class Quality(NamedTuple):
    rows: SampledRows  # y holds rates, if there is an exposure; or the numbers of the classes
    predicted: np.ndarray  # for classes, their probabilities
    metrics: Metrics

    @property
    def losses(self) -> np.ndarray:
        return self.metrics.losses

    @property
    def explained(self) -> float:
        return self.metrics.explained

    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        return outcomes(self.rows.y, self.predicted)


def outcomes(y: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give an actual and a predicted number for each row: the target; or whether it has the second
    of two classes; or among more, whether it has the likeliest."""
    if predicted.ndim == 1:
        return y, predicted
    if predicted.shape[1] == 2:
        return y.astype(float), predicted[:, 1]
    return (y == predicted.argmax(axis=1)).astype(float), predicted.max(axis=1)


def assess(subject: Subject, rows: SampledRows) -> Quality:
    scored = subject.scored(rows)
    return Quality(rows._replace(y=scored.y), scored.predicted, measure(subject.family, scored))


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
