"""What all pictures share."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from sklearn.utils.validation import check_is_fitted

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.text import plain_number, printable
from anova_gpu.estimator.base import ANOVAEstimator
from anova_gpu.model.fitted import Model

BLUE, RED, GREY = "#2166ac", "#b2182b", "#555555"
NO_ROWS = "#d4d4d4"  # in a map, where white would read as no effect


def axes(ax: Any, width: float = 6, height: float = 3.8) -> Any:
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def stacked_axes(count: int) -> list[Any]:
    pyplot = import_extra("matplotlib.pyplot", "plots")
    _, panels = pyplot.subplots(count, figsize=(6, 2.5 * count), layout="constrained")
    return list(map(axes, panels))


def class_colour(number: int) -> str:
    return f"C{number % 10}"


def plain_ticks(axis: Any, prefix: str = "", marks_thousands: bool = True) -> None:
    """With no exponent or offset apart from them."""

    def text(value: float, _: Any) -> str:
        is_zero = abs(value) < 1e-9 * max(map(abs, axis.get_view_interval()))
        number = plain_number(0 if is_zero else value, 11).replace("-", "−")
        return prefix + (number if marks_thousands else number.replace(",", ""))

    axis.set_major_formatter(text)


def literal(text: str, longest: int = 32) -> str:
    return literals([text], longest)[0]


def literals(texts: Sequence[str], longest: int = 32) -> list[str]:
    """Shortened but kept apart, on one line, and safe from Matplotlib's reading of $...$."""
    lines, third = list(map(printable, texts)), longest // 3
    short = [s if len(s) <= longest else f"{s[: longest - third - 1]}…{s[-third:]}" for s in lines]
    for repeated in [text for text, count in Counter(short).items() if count > 1]:
        alike = [i for i, text in enumerate(short) if text == repeated]
        letters = enumerate(zip(*(lines[i] for i in alike), strict=False))
        shared = next((n for n, own in letters if len(set(own)) > 1), longest)
        start = max(third, shared - third // 2)
        for i in alike if "…" in repeated else ():  # show where they begin to differ
            rest = lines[i][start:]
            short[i] = f"{lines[i][:third]}…{rest[: 2 * third]}{'…' * (len(rest) > 2 * third)}"
    seen = Counter[str]()
    for i, text in enumerate(short):
        seen[text] += 1
        short[i] = text if seen[text] == 1 else f"{text} ({seen[text]})"
    return [text.replace("$", r"\$") for text in short]


def fitted_model(model: Any) -> Model:
    if not isinstance(model, ANOVAEstimator):
        raise TypeError(
            f"model must be a fitted ANOVARegressor or ANOVAClassifier, got {type(model).__name__}"
        )
    check_is_fitted(model)
    return model._model


def link_name(model: Model, number: int | None) -> str:
    """A class's score is its column of `decision_function`."""
    if model.classes is None:
        return "the prediction"
    if number is None:
        return "each class's score"
    label = literal(str(model.classes[number if len(model.predictors) > 1 else 1]), 20)
    return f"the {'score' if len(model.predictors) > 1 else 'log odds'} of {label}"
