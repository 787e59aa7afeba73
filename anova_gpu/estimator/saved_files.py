"""Tells saved models and scorecards apart. It spares a caller the import of scikit-learn."""

import codecs
import zipfile
from pathlib import Path
from typing import Any

from anova_gpu.boundary.locations import FileOrPath, HeldFile, readable
from anova_gpu.model.fitted import Model
from anova_gpu.model.saving import storage
from anova_gpu.scorecard import json_file
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.scorecard.workbook import workbook_reading

_FIRST_BYTES = 64
_BEFORE_JSON = codecs.BOM_UTF8 + codecs.BOM_UTF16 + b"\0 \t\r\n"


def read_saved(source: FileOrPath) -> tuple[Model | Scorecard, dict[str, Any]]:
    """Open a model, with its estimator's parameters; or a scorecard, which has none."""
    path = readable(source)
    if _is_json(path):
        return Scorecard(json_file.read(path)), {}
    if _is_workbook(path):
        return Scorecard(workbook_reading.read(path)), {}
    return storage.read(path)


def _is_json(path: Path | HeldFile) -> bool:
    with path.open("rb") as file:
        start = file.read(_FIRST_BYTES).lstrip(_BEFORE_JSON)
    return start.startswith(b"{") or (path.suffix == ".json" and not start.startswith(b"PK"))


def _is_workbook(path: Path | HeldFile) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        return path.suffix.lower() == ".xlsx"  # then its reader can say what is wrong
