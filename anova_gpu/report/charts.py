"""Pictures of how a model does on some rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import roc_curve

from anova_gpu.plots.style import BLUE, GREY, RED, axes, literal, literals, plain_ticks
from anova_gpu.report.assessment import Quality
from anova_gpu.report.bands import mean_and_error
from anova_gpu.report.subjects import Subject
from anova_gpu.uncertainty.spreads import INTERVAL_90

_BANDS, _BAND_ROWS = 10, 20
_MOST_DOTS, _MOST_CLASSES = 3000, 12


def charts(subject: Subject, quality: Quality, target: str) -> dict[str, Callable[..., None]]:
    """Those that fit the model, by their descriptions."""
    if subject.classes is None:
        multiplies = subject.family.link.multiplies
        kinds = [("lift chart", _lift)] * multiplies
        if not multiplies or np.median(quality.rows.y) > 0:  # rare events would be mere stripes
            kinds += [("actual against predicted values", _scatter)]
        return {about: partial(draw, quality, target) for about, draw in kinds}
    names = literals(list(map(str, subject.classes)), 20)
    roc = (
        {"ROC curve": partial(_roc, quality)} if len(names) == 2 and np.ptp(quality.rows.y) else {}
    )
    calibration = {"calibration curve": partial(_calibration, quality, names)}
    return calibration | roc | {"confusion matrix": partial(_confusion, quality, names)}


def _scatter(quality: Quality, target: str, ax: Any) -> None:
    step = -(-len(quality.rows.y) // _MOST_DOTS)
    dots = quality.predicted[::step], quality.rows.y[::step]
    axes(ax).plot(*dots, ".", color=BLUE, alpha=0.4, markersize=4, rasterized=True)
    ax.axline((quality.rows.y[0],) * 2, slope=1, color=GREY, linewidth=0.8)
    ax.set(xlabel="predicted", ylabel=f"actual {literal(target)}")
    ax.locator_params(nbins=4)
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)


def _bands(predicted: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By rising prediction: its mean, the actual one, and the half width of that one's interval."""
    rows = []
    for band in np.array_split(
        np.argsort(predicted, kind="stable"), int(np.clip(len(y) // _BAND_ROWS, 1, _BANDS))
    ):
        actual, error = mean_and_error(y[band], weights[band])
        rows.append(
            [mean_and_error(predicted[band], weights[band])[0], actual, INTERVAL_90 * error]
        )
    return np.array(rows).T


def _lift(quality: Quality, target: str, ax: Any) -> None:
    predicted, actual, errors = _bands(quality.predicted, quality.rows.y, quality.rows.weights)
    places = np.arange(1, len(actual) + 1)
    axes(ax).errorbar(places, actual, errors, fmt="o", color=BLUE, capsize=3, label="actual")
    ax.plot(places, predicted, color=RED, label="predicted")
    ax.set(
        xlabel="lift: equal groups of rows, by prediction",
        ylabel=f"mean {literal(target)}",
        xticks=places,
    )
    ax.legend(frameon=False)
    plain_ticks(ax.yaxis)


def _calibration(quality: Quality, names: list[str], ax: Any) -> None:
    numbers = (
        np.ones(len(quality.rows.y), int) if len(names) == 2 else quality.predicted.argmax(axis=1)
    )
    chances = quality.predicted[np.arange(len(numbers)), numbers]
    predicted, actual, errors = _bands(chances, quality.rows.y == numbers, quality.rows.weights)
    axes(ax).errorbar(predicted, actual, errors, fmt="o-", color=BLUE, capsize=3)
    ax.axline((predicted[0],) * 2, slope=1, color=GREY, linewidth=0.8)
    about = names[1] if len(names) == 2 else "the likeliest class"
    ax.set(title="calibration", xlabel=f"predicted probability of {about}", ylabel="actual share")


def _roc(quality: Quality, ax: Any) -> None:
    alarms, hits, _ = roc_curve(
        quality.rows.y == 1, quality.predicted[:, 1], sample_weight=quality.rows.weights
    )
    axes(ax).plot(alarms, hits, color=BLUE)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    ax.set(title="ROC", xlabel="false positive rate", ylabel="true positive rate")


def _confusion(quality: Quality, names: list[str], ax: Any) -> None:
    count = len(names)
    cells = quality.rows.y * count + quality.predicted.argmax(axis=1)
    matrix = np.bincount(cells, minlength=count**2).reshape(count, count)
    shown = np.sort(np.argsort(-matrix.sum(axis=1), kind="stable")[:_MOST_CLASSES])
    shares = (matrix / matrix.sum(axis=1, keepdims=True).clip(1))[np.ix_(shown, shown)]
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (i, j), share in np.ndenumerate(shares):
        text, colour = f"{matrix[shown[i], shown[j]]:,}", "white" if share > 0.5 else "black"
        ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len(shown) > 3 else {}
    ax.set_xticks(range(len(shown)), [names[i] for i in shown], **slant)
    ax.set_yticks(range(len(shown)), [names[i] for i in shown])
    title = "confusion matrix" + (f", of the {len(shown)} commonest" if len(shown) < count else "")
    ax.set(title=title, xlabel="predicted", ylabel="actual")
