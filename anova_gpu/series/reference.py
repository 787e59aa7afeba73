"""The matrix F written out in NumPy, for the self-checks of the fast engines."""

import math
from collections.abc import Sequence

import numpy as np

from anova_gpu.series.bases import frequencies
from anova_gpu.series.terms import Terms


def dense_matrix(angles: np.ndarray, terms: Terms, bases: Sequence[str]) -> np.ndarray:
    """`angles` is (variables, rows)."""
    blocks = [np.ones((angles.shape[1], 1))]
    for term, widths in terms.items():
        block = blocks[0]
        for variable, width in zip(term, widths, strict=True):
            phase = np.outer(angles[variable], frequencies(bases[variable], width))
            waves = np.exp(1j * phase) if bases[variable] == "exp" else math.sqrt(2) * np.cos(phase)
            block = (block[:, :, None] * waves[:, None, :]).reshape(len(block), -1)
        blocks.append(block)
    return np.hstack(blocks)


def relative_error(actual: np.ndarray, expected: np.ndarray) -> float:
    """Infinite for NaN, so that no comparison lets it pass."""
    error = float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))
    return math.inf if math.isnan(error) else error
