"""The model file: a ZIP archive of NumPy arrays and a JSON header; see docs/formats.md.

A change of layout, or of what a field means, needs a new version here and a migration in `rebuild`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from anova_gpu.boundary.files import FilePath, read_archive, write_archive
from anova_gpu.estimator.centring import Series, factor_terms
from anova_gpu.estimator.consistency import check_model
from anova_gpu.estimator.model import Model, Origin
from anova_gpu.features.encoder import Encoder, Feature, Variable
from anova_gpu.series.terms import Terms, check_terms
from anova_gpu.training.uncertainty import Uncertainty

FORMAT_VERSION = 2


Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def write(path: FilePath, model: Model, parameters: dict[str, Any]) -> None:
    header, arrays = contents(model)
    header["parameters"] = {name: _to_json(value) for name, value in parameters.items()}
    write_archive(path, "model", FORMAT_VERSION, header, arrays)


def contents(model: Model) -> Contents:
    """Plain data, which files and pickles both hold."""
    encoder, uncertainty = model.encoder, model.uncertainty
    header = {
        "version": FORMAT_VERSION,
        "is_named": encoder.is_named,
        "keys": encoder.keys,
        "features": list(map(_fields, encoder.features)),
        "variables": list(map(_fields, encoder.variables)),
        "terms": list(model.function.terms.items()),
        "spreads": list(model.spreads.items()),
        "noise": uncertainty.noise,
        "caution": uncertainty.caution,
        "drift": uncertainty.drift,
        "label_levels": [(column, len(own)) for column, own in uncertainty.label_spreads.items()],
        "r_squared": model.r_squared,
        "bounds": model.bounds,
        "origin": model.origin and model.origin._asdict(),
    }
    arrays = {
        "coefficients": model.function.coefficients,
        "means": model.means.coefficients,
        "core_columns": uncertainty.columns,
        "core_scale": uncertainty.scale,
        "core_factor": uncertainty.lower_triangle,
        "vagueness": uncertainty.vagueness,
        "label_spreads": np.concatenate([[], *uncertainty.label_spreads.values()]),
    }
    return header, arrays


def read(path: FilePath) -> tuple[Model, dict[str, Any]]:
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    try:
        parameters = {name: _from_json(value) for name, value in header["parameters"].items()}
        return rebuild(header, arrays), parameters
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); save or copy the model again") from None


def rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"the model has format version {header['version']}, newer than this release reads "
            f"({FORMAT_VERSION}); upgrade anova-gpu"
        )
    if header["version"] == 1:  # its intervals had none of these allowances
        header = header | {
            "caution": 1.0,
            "drift": 0.0,
            "r_squared": None,
            "keys": [],
            "label_levels": [],
        }
        header["features"] = [
            entry | {"zone": None, "rare_share": float(entry["knows_unseen"])}
            for entry in header["features"]
        ]
        arrays = arrays | {
            "vagueness": np.zeros(len(header["features"])),
            "label_spreads": np.zeros(0),
        }
    features = tuple(Feature(**_with_tuples(entry)) for entry in header["features"])
    variables = tuple(Variable(**_with_tuples(entry)) for entry in header["variables"])
    terms = check_terms(Terms({tuple(u): widths for u, widths in header["terms"]}), len(variables))
    mean_terms, columns = factor_terms(terms, variables), arrays["core_columns"]
    levels = dict(header["label_levels"])
    # The kernels trust these sizes, and check no bounds.
    sizes = {
        "coefficients": terms.size,
        "means": mean_terms.size,
        "vagueness": len(features),
        "label_spreads": sum(levels.values()),
        "core_scale": len(columns),
        "core_factor": len(columns) * (len(columns) + 1) // 2,
    }
    for name, size in sizes.items():
        array = arrays[name]
        if array.shape != (size,) or array.dtype.kind != "f" or not np.isfinite(array).all():
            raise ValueError(f"{name} should be {size} finite numbers")
    if len(np.unique(np.arange(terms.size)[columns])) != len(columns):
        raise ValueError("core_columns repeat")
    model = Model(
        Encoder(features, variables, header["is_named"], tuple(header["keys"])),
        Series(terms, arrays["coefficients"]),
        Series(mean_terms, arrays["means"]),
        {tuple(columns): spread for columns, spread in header["spreads"]},
        Uncertainty(
            header["noise"],
            columns,
            arrays["core_scale"],
            arrays["core_factor"],
            header["caution"],
            arrays["vagueness"],
            header["drift"],
            dict(
                zip(
                    levels,
                    np.split(arrays["label_spreads"], np.cumsum([*levels.values()], dtype=int)),
                    strict=False,
                )
            ),
        ),
        (float(header["bounds"][0]), float(header["bounds"][1])),
        header["r_squared"],
        Origin(**_with_tuples(header["origin"])) if header.get("origin") else None,
    )
    check_model(model)
    return model


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _with_tuples(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in entry.items()}


def _to_json(value: Any) -> Any:
    """Containers are tagged, so that parameters come back as they were given."""
    if isinstance(value, Mapping):
        tag = "terms" if isinstance(value, Terms) else "dict"
        return {tag: [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_to_json(item) for item in value]}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_to_json(item) for item in value]
    return value if isinstance(value, str | int | float) else None


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, items),) = value.items()
    if tag == "tuple":
        return tuple(_from_json(items))
    pairs = dict(_from_json(items))
    return Terms(pairs) if tag == "terms" else pairs
