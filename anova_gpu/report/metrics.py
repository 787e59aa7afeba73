"""A model's errors on some rows, as numbers for a tracker and as figures for a reader."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

from anova_gpu.backends import CPU, Backend
from anova_gpu.boundary.text import plain_number
from anova_gpu.families.additive import Gaussian
from anova_gpu.families.family import Family
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import evaluate_codes
from anova_gpu.model.sampling import SampledRows

_LEAST_CHANCE = 1e-15  # that a row's own class gets in the log loss
_ROUNDING = 1e-12  # of a total that has been a rate
_LABELS = {  # with the format of each; none for a plain number
    "rmse": ("RMSE", ""),
    "mae": ("mean absolute error", ""),
    "mean_deviance": ("mean deviance", ""),
    "r2": ("R²", ".4f"),
    "deviance_explained": ("deviance explained", ".4f"),
    "coverage_90": ("inside the 90 % interval", ".1%"),
    "log_loss": ("log loss", ""),
    "accuracy": ("accuracy", ".1%"),
    "majority_accuracy": ("accuracy of the commonest class alone", ".1%"),
    "roc_auc": ("area under the ROC curve", ".4f"),
}


class Scored(NamedTuple):
    """What the metrics need of each row."""

    y: np.ndarray  # rates, if there is an exposure; or the numbers of the classes
    weights: np.ndarray
    exposure: np.ndarray
    predicted: np.ndarray  # for classes, their probabilities
    is_inside: np.ndarray  # the 90 % interval; empty for classes and scorecards

    @classmethod
    def of(cls, model: Model, rows: SampledRows, backend: Backend = CPU) -> "Scored":
        codes, y, weights, exposure, offsets = rows

        def evaluate(quantity: str, **given: object) -> np.ndarray:
            values = evaluate_codes(model, quantity, backend, codes, offsets, None, **given)
            return backend.to_host(values)

        if model.classes is not None:
            chances = evaluate("probabilities")
            return cls(y.astype(int), weights, exposure, chances, np.zeros(0, bool))
        low, high = evaluate("intervals", level=0.9, exposure=exposure).T
        totals = y * exposure
        slack = _ROUNDING * np.abs(totals)
        is_inside = (low - slack <= totals) & (totals <= high + slack)
        return cls(y, weights, exposure, evaluate("predictions"), is_inside)

    @classmethod
    def joined(cls, parts: Sequence["Scored"]) -> "Scored":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Metrics(NamedTuple):
    losses: np.ndarray  # by row
    loss_name: str
    explained: float  # the share of the deviance; NaN if the target is constant
    values: dict[str, float]

    @property
    def figures(self) -> dict[str, str]:
        figures = {}
        for name, value in self.values.items():
            label, form = _LABELS[name]
            text = format(value, form) if form else plain_number(value)
            figures[label] = "undefined" if np.isnan(value) else text
        return figures

    def as_json(self) -> dict[str, float | None]:
        """JSON has no NaN."""
        return {name: value if np.isfinite(value) else None for name, value in self.values.items()}


def measure(family: Family, scored: Scored) -> Metrics:
    if family.has_classes:
        return _of_classes(scored)
    y, weights, exposure, predicted, is_inside = scored
    # A family that the fit has chosen need not suit all later rows.
    family = family if family.can_score(y) else Gaussian()
    mean = np.full(len(y), np.average(y, weights=weights) or np.finfo(float).tiny)
    losses, plain_losses = (family.unit_deviances(y, own) for own in (predicted, mean))
    ours, plain = (float(np.average(own, weights=weights)) for own in (losses, plain_losses))
    explained = 1 - ours / plain if np.ptp(y) > 0 and plain else np.nan
    errors, counts = (y - predicted) * exposure, weights / exposure
    values = {
        "rmse": float(np.sqrt(np.average(errors**2, weights=counts))),
        "mae": float(np.average(np.abs(errors), weights=counts)),
        **({} if family.is_quadratic else {"mean_deviance": ours}),
        "r2" if family.is_quadratic else "deviance_explained": explained,
    }
    if len(is_inside):
        values["coverage_90"] = float(np.average(is_inside, weights=counts))
    return Metrics(
        losses, "squared error" if family.is_quadratic else "deviance", explained, values
    )


def _of_classes(scored: Scored) -> Metrics:
    y, weights, _, chances, _ = scored
    losses = -np.log(chances[np.arange(len(y)), y].clip(_LEAST_CHANCE))
    shares = np.bincount(y, weights) / weights.sum()
    shares = shares[shares > 0]
    loss, plain = float(np.average(losses, weights=weights)), -shares @ np.log(shares)
    values = {
        "log_loss": loss,
        "accuracy": float(np.average(chances.argmax(axis=1) == y, weights=weights)),
        "majority_accuracy": float(shares.max()),
    }
    if chances.shape[1] == len(shares) == 2:
        values["roc_auc"] = float(roc_auc_score(y == 1, chances[:, 1], sample_weight=weights))
    return Metrics(losses, "log loss", 1 - loss / plain if len(shares) > 1 else np.nan, values)
