"""How often each label occurs in all rows, within bounded memory."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from anova_gpu.features.columns import Column
from anova_gpu.features.labels import MAX_LABELS

LabelCounts = Mapping[str, Counter[str]]  # by the column's title


def count_labels(column: Column, rows: np.ndarray | None) -> Counter[str]:
    codes = column.values if rows is None else column.values[rows]
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(column.labels))
    return Counter(dict(zip(column.labels, counts.tolist(), strict=True)))


def merged(ours: LabelCounts, theirs: LabelCounts) -> LabelCounts:
    """Among more than twice the most labels that a column may have, rare ones are forgotten."""
    result = dict(ours)
    for title, others in theirs.items():
        counts = result.get(title, Counter()).copy()
        counts.update(others)
        is_full = len(counts) > 2 * MAX_LABELS
        result[title] = Counter(dict(counts.most_common(MAX_LABELS))) if is_full else counts
    return result
