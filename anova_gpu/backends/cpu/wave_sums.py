"""Sums of products of waves against a residual, for the scores of candidate terms.

Most of these matrices are narrow, so with BLAS the time would go into writing and packing them.
Here a tile of rows is copied to a table, and its products never leave the cache.
"""

from typing import Any

import numpy as np

from anova_gpu.backends.cpu.simd import (
    CACHE_LINE,
    REGISTER_BYTES,
    Pointer,
    add_totals,
    aligned_table,
    inlined,
    lean_kernel,
    load1,
    load_some,
    pointer,
    splat1,
    splat2,
    store,
)
from anova_gpu.backends.cpu.threads import thread_count, thread_map

_LANES = REGISTER_BYTES // 4
_ROWS = 512  # of a tile, whose left factors stay in the first cache
_PITCH = _ROWS + CACHE_LINE // 4  # so that the table's lines do not compete for the same cache sets
_LEFTS = 4  # that share each load of a right factor; as many as `add_totals` takes
_RIGHTS = 128  # that stay in the second cache
_THREADED_WORK = 2e7  # rows times products
# Where the table's parts start: left products times the score, their squares times the noise, and
# the right products.
_SCORED, _NOISED, _RIGHT = (lines * _LEFTS * _PITCH for lines in range(3))


def wave_sums(
    waves: np.ndarray, left: np.ndarray, right: np.ndarray, score: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    # The kernel's loads rely on this layout.
    waves, score, noise = (np.ascontiguousarray(own, np.float32) for own in (waves, score, noise))
    (order, n_left), n_right = left.shape, right.shape[1]
    lefts, rights = (
        np.zeros((n_left + -n_left % _LEFTS, order), np.intp),
        right.T.astype(np.intp, "C"),
    )
    lefts[:n_left] = left.T
    workers = thread_count() if len(score) * n_left * n_right > _THREADED_WORK else 1

    def share(worker: int) -> np.ndarray:
        table = aligned_table(_RIGHT + min(n_right, _RIGHTS) * _PITCH, np.float32)
        sums = np.zeros((2, n_right, len(lefts)))
        _sweep(table, waves, lefts, rights, score, noise, worker * _ROWS, workers * _ROWS, sums)
        return sums

    return np.sum(thread_map(share, range(workers)), axis=0)[:, :, :n_left].transpose(0, 2, 1)


@lean_kernel
def _sweep(
    memory: np.ndarray, waves: np.ndarray, left: np.ndarray, right: np.ndarray, score: np.ndarray,
    noise: np.ndarray, first_row: int, step: int, sums: np.ndarray,
) -> None:  # fmt: skip
    """Over a tile every `step` rows. `sums` is (2, right, left)."""
    table, lefts, rights = pointer(memory, 0), pointer(left, 0), pointer(right, 0)
    (n_left, left_order), (n_right, right_order), n_rows = left.shape, right.shape, len(score)
    for start in range(first_row, n_rows, step):
        count, tile = min(_ROWS, n_rows - start), pointer(waves, start)
        for first_right in range(0, n_right, _RIGHTS):
            last_right = min(first_right + _RIGHTS, n_right)
            for j in range(first_right, last_right):
                for row in range(0, count, 2 * _LANES):
                    product = _product(tile, n_rows, rights, j, right_order, row, count)
                    store(table, _RIGHT + (j - first_right) * _PITCH + row, product)
            for first in range(0, n_left, _LEFTS):
                for i in range(_LEFTS):
                    for row in range(0, count, 2 * _LANES):
                        product = _product(tile, n_rows, lefts, first + i, left_order, row, count)
                        scored = product * load_some(score, start + row, count - row)
                        noised = product * product * load_some(noise, start + row, count - row)
                        store(table, _SCORED + i * _PITCH + row, scored)
                        store(table, _NOISED + i * _PITCH + row, noised)
                for j in range(first_right, last_right):
                    line, totals = (
                        _RIGHT + (j - first_right) * _PITCH,
                        pointer(sums, j * n_left + first),
                    )
                    _add_products(table, line, count, totals, n_left * n_right)


@inlined
def _product(
    tile: Pointer, pitch: int, numbers: Pointer, index: int, order: int, row: int, count: int
) -> Any:
    """Multiply the waves that this index lists, at a vector of rows."""
    product = splat2(tile, 1.0)
    for factor in range(index * order, (index + 1) * order):
        product = product * load_some(tile, numbers[factor] * pitch + row, count - row)
    return product


@inlined
def _add_products(table: Pointer, line: int, count: int, sums: Pointer, half: int) -> None:
    """Of the left factors with the right one in this line."""
    s0 = s1 = s2 = s3 = v0 = v1 = v2 = v3 = splat1(table, 0.0)
    for row in range(0, count, _LANES):
        wave = load1(table, line + row)
        s0 += wave * load1(table, _SCORED + row)
        s1 += wave * load1(table, _SCORED + _PITCH + row)
        s2 += wave * load1(table, _SCORED + 2 * _PITCH + row)
        s3 += wave * load1(table, _SCORED + 3 * _PITCH + row)
        square = wave * wave
        v0 += square * load1(table, _NOISED + row)
        v1 += square * load1(table, _NOISED + _PITCH + row)
        v2 += square * load1(table, _NOISED + 2 * _PITCH + row)
        v3 += square * load1(table, _NOISED + 3 * _PITCH + row)
    add_totals(sums, 0, s0, s1, s2, s3)
    add_totals(sums, half, v0, v1, v2, v3)
