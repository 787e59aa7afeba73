"""Interpretable regression and sensitivity analysis by ANOVA approximation.

The names in `__all__` are the public API; the modules behind them may change.
"""

from anova_gpu import datasets
from anova_gpu.active_sets import drop_variables, expand_terms
from anova_gpu.crossvalidation import CrossValidation, cross_validate, search_bandwidths
from anova_gpu.expansion import Expansion
from anova_gpu.fitting import approximate, regularization_path
from anova_gpu.solvers.problem import ConvergenceWarning, SolverReport
from anova_gpu.terms import Terms
from anova_gpu.transform.grouped import GroupedTransform
from anova_gpu.weights import chebyshev_weights, sobolev_weights

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Expansion",
    "GroupedTransform",
    "SolverReport",
    "Terms",
    "approximate",
    "chebyshev_weights",
    "cross_validate",
    "datasets",
    "drop_variables",
    "expand_terms",
    "regularization_path",
    "search_bandwidths",
    "sobolev_weights",
]
