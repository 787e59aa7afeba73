"""What all pictures share."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.text import printable
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.regressor import ANOVARegressor

BLUE, RED, GREY = "#2166ac", "#b2182b", "#555555"


def axes(ax: Any, width: float = 6, height: float = 3.8) -> Any:
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str, longest: int = 32) -> str:
    """Shortened, on one line, and safe from Matplotlib's reading of $...$ as a formula."""
    line = printable(text)
    return (line if len(line) <= longest else line[: longest - 1] + "…").replace("$", r"\$")


def fitted_model(model: Any) -> Model:
    if not isinstance(model, ANOVARegressor):
        raise TypeError(f"model must be a fitted ANOVARegressor, got {type(model).__name__}")
    check_is_fitted(model)
    return model._model
