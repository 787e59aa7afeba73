"""The labels of a classification target: which there are, and their numbers."""

import contextlib
import datetime
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, home_of, move
from anova_gpu.boundary.arguments import listed
from anova_gpu.boundary.warning import warn
from anova_gpu.features.dtypes import factorized_cells, is_missing
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.collection import Chunk, Partitions
from anova_gpu.transform.arrays import any_array, row_weights

MAX_CLASSES = 100  # each has a search and a predictor of its own


class Classes(NamedTuple):
    """Those that have any weight, in sorted order."""

    labels: np.ndarray
    counts: np.ndarray
    weights: np.ndarray


def count_classes(chunks: Partitions) -> Classes:
    found = chunks.total(partial(Chunk.read, reader=_count), _join)
    if not len(found.labels):
        raise ValueError("sample_weight is zero for all rows; give some a weight")
    check_labels(found.labels.tolist(), "y")
    return found


def require_known_classes(chunks: Partitions, labels: np.ndarray) -> None:
    known, found = set(_keys(labels)), chunks.total(partial(Chunk.read, reader=_count), _join)
    if new := [key for key in _keys(found.labels) if key not in known]:
        raise ValueError(
            f"y has the classes {listed(new)}, but the model knows only {listed(labels.tolist())}; "
            "call fit with the old and the new rows"
        )


def require_few_classes(count: int, target: str) -> None:
    if count > MAX_CLASSES:
        raise ValueError(
            f"{target} has more than {MAX_CLASSES} classes, the limit; merge the rare ones, or if "
            "the target is continuous, fit it as numbers, by regression"
        )


def check_labels(labels: list[Any], target: str) -> None:
    if len(labels) == 1:
        raise ValueError(
            f"{target} has only one class, {labels[0]!r}; a classifier needs rows of at least two"
        )
    spellings: dict[str, list[str]] = {}
    for label in (label for label in labels if isinstance(label, str)):
        spellings.setdefault(label.casefold(), []).append(label)
    if twins := [label for own in spellings.values() if len(own) > 1 for label in own]:
        warn(
            f"the labels {listed(twins)} differ only in letter case, and count as different "
            "classes; if they mean the same, spell them alike"
        )


def numbered(chunks: Partitions, labels: np.ndarray, unknown: int = 0) -> Partitions:
    """With the number of each row's class as its target."""
    return chunks.map(partial(Chunk.read, reader=partial(_numbered, labels, unknown)))


def _numbered(labels: np.ndarray, unknown: int, chunk: Chunk) -> Chunk:
    own, codes = _distinct(chunk)
    numbers = {label: number for number, label in enumerate(_keys(labels))}
    return replace(
        chunk, y=np.array([numbers.get(key, unknown) for key in _keys(own)], float)[codes]
    )


def _count(chunk: Chunk) -> Classes:
    labels, codes = _distinct(chunk)
    weights = row_weights(chunk.weights, len(codes), CPU, chunk.origin_row)
    weights = np.ones(len(codes)) if weights is None else weights
    counts = np.bincount(codes, weights > 0)
    for code in np.flatnonzero(counts):
        label = labels[code]
        is_fraction = isinstance(label, float | np.floating) and not float(label).is_integer()
        if is_missing(label) or is_fraction:
            row = chunk.origin_row + int(np.argmax((codes == code) & (weights > 0)))
            raise ValueError(_complaint(label, row))
    return _join(Classes(labels, counts, np.bincount(codes, weights)))


def _complaint(label: Any, row: int) -> str:
    if is_missing(label) or np.isinf(label):
        problem = "NaN or a missing label" if is_missing(label) else "infinity"
        return f"y contains {problem} at row {row}; remove such rows, or give them a label"
    return (
        f"Unknown label type: y is continuous, as row {row} has {label:g}; use ANOVARegressor, or "
        "turn the values into classes"
    )


def _distinct(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    y = move(any_array("y", chunk.y), CPU)
    if y.shape != (len(chunk.X),):
        raise ValueError(f"y must have shape ({len(chunk.X)},), one per row of X; got {y.shape}")
    if y.dtype.kind == "c":
        raise ValueError("y is complex, and so no label; pass the classes")
    if y.dtype.kind != "O":
        labels = np.unique(y)
        return labels, np.asarray(np.searchsorted(labels, y))
    codes, levels = factorized_cells(y.tolist())
    return np.fromiter(levels, object, len(levels)), codes


def _join(*parts: Classes) -> Classes:
    labels, counts, weights = (np.concatenate(own) for own in zip(*parts, strict=True))
    labels, counts, weights = labels[counts > 0], counts[counts > 0], weights[counts > 0]
    codes, levels = factorized_cells(_keys(labels))
    require_few_classes(len(levels), "y")
    order = sorted(range(len(levels)), key=lambda i: str(levels[i]))
    with contextlib.suppress(TypeError):  # labels of mixed types have only the order of their text
        order = sorted(order, key=levels.__getitem__)
    firsts = np.unique(codes, return_index=True)[1]
    totals = (np.bincount(codes, own, len(levels))[order] for own in (counts, weights))
    return Classes(labels[firsts[order]], *totals)


def _keys(labels: np.ndarray) -> list[Any]:
    """Dates keep their type, under which their unit does not matter."""
    return list(labels.astype("datetime64[us]")) if labels.dtype.kind == "M" else labels.tolist()


def labels_of(classes: np.ndarray, numbers: Any) -> Any:
    """Look up the labels; lazily for Dask. Labels that a GPU cannot hold come as a NumPy array."""
    if is_dask(numbers):
        labels = partial(labels_of, classes)
        return numbers.map_blocks(labels, meta=labels(numbers._meta))
    found = classes[move(numbers, CPU).astype(int)]
    return move(found, home_of(numbers)) if found.dtype.kind in "biuf" else found


def label_to_json(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) in (datetime.date, datetime.datetime):
        return {type(label).__name__: label.isoformat()}
    if type(label) is bytes:
        return {"bytes": label.hex()}
    if type(label) not in (str, int, float, bool):
        raise TypeError(
            f"a file cannot hold the class {label!r}, a {type(label).__name__}; fit with "
            "text, numbers or dates as labels, or pickle the model"
        )
    return label


def label_from_json(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    ((tag, text),) = entry.items()
    if tag == "bytes":
        return bytes.fromhex(text)
    return {"date": datetime.date, "datetime": datetime.datetime}[tag].fromisoformat(text)
