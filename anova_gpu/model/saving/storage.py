"""The model file: a ZIP archive of NumPy arrays and a JSON header; see docs/formats.md.

A change of layout, or of what a field means, needs a new version here and a step in `migration`.
"""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from anova_gpu.boundary.files import damage_reported, read_archive, write_archive
from anova_gpu.boundary.locations import FileOrPath, readable
from anova_gpu.families.names import saved_family
from anova_gpu.features.classes import label_from_json, label_to_json
from anova_gpu.features.encoder import Encoder, Feature, Variable
from anova_gpu.features.exposure import Exposure
from anova_gpu.features.extrapolation import Tails
from anova_gpu.features.offsets import Offset
from anova_gpu.features.origin import Origin
from anova_gpu.model.centring import Series, factor_terms
from anova_gpu.model.fitted import Model, Size
from anova_gpu.model.occupancy import Cells, Occupancy
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.saving.consistency import check_model
from anova_gpu.model.saving.migration import Contents, migrate
from anova_gpu.model.training import Training
from anova_gpu.series.terms import Terms, check_terms
from anova_gpu.uncertainty.noise_model import SCORES, NoiseCurve, NoiseModel
from anova_gpu.uncertainty.spreads import Uncertainty
from anova_gpu.validation.history import Step
from anova_gpu.validation.quality import Doubt

FORMAT_VERSION = 5
_NOISE_FIELDS = ("variation", "typical_mean", "is_whole", "limits", "lumps_doubts")


def write(path: FileOrPath, model: Model, parameters: dict[str, Any]) -> None:
    header, arrays = contents(model)
    header["parameters"] = {name: _to_json(value) for name, value in parameters.items()}
    if "classes" in arrays and arrays["classes"].dtype.kind == "O":
        header["classes"] = list(map(label_to_json, arrays.pop("classes")))
    write_archive(path, "model", FORMAT_VERSION, header, arrays)


def contents(model: Model) -> Contents:
    """Give the model as the plain data that files and pickles both hold."""
    encoder, first, noise_model = model.encoder, model.predictors[0], model.noise_model
    header = {
        "version": FORMAT_VERSION,
        "is_named": encoder.is_named,
        "keys": encoder.keys,
        "features": list(map(_fields, encoder.features)),
        "variables": list(map(_fields, encoder.variables)),
        "terms": list(first.function.terms.items()),
        "predictors": list(map(_predictor_header, model.predictors)),
        "strengths": list(model.strengths.values()),
        "groups": model.groups,
        "family": model.family.name,
        "power": model.family.variance_power,
        "scatter": {name: getattr(noise_model, name) for name in _NOISE_FIELDS},
        "noise_curve": None,
        "r_squared": model.r_squared,
        "is_faint": model.is_faint,
        "origin": model.origin and model.origin._asdict(),
        "exposure": model.exposure and model.exposure._asdict(),
        "size": model.size and model.size._asdict(),
        "history": [step._asdict() for step in model.history],
        "link_error": model.link_error,
        "suggests_log_link": model.suggests_log_link,
        "offset": model.offset and model.offset._asdict(),
        "doubt": model.doubt and model.doubt._asdict(),
        "negative_share": model.negative_share,
        "training": model.training and model.training.as_json(),
        "signs": None if model.signs is None else list(model.signs.items()),
        "group_column": model.group_column,
    }
    header["levels"] = [(variable, len(angles)) for variable, angles in first.levels.items()]
    arrays = {
        "means": first.means.coefficients,
        "levels": np.concatenate([[], *first.levels.values()]),
    }
    for number, predictor in enumerate(model.predictors):
        uncertainty = predictor.uncertainty
        of_predictor = {
            "coefficients": predictor.function.coefficients,
            "core_columns": uncertainty.columns,
            "core_scale": uncertainty.scale,
            "core_factor": uncertainty.lower_triangle,
            "vagueness": uncertainty.vagueness,
            "fringe_spreads": uncertainty.fringe,
            "label_spreads": np.concatenate([[], *uncertainty.label_spreads.values()]),
        }
        arrays |= {f"{name}.{number}": array for name, array in of_predictor.items()}
    if model.occupancy is not None:
        header["occupancy"], of_cells = _occupancy_contents(model.occupancy)
        arrays |= of_cells
    if model.classes is not None:
        arrays["classes"] = model.classes
    if model.stand_ins is not None:
        arrays["stand_ins"] = model.stand_ins
    if noise_model.bands is not None and noise_model.calibration is not None:
        arrays |= {"bands": noise_model.bands, "calibration": noise_model.calibration}
    if curve := noise_model.curve:
        arrays["noise_coefficients"] = curve.coefficients
        header["noise_curve"] = {
            "terms": list(curve.terms.items()),
            "variable": curve.variable and _fields(curve.variable),
            "bounds": curve.bounds,
        }
    return header, arrays


def _occupancy_contents(occupancy: Occupancy) -> Contents:
    numbers = [part for singles, edges in occupancy.cells for part in (singles[:-1], edges)]
    shares = np.concatenate([part.ravel() for part in occupancy.shares.values()])
    header = {"lengths": list(map(len, numbers)), "terms": list(occupancy.shares)}
    return header, {"cells": np.concatenate(numbers), "cell_shares": shares}


def _predictor_header(predictor: Predictor) -> dict[str, Any]:
    uncertainty = predictor.uncertainty
    return {
        "spreads": list(predictor.spreads.items()),
        "noise": uncertainty.noise,
        "caution": uncertainty.caution,
        "drift": uncertainty.drift,
        "luck": uncertainty.luck,
        "accuracy": uncertainty.accuracy,
        "label_levels": [
            (column, len(spreads)) for column, spreads in uncertainty.label_spreads.items()
        ],
        "bounds": predictor.bounds,
        "limits": predictor.limits,
        "tails": [(column, tails._asdict()) for column, tails in predictor.tails.items()],
    }


def read(source: FileOrPath) -> tuple[Model, dict[str, Any]]:
    path = readable(source)
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    with damage_reported(path):
        parameters = {name: _from_json(value) for name, value in header["parameters"].items()}
        if "classes" in header:
            arrays["classes"] = np.fromiter(map(label_from_json, header["classes"]), object)
        return rebuild(header, arrays), parameters


def rebuild(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Model:
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"the model has format version {header['version']}, newer than this release reads "
            f"({FORMAT_VERSION}); upgrade anova-gpu"
        )
    header, arrays = migrate(header, arrays)
    features = tuple(Feature(**_with_tuples(entry)) for entry in header["features"])
    variables = tuple(Variable(**_with_tuples(entry)) for entry in header["variables"])
    encoder = Encoder(features, variables, header["is_named"], tuple(header["keys"]))
    terms = _terms(header["terms"], len(variables))
    mean_terms = factor_terms(terms, variables)
    means = Series(mean_terms, _check_array(arrays, "means", mean_terms.size))
    levels = _split_array(arrays, "levels", header["levels"]) if "levels" in header else {}
    predictors = tuple(
        replace(_predictor(entry, arrays, number, encoder, terms, means), levels=levels)
        for number, entry in enumerate(header["predictors"])
    )
    doubt = header.get("doubt")
    model = Model(
        predictors,
        dict(zip(predictors[0].spreads, header["strengths"], strict=True)),
        tuple(map(tuple, header["groups"])),
        saved_family(header.get("family"), header["power"], arrays.get("classes")),
        arrays.get("classes"),
        _noise_model(header, arrays, len(variables)),
        header["r_squared"],
        header["is_faint"],
        Origin.of(header["origin"]) if header.get("origin") else None,
        header["exposure"] and Exposure(**header["exposure"]),
        header["size"] and Size(**header["size"]),
        arrays.get("stand_ins"),
        tuple(Step(**entry) for entry in header["history"]),
        header.get("link_error"),
        bool(header.get("suggests_log_link")),
        Offset(**header["offset"]) if header.get("offset") else None,
        Doubt(float(doubt["standard_error"]), doubt["cause"], doubt["is_large"]) if doubt else None,
        header["negative_share"],
        Training.of(header["training"]) if header.get("training") else None,
        _occupancy(header["occupancy"], arrays) if header.get("occupancy") else None,
        None if header.get("signs") is None else dict(header["signs"]),
        (int(group[0]), str(group[1])) if (group := header.get("group_column")) else None,
    )
    check_model(model)
    return model


def _predictor(
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    number: int,
    encoder: Encoder,
    terms: Terms,
    means: Series,
) -> Predictor:
    columns = arrays[f"core_columns.{number}"]
    if len(np.unique(np.arange(terms.size)[columns])) != len(columns):
        raise ValueError("core_columns repeat")
    uncertainty = Uncertainty(
        header["noise"],
        columns,
        _check_array(arrays, f"core_scale.{number}", len(columns)),
        _check_array(arrays, f"core_factor.{number}", len(columns) * (len(columns) + 1) // 2),
        header["caution"],
        _check_array(arrays, f"vagueness.{number}", len(encoder.features)),
        header["drift"],
        _split_array(arrays, f"label_spreads.{number}", header["label_levels"]),
        luck=header["luck"],
        accuracy=header.get("accuracy", 0.0),
    )
    if len(arrays[name := f"fringe_spreads.{number}"]):
        uncertainty = replace(uncertainty, fringe=_check_array(arrays, name, terms.size))
    function = Series(terms, _check_array(arrays, f"coefficients.{number}", terms.size))
    spreads = {tuple(columns): spread for columns, spread in header["spreads"]}
    bounds, limits = _pair(header["bounds"]), _pair(header["limits"])
    tails = {column: Tails(**entry) for column, entry in header["tails"]}
    return Predictor(encoder, function, means, spreads, uncertainty, bounds, limits, tails)


def _occupancy(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Occupancy:
    parts = list(_split_array(arrays, "cells", enumerate(header["lengths"])).values())
    pairs = zip(parts[::2], parts[1::2], strict=True)
    cells = tuple(Cells(np.append(singles, np.nan), edges) for singles, edges in pairs)
    shapes = {tuple(term): [cells[column].size for column in term] for term in header["terms"]}
    sizes = [(term, math.prod(shape)) for term, shape in shapes.items()]
    shares = _split_array(arrays, "cell_shares", sizes)
    return Occupancy(cells, {term: shares[term].reshape(shapes[term]) for term in shapes})


def _noise_model(
    header: dict[str, Any], arrays: dict[str, np.ndarray], n_variables: int
) -> NoiseModel:
    plain, curve, bands, calibration = header["scatter"], None, None, None
    if entry := header["noise_curve"]:
        variable = entry["variable"] and Variable(**_with_tuples(entry["variable"]))
        terms = _terms(entry["terms"], n_variables + bool(variable))
        coefficients = _check_array(arrays, "noise_coefficients", terms.size)
        curve = NoiseCurve(terms, coefficients, variable, _pair(entry["bounds"]))
    if "bands" in arrays:
        bands = _check_array(arrays, "bands", max(1, len(arrays["bands"])))
        calibration = _check_array(arrays, "calibration", len(bands), len(SCORES))
    plain = plain | {"limits": _pair(plain["limits"])}
    return NoiseModel(**plain, curve=curve, bands=bands, calibration=calibration)


def _check_array(arrays: dict[str, np.ndarray], name: str, *shape: int) -> np.ndarray:
    """Check an array's size and values, since the kernels check no bounds."""
    array = arrays[name]
    if array.shape != shape or array.dtype.kind != "f" or not np.isfinite(array).all():
        raise ValueError(f"{name} should be {' x '.join(map(str, shape))} finite numbers")
    return array


def _split_array(arrays: dict[str, np.ndarray], name: str, entries: Any) -> dict[Any, np.ndarray]:
    """Cut an array into parts, whose keys and lengths the entries give."""
    lengths = dict(entries)
    whole = _check_array(arrays, name, sum(lengths.values()))
    return dict(
        zip(lengths, np.split(whole, np.cumsum([*lengths.values()], dtype=int)), strict=False)
    )


def _terms(entries: list[Any], n_variables: int) -> Terms:
    return check_terms(Terms({tuple(u): widths for u, widths in entries}), n_variables)


def _pair(ends: Any) -> tuple[float, float]:
    low, high = ends
    return float(low), float(high)


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _with_tuples(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in entry.items()}


def _to_json(value: Any) -> Any:
    """Encode a parameter. Containers are tagged, so that they come back as they were given."""
    if isinstance(value, Mapping):
        tag = "terms" if isinstance(value, Terms) else "dict"
        return {tag: [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_to_json(item) for item in value]}
    if isinstance(value, np.datetime64):  # a special value
        return str(value)
    if isinstance(value, np.generic):
        return _to_json(value.item())
    if hasattr(value, "to_pydatetime") and not isinstance(value, Iterable):
        return _to_json(value.to_pydatetime())
    if type(value) in (bytes, datetime.date, datetime.datetime):  # the keys of `class_weight`
        return {"label": label_to_json(value)}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_to_json(item) for item in value]
    return value if isinstance(value, str | int | float) else None


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, items),) = value.items()
    if tag == "label":
        return label_from_json(items)
    if tag == "tuple":
        return tuple(_from_json(items))
    pairs = dict(_from_json(items))
    return Terms(pairs) if tag == "terms" else pairs
