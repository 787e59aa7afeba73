"""`load`."""

import codecs
import zipfile
from pathlib import Path

from anova_gpu.approximation import expansion_file
from anova_gpu.approximation.expansion import Expansion, read_expansion
from anova_gpu.boundary.files import FilePath, archive_kind
from anova_gpu.estimator.classifier import ANOVAClassifier
from anova_gpu.estimator.regressor import ANOVARegressor
from anova_gpu.model.saving import storage
from anova_gpu.scorecard import json_file
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.scorecard.workbook import workbook_reading

_FIRST_BYTES = 64
_BEFORE_JSON = codecs.BOM_UTF8 + codecs.BOM_UTF16 + b"\0 \t\r\n"


def load(path: FilePath) -> ANOVARegressor | ANOVAClassifier | Scorecard | Expansion:
    """Open what a `save` of this or any earlier release wrote. It holds no code, and none is run.

    Args:
        path: A model file, an expansion's, or a scorecard's workbook or JSON.

    Returns:
        The fitted model, expansion or scorecard. One that had a GPU gets `device="auto"`.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> ag.ANOVARegressor(max_order=1).fit(X, y).save("friedman.anova")
        >>> ag.load("friedman.anova").predict(X).shape
        (500,)
    """
    if archive_kind(path) == expansion_file.KIND:
        return read_expansion(path)
    return load_for_tables(path)


def load_for_tables(path: FilePath) -> ANOVARegressor | ANOVAClassifier | Scorecard:
    """Open a model or a scorecard. An expansion knows no columns, and is refused."""
    if _is_json(path):
        return Scorecard(json_file.read(path))
    if _is_workbook(path):
        return Scorecard(workbook_reading.read(path))
    model, parameters = storage.read(path)
    kind = ANOVARegressor if model.classes is None else ANOVAClassifier
    if odd := parameters.keys() - kind().get_params().keys():
        raise ValueError(f"{path} is damaged (it has a parameter {odd.pop()!r}); copy it again")
    return kind(**parameters)._adopt(model)


def _is_json(path: FilePath) -> bool:
    with Path(path).open("rb") as file:
        start = file.read(_FIRST_BYTES).lstrip(_BEFORE_JSON)
    return start.startswith(b"{") or (Path(path).suffix == ".json" and not start.startswith(b"PK"))


def _is_workbook(path: FilePath) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        return Path(path).suffix.lower() == ".xlsx"  # then its reader can say what is wrong
