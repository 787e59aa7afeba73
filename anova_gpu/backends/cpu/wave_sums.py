"""Sums of products of waves against a residual, for the scores of candidate terms.

Most of these matrices are narrow, so with BLAS the time would go into writing and packing them.
Here a tile of rows is copied to a table, and its products never leave the cache.
"""

import numpy as np

from anova_gpu.backends.cpu.simd import (
    CACHE_LINE,
    REGISTER_BYTES,
    add_totals,
    aligned_table,
    inlined,
    lean_kernel,
    load1,
    part,
    splat1,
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

at = np.uintp  # an unsigned index spares Numba's test for a negative one


def wave_sums(
    waves: np.ndarray, left: np.ndarray, right: np.ndarray, score: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    # The kernel's loads rely on this layout.
    waves, score, noise = (np.ascontiguousarray(own, np.float32) for own in (waves, score, noise))
    (order, n_left), n_right, right = (
        left.shape,
        right.shape[1],
        np.ascontiguousarray(right, np.intp),
    )
    padded = np.zeros((order, n_left + -n_left % _LEFTS), np.intp)
    padded[:, :n_left] = left
    workers = thread_count() if len(score) * n_left * n_right > _THREADED_WORK else 1

    def share(worker: int) -> np.ndarray:
        table = aligned_table(_RIGHT + min(n_right, _RIGHTS) * _PITCH, np.float32)
        sums = np.zeros((2, n_right, padded.shape[1]))
        starts = np.arange(worker * _ROWS, len(score), workers * _ROWS)
        _sweep(table, waves, padded, right, score, noise, starts, sums.ravel())
        return sums

    return np.sum(thread_map(share, range(workers)), axis=0)[:, :, :n_left].transpose(0, 2, 1)


@lean_kernel
def _sweep(
    table: np.ndarray, waves: np.ndarray, left: np.ndarray, right: np.ndarray, score: np.ndarray,
    noise: np.ndarray, starts: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """`sums` is (2, right, left), flattened."""
    n_left = left.shape[1]
    for start in starts:
        count = min(_ROWS, len(score) - start)
        for first_right in range(0, right.shape[1], _RIGHTS):
            n_right = min(_RIGHTS, right.shape[1] - first_right)
            for j in range(n_right):
                _multiply(table, _RIGHT + j * _PITCH, waves, right, first_right + j, start, count)
            for first in range(0, n_left, _LEFTS):
                for i in range(_LEFTS):
                    scored, noised = _SCORED + i * _PITCH, _NOISED + i * _PITCH
                    _multiply(table, noised, waves, left, first + i, start, count)
                    for row in range(count):
                        product = table[at(noised + row)]
                        table[at(scored + row)] = product * score[at(start + row)]
                        table[at(noised + row)] = product * product * noise[at(start + row)]
                    for row in range(count, count + -count % _LANES):
                        table[at(scored + row)] = 0
                for j in range(n_right):
                    place = (first_right + j) * n_left + first
                    _add_products(table, _RIGHT + j * _PITCH, count, sums, place)


@part
def _multiply(
    table: np.ndarray, line: int, waves: np.ndarray, numbers: np.ndarray, column: int, start: int,
    count: int,
) -> None:  # fmt: skip
    """Write the product of a column's waves, with zeros up to a whole register."""
    for row in range(count + -count % _LANES):
        table[at(line + row)] = row < count
    for factor in range(len(numbers)):
        number = numbers[factor, column]
        for row in range(count):
            table[at(line + row)] *= waves[at(number), at(start + row)]


@inlined
def _add_products(table: np.ndarray, line: int, count: int, sums: np.ndarray, place: int) -> None:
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
    add_totals(sums, place, s0, s1, s2, s3)
    add_totals(sums, len(sums) // 2 + place, v0, v1, v2, v3)
