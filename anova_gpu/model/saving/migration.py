"""Brings the contents of older model files up to the present format; the answers stay the same."""

import math
from typing import Any

import numpy as np

from anova_gpu.validation.quality import LITTLE_R_SQUARED

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def migrate(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    for version, step in enumerate((_from_1, _from_2, _from_3, _from_4), 1):
        if header["version"] == version:
            header, arrays = step(header, arrays)
    return header, arrays


def _from_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Add the allowances for few rows, vague values and extrapolation that format 1 lacked."""
    features = [
        entry | {"zone": None, "rare_share": float(entry["knows_unseen"])}
        for entry in header["features"]
    ]
    added: dict[str, Any]
    added = {"caution": 1.0, "drift": 0.0, "r_squared": None, "keys": [], "label_levels": []}
    empty = {"vagueness": np.zeros(len(features)), "label_spreads": np.zeros(0)}
    return header | added | {"version": 2, "features": features}, arrays | empty


def _from_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Make a list of format 2's one Gaussian predictor, which had even noise and no groups."""
    predictor_fields = ("spreads", "noise", "caution", "drift", "label_levels", "bounds")
    added = {
        "version": 3,
        "predictors": [{name: header[name] for name in predictor_fields}],
        "strengths": [spread for _, spread in header["spreads"]],
        "groups": [],
        "power": 0.0,
        "scatter": {"limits": (-math.inf, math.inf)},
        "noise_curve": None,
        "is_faint": header["r_squared"] is not None and header["r_squared"] < LITTLE_R_SQUARED,
    }
    renamed = {name if name == "means" else f"{name}.0": array for name, array in arrays.items()}
    return header | added, renamed | {"fringe_spreads.0": np.zeros(0)}


def _from_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Add the exposure, which in format 3 only the command line recorded."""
    column = (header.get("origin") or {}).get("exposure")
    exposure = {"column": column} if column else None
    added: dict[str, Any] = {"version": 4, "exposure": exposure, "size": None, "history": []}
    return header | added, arrays


def _from_4(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Make format 4's bounds true limits, with no tails; its codes stay on their curves."""
    predictors = [
        entry | {"limits": entry["bounds"], "tails": [], "luck": 0.0}
        for entry in header["predictors"]
    ]
    added = {
        "version": 5,
        "predictors": predictors,
        "scatter": header["scatter"] | {"lumps_doubts": True},
        "negative_share": None,
    }
    return header | added, arrays
