"""Digests of data and settings, by which a checkpoint knows its own run."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, move

_ODD = np.uint64(0x9E3779B97F4A7C15)


def row_digest(columns: Iterable[Array]) -> int:
    """A sum of hashes of rows: blocks add up, modulo 2^64, however the rows are split."""
    return int(row_hashes(columns).sum())


def row_hashes(columns: Iterable[Array]) -> np.ndarray:
    hashes: Any = np.zeros(1, np.uint64)
    for column in columns:
        values = move(column, CPU)
        for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
            hashes = hashes ^ part.astype(np.float64).view(np.uint64)
            for _ in range(2):  # round numbers differ only in their high bits
                hashes = (hashes ^ hashes >> np.uint64(32)) * _ODD + _ODD
    return hashes


def settings_digest(*settings: Any) -> str:
    digest = hashlib.sha256()
    for setting in settings:
        digest.update(
            setting.tobytes() if isinstance(setting, np.ndarray) else repr(setting).encode()
        )
    return digest.hexdigest()
