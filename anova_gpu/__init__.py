"""Interpretable regression, classification and sensitivity analysis by ANOVA approximation.

The names in `__all__` are the public API; the modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from anova_gpu import datasets, old_names
from anova_gpu.approximation.active_sets import drop_variables, expand_terms
from anova_gpu.approximation.crossvalidation import (
    CrossValidation,
    cross_validate,
    search_bandwidths,
)
from anova_gpu.approximation.expansion import Expansion
from anova_gpu.approximation.least_squares import approximate, regularization_path
from anova_gpu.approximation.weights import chebyshev_weights, sobolev_weights
from anova_gpu.boundary.version import __version__ as __version__
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.problem import ConvergenceWarning, SolverReport
from anova_gpu.transform.grouped import GroupedTransform

if TYPE_CHECKING:
    from anova_gpu import plots
    from anova_gpu.estimator.classifier import ANOVAClassifier
    from anova_gpu.estimator.loading import load
    from anova_gpu.estimator.regressor import ANOVARegressor
    from anova_gpu.estimator.simulators import analyze
    from anova_gpu.model.effect_table import Effect
    from anova_gpu.monitoring.comparing import drift
    from anova_gpu.monitoring.result import Drift
    from anova_gpu.report.explain import explain
    from anova_gpu.scorecard.card import Scorecard
    from anova_gpu.scorecard.reasons import Reasons
    from anova_gpu.sensitivity.result import Indices

__all__ = [
    "ANOVAClassifier",
    "ANOVARegressor",
    "ConvergenceWarning",
    "CrossValidation",
    "Drift",
    "Effect",
    "Expansion",
    "GroupedTransform",
    "Indices",
    "Reasons",
    "Scorecard",
    "SolverReport",
    "Terms",
    "analyze",
    "approximate",
    "chebyshev_weights",
    "cross_validate",
    "datasets",
    "drift",
    "drop_variables",
    "expand_terms",
    "explain",
    "load",
    "plots",
    "regularization_path",
    "search_bandwidths",
    "sobolev_weights",
]

_LATE = {
    "ANOVAClassifier": "estimator.classifier",
    "ANOVARegressor": "estimator.regressor",
    "Drift": "monitoring.result",
    "Effect": "model.effect_table",
    "Indices": "sensitivity.result",
    "Reasons": "scorecard.reasons",
    "Scorecard": "scorecard.card",
    "analyze": "estimator.simulators",
    "drift": "monitoring.comparing",
    "explain": "report.explain",
    "load": "estimator.loading",
}

old_names.register()


def __getattr__(name: str) -> Any:
    """scikit-learn takes a second to import, which users of the paper's API should not wait for."""
    if name in _LATE:
        return getattr(importlib.import_module(f"anova_gpu.{_LATE[name]}"), name)
    if name == "plots":
        return importlib.import_module("anova_gpu.plots")
    raise AttributeError(f"module 'anova_gpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
