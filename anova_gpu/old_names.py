"""The modules and classes that pickles of release 0.1.0 name, so that those still open."""

import importlib
import sys
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

# By old module, each class with the module that has it today. Those without one only carry their
# fields to `ANOVARegressor.__setstate__`.
_CLASSES: dict[str, dict[str, str | None]] = {
    "crossvalidation": {"CrossValidation": "anova_gpu"},
    "expansion": {"Expansion": "anova_gpu"},
    "terms": {"Terms": "anova_gpu"},
    "estimator.centring": {"Series": None},
    "estimator.model": {"Model": None, "Origin": "anova_gpu.features.origin"},
    "selection.uncertainty": {"Uncertainty": None},
}


def register() -> None:
    for module, classes in _CLASSES.items():
        stand_in = ModuleType(f"anova_gpu.{module}")
        vars(stand_in)["__getattr__"] = partial(_find_class, classes)
        sys.modules[stand_in.__name__] = stand_in


def _find_class(classes: dict[str, str | None], name: str) -> type:
    if name not in classes:
        raise AttributeError(name)
    module = classes[name]
    return SimpleNamespace if module is None else getattr(importlib.import_module(module), name)


def format_1_contents(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and arrays of a model file, from the private objects in such a pickle."""
    fields = vars(model)
    encoder, uncertainty = vars(fields["encoder"]), vars(fields["uncertainty"])
    function, origin = vars(fields["function"]), fields["origin"]
    header = {
        "version": 1,
        "is_named": encoder["is_named"],
        "features": list(map(vars, encoder["features"])),
        "variables": list(map(vars, encoder["variables"])),
        "terms": list(function["terms"].items()),
        "spreads": list(fields["spreads"].items()),
        "noise": uncertainty["noise"],
        "bounds": fields["bounds"],
        "origin": origin and dict(zip(("target", "columns", "has_header"), origin, strict=False)),
    }
    arrays = {
        "coefficients": function["coefficients"],
        "means": vars(fields["means"])["coefficients"],
        "core_columns": uncertainty["columns"],
        "core_scale": uncertainty["scale"],
        "core_factor": uncertainty["lower_triangle"],
    }
    return header, arrays
