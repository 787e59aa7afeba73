"""The file of an `Expansion`, which docs/formats.md describes."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.boundary.files import damage_reported, read_archive, write_archive
from anova_gpu.boundary.locations import FileOrPath, HeldFile
from anova_gpu.series.term_text import terms_from_text, terms_to_text
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.problem import SolverReport

KIND, VERSION = "expansion", 1


class Contents(NamedTuple):
    terms: Terms
    coefficients: np.ndarray
    basis: tuple[str, ...]
    accuracy: float
    device: str
    alpha: float | None
    report: SolverReport | None
    varies: np.ndarray


def write(path: FileOrPath, contents: Contents) -> None:
    header: dict[str, Any] = contents._asdict()
    arrays = {name: header.pop(name) for name in ("coefficients", "varies")}
    header["terms"] = terms_to_text(contents.terms)
    header["report"] = contents.report and asdict(contents.report)
    write_archive(path, KIND, VERSION, header, arrays)


def read(path: Path | HeldFile) -> Contents:
    """The caller checks that the parts suit one another."""
    header, arrays = read_archive(path, KIND, VERSION)
    with damage_reported(path):
        report = header["report"]
        return Contents(
            terms_from_text(header["terms"]),
            arrays["coefficients"],
            tuple(header["basis"]),
            header["accuracy"],
            header["device"],
            None if header["alpha"] is None else float(header["alpha"]),
            report and SolverReport(**report | {"residuals": tuple(report["residuals"])}),
            arrays["varies"].reshape(arrays["coefficients"].shape[1:]),
        )
