"""Sends a table to the card in pieces, so that the host, the bus and the card work at once.

A piece is copied to a pinned buffer, travels on a stream of its own, and is transposed on the
caller's stream. Two slots take turns; each is free again once its piece has been transposed.
"""

import itertools
import threading
from typing import Any

import numpy as np

from anova_gpu.backends.protocol import Array

_PIECE_BYTES = 2**23  # takes far longer to travel than to launch, and holds a row of any table


def is_long_vector(values: Array) -> bool:
    """Of float64 on the host, and of more than a piece."""
    is_vector = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype == np.float64
    return is_vector and values.nbytes > _PIECE_BYTES


class _Slot:
    def __init__(self, cupy: Any) -> None:
        self.pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(_PIECE_BYTES), np.uint8)
        self.on_card = cupy.empty(_PIECE_BYTES, np.uint8)
        # Its memory may have come from an array that queued work still uses.
        self.is_free = cupy.cuda.get_current_stream().record()


class Uploader:
    """For the card that is current when it is made."""

    def __init__(self, cupy: Any) -> None:
        self._cupy, self._lock = cupy, threading.Lock()
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._slots = itertools.cycle([_Slot(cupy), _Slot(cupy)])

    def transposed(self, rows: np.ndarray) -> Array:
        """(columns, rows) in float64."""
        dtype = np.dtype(np.float32 if rows.dtype.char in "ef?bBhH" else np.float64)
        columns = self._cupy.empty(rows.shape[::-1])
        step = _PIECE_BYTES // (dtype.itemsize * rows.shape[1])
        for start in range(0, len(rows), step):
            piece, target = rows[start : start + step], columns[:, start : start + step]
            if abs(rows.strides[0]) < abs(rows.strides[1]):  # the host copies in its own order
                self._send(piece.T, dtype, target)
            else:
                self._send(piece, dtype, target.T)
        return columns

    def _send(self, piece: np.ndarray, dtype: np.dtype, target: Array) -> None:
        size, stream = piece.size * dtype.itemsize, self._cupy.cuda.get_current_stream()
        with self._lock:
            slot = next(self._slots)
            if not slot.is_free.done:
                slot.is_free.synchronize()
            slot.pinned[:size].view(dtype).reshape(piece.shape)[...] = piece
            slot.on_card[:size].set(slot.pinned[:size], self._stream)
            stream.wait_event(self._stream.record())
            target[...] = slot.on_card[:size].view(dtype).reshape(piece.shape)
            slot.is_free = stream.record()
