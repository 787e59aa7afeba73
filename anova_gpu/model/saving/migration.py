"""Brings the contents of older model files up to the present format; the answers stay the same."""

import math
from typing import Any

import numpy as np

from anova_gpu.validation.quality import LITTLE_R_SQUARED

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    for version, step in enumerate((_from_1, _from_2, _from_3), 1):
        if header["version"] == version:
            header, arrays = step(header, arrays)
    return header, arrays


def _from_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Its intervals had no allowances for few rows, vague values or extrapolation."""
    features = [
        entry | {"zone": None, "rare_share": float(entry["knows_unseen"])}
        for entry in header["features"]
    ]
    added: dict[str, Any]
    added = {"caution": 1.0, "drift": 0.0, "r_squared": None, "keys": [], "label_levels": []}
    empty = {"vagueness": np.zeros(len(features)), "label_spreads": np.zeros(0)}
    return header | added | {"version": 2, "features": features}, arrays | empty


def _from_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """It held one Gaussian predictor, with the same noise in all rows, and knew no groups."""
    own = ("spreads", "noise", "caution", "drift", "label_levels", "bounds")
    added = {
        "version": 3,
        "predictors": [{name: header[name] for name in own}],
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
    """It had no stand-ins for unknown values, and only the command line recorded an exposure."""
    column = (header.get("origin") or {}).get("exposure")
    exposure = {"column": column} if column else None
    added: dict[str, Any] = {"version": 4, "exposure": exposure, "size": None, "history": []}
    return header | added, arrays
