"""The squared lengths of a matrix times some columns, on the caller's thread alone.

BLAS would start threads of its own beside the callers', and round a column by its neighbours.
"""

import numpy as np

from anova_gpu.backends.cpu.simd import (
    REGISTER_BYTES,
    aligned_table,
    lean_kernel,
    load2,
    splat2,
    store,
)

_ROWS = 6  # of the matrix at a time; their sums fill 12 of 16 registers

at = np.uintp  # an unsigned index spares Numba's test for a negative one


def squared_lengths(matrix: np.ndarray, block: np.ndarray, columns: np.ndarray) -> np.ndarray:
    lanes, dtype = 2 * REGISTER_BYTES // matrix.itemsize, matrix.dtype
    tile, lengths = aligned_table(len(block) * lanes, dtype), np.empty(len(columns) + lanes, dtype)
    _sweep(matrix, np.ascontiguousarray(block, dtype), columns, tile, lengths)
    return lengths[: len(columns)].astype(float)


@lean_kernel
def _sweep(
    matrix: np.ndarray, block: np.ndarray, columns: np.ndarray, tile: np.ndarray, out: np.ndarray
) -> None:
    """The `columns` rise. A tile of them is copied, with a lane for each."""
    lanes, (size, pitch), last = 2 * REGISTER_BYTES // tile.itemsize, block.shape, len(matrix) - 1
    for first in range(0, len(columns), lanes):
        count = min(lanes, len(columns) - first)
        if count == lanes and columns[first + lanes - 1] - columns[first] == lanes - 1:
            for k in range(size):
                store(tile, k * lanes, load2(block, k * pitch + columns[first]))
        else:
            for k in range(size):
                store(tile, k * lanes, splat2(tile, 0.0))
                for lane in range(count):
                    tile[at(k * lanes + lane)] = block[at(k), at(columns[at(first + lane)])]
        total = splat2(tile, 0.0)
        for r0 in range(0, last + 1, _ROWS):
            r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
            r4, r5 = min(r0 + 4, last), min(r0 + 5, last)
            s0 = s1 = s2 = s3 = s4 = s5 = splat2(tile, 0.0)
            for k in range(size):
                line = load2(tile, k * lanes)
                s0 += line * splat2(tile, matrix[at(r0), at(k)])
                s1 += line * splat2(tile, matrix[at(r1), at(k)])
                s2 += line * splat2(tile, matrix[at(r2), at(k)])
                s3 += line * splat2(tile, matrix[at(r3), at(k)])
                s4 += line * splat2(tile, matrix[at(r4), at(k)])
                s5 += line * splat2(tile, matrix[at(r5), at(k)])
            for row, sums in enumerate((s0, s1, s2, s3, s4, s5)):
                if r0 + row <= last:
                    total += sums * sums
        store(out, first, total)
