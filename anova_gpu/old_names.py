"""The modules and classes that pickles of release 0.1.0 name, so that those still open."""

import importlib
import sys
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

_PUBLIC = {
    "crossvalidation": "CrossValidation",
    "expansion": "Expansion",
    "terms": "Terms",
}
# These only carry their fields to `ANOVARegressor.__setstate__`.
_PRIVATE = {"selection.uncertainty": "Uncertainty"}


def register() -> None:
    for module, name in (_PUBLIC | _PRIVATE).items():
        stand_in = ModuleType(f"anova_gpu.{module}")
        vars(stand_in)["__getattr__"] = partial(_find, name)
        sys.modules[stand_in.__name__] = stand_in


def _find(known: str, name: str) -> Any:
    if name != known:
        raise AttributeError(name)
    if name in _PRIVATE.values():
        return SimpleNamespace
    return getattr(importlib.import_module("anova_gpu"), name)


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
