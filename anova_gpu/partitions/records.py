"""Rows as a service gets them: a list of dicts, one dict, or a dict of lists."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from anova_gpu.boundary.extras import import_extra


def from_records(X: Any) -> Any:
    """Make an Arrow table of records, in which a key that is left out is a gap. All else stays."""
    if isinstance(X, Mapping) and not hasattr(X, "shape") and X:  # a sparse matrix may be a dict
        columns = {name: own if np.ndim(own) else [own] for name, own in X.items()}
        if len(set(map(len, columns.values()))) > 1:
            raise ValueError("X is a dict whose columns differ in length; give each the same rows")
    elif isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        names = dict.fromkeys(name for row in X for name in row)
        columns = {name: [row.get(name) for row in X] for name in names}
    else:
        return X
    arrow = import_extra("pyarrow", "parquet")
    return arrow.table({str(name): _column(values, arrow) for name, values in columns.items()})


def _column(values: Any, arrow: Any) -> Any:
    try:
        return arrow.array(values, from_pandas=True)
    except (arrow.ArrowException, OverflowError):  # of mixed types; text is read as what it spells
        return arrow.array([None if own is None or own != own else str(own) for own in values])
