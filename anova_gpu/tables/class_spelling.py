"""The classes of a file's target column, as the file spells them."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from anova_gpu.features.classes import check_labels, require_few_classes
from anova_gpu.features.labels import label_of, number_of


def labels_in(table: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Those that are there, and which rows lack one."""
    column = table[name]
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    is_missing = column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    return column.filter(pa.array(~is_missing)).to_numpy(zero_copy_only=False), is_missing


def count_labels(table: Any, name: str) -> Counter[Any]:
    labels = labels_in(table, name)[0]
    counts = Counter(list(labels) if labels.dtype.kind == "M" else labels.tolist())
    require_few_classes(len(counts), f"the target {name!r}")
    return counts


def in_order(counts: Counter[Any], name: str, may_be_numbers: bool) -> tuple[Any, ...]:
    """Text that spells numbers is ordered as those are."""
    require_few_classes(len(counts), f"the target {name!r}")
    labels = sorted(counts)
    check_labels(labels, f"the target {name!r}")
    if may_be_numbers and all(
        isinstance(own, str) and number_of(own) is not None for own in labels
    ):
        labels.sort(key=lambda label: number_of(label) or 0)
    return tuple(labels)


def as_classes(labels: tuple[Any, ...], may_be_numbers: bool) -> np.ndarray:
    """Whole numbers become integers, where those are written just as the file has them."""
    if not isinstance(labels[0], str):
        values = np.array(labels)
        is_whole = values.dtype.kind == "f" and np.all(np.abs(values) < 2**53)
        return values.astype(np.int64) if is_whole and not np.any(values % 1) else values
    numbers = [number_of(label) for label in labels]
    pairs = zip(numbers, labels, strict=True)
    are_plain = all(isinstance(n, int) and abs(n) < 2**53 and label_of(n) == s for n, s in pairs)
    return np.array(numbers) if may_be_numbers and are_plain else np.array(labels, object)
