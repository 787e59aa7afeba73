"""The `ColumnKernels` of the CPU."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anova_gpu.backends.cpu.lookup import piecewise
from anova_gpu.backends.cpu.simd import (
    REGISTER_BYTES,
    lean_kernel,
    load2,
    load_some,
    pointer,
    splat2,
    store,
    store_some,
)
from anova_gpu.backends.cpu.threads import thread_count, thread_map
from anova_gpu.series.bases import LEVELS, WAVES
from anova_gpu.series.column_maps import Piecewise, WaveMix

CACHED_VALUES = 2**16  # stay in the second cache
_FEW_VALUES = 20_000  # cost less to copy than their columns cost to visit
_MANY_ROWS = 20_000  # that repay threads
_UNCOMPILED_ROWS = 4_000  # cost NumPy too little to repay loading a kernel


class CpuColumns:
    def transposed(self, rows: np.ndarray) -> np.ndarray:
        columns, step = np.empty(rows.shape[::-1]), max(64, CACHED_VALUES // rows.shape[1])
        for start in range(0, len(rows), step):
            columns[:, start : start + step] = rows[start : start + step].T
        return columns

    def ranges(self, columns: Sequence[np.ndarray], weights: np.ndarray | None) -> np.ndarray:
        rows: Any = slice(None) if weights is None else np.flatnonzero(weights)
        if len(columns) * len(columns[0]) <= _FEW_VALUES:
            return _ranges(np.array(columns)[:, rows])
        return np.concatenate([_ranges(values[rows][None]) for values in columns])

    def take(self, columns: Sequence[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
        return [values[rows] for values in columns]

    def mapped(
        self,
        columns: Sequence[np.ndarray],
        maps: Sequence[Piecewise | None],
        precision: Any = float,
    ) -> np.ndarray:
        out = np.zeros((len(columns), len(columns[0])), precision)
        jobs = [job for job in zip(columns, maps, out, strict=True) if job[1]]

        if not piecewise.overloads and out.shape[1] <= _UNCOMPILED_ROWS:
            for values, own, row in jobs:
                row[:] = _plain_piecewise(values, own)  # type: ignore[arg-type]
            return out

        def fill(share: Sequence[tuple[np.ndarray, Any, np.ndarray]]) -> None:
            for values, own, row in share:
                piecewise(_read_only(values), *own[:3], float(own.missing), row)

        workers = thread_count() if out.shape[1] > _MANY_ROWS else 1
        thread_map(fill, [jobs[first::workers] for first in range(workers)])
        return out

    def waves(self, angles: np.ndarray, rows: range, mixes: Sequence[WaveMix]) -> np.ndarray:
        out = np.empty((sum(len(mix.offsets) for mix in mixes), len(rows)), np.float32)
        done = 0
        for mix in mixes:
            own = out[done : (done := done + len(mix.offsets))]
            t = (angles[mix.variable, rows.start : rows.stop] - mix.origin) * mix.stretch
            _fill_waves(t.astype(np.float32, copy=False), mix, own)
        return out


def _ranges(columns: np.ndarray) -> np.ndarray:
    found = np.empty((len(columns), 3))
    found[:, 0] = columns.min(axis=1, initial=np.inf)
    found[:, 1] = np.fmax.reduce(columns, axis=1, initial=-np.inf)
    found[:, 2] = has_gaps = np.isnan(found[:, 0])
    if has_gaps.any():
        found[:, 0] = np.fmin.reduce(columns, axis=1, initial=np.inf)
    return found


def _plain_piecewise(values: np.ndarray, own: Piecewise) -> np.ndarray:
    """Give what the kernel gives, to the last bit."""
    places = np.maximum(np.searchsorted(own.knots, values, "right") - 1, 0)
    with np.errstate(all="ignore"):
        beyond, slopes = values - own.knots[places], own.slopes[places]
        rises = np.where((beyond > 0) & (slopes != 0), slopes * beyond, 0.0)
    return np.where(np.isnan(values), own.missing, own.heights[places] + rises)


def _read_only(values: np.ndarray) -> np.ndarray:
    """Numba compiles anew for each kind of array, so it is only ever shown one."""
    view = np.ascontiguousarray(values, float).view()
    view.flags.writeable = False
    return view


def _fill_waves(t: np.ndarray, mix: WaveMix, out: np.ndarray) -> None:
    matrix, offsets = np.array(mix.matrix, np.float32, order="C"), mix.offsets.astype(np.float32)
    if mix.basis == LEVELS:
        by_level = np.column_stack([matrix, np.zeros_like(offsets)]) - offsets[:, None]
        by_level.take(t.astype(np.intp), axis=1, out=out, mode="clip")
    elif mix.basis == WAVES:
        _mix_harmonics(np.stack([np.cos(t), np.sin(t)]), matrix, offsets, out)
    else:
        _mix_harmonics(np.cos(t)[None], matrix * np.float32(math.sqrt(2)), offsets, out)


def _mix_harmonics(
    firsts: np.ndarray, matrix: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    """From cos t, and any sin t."""
    waves = np.empty((2 * len(firsts) + len(matrix), REGISTER_BYTES // 2), np.float32)
    _sweep_harmonics(waves, firsts, matrix, offsets, out)


@lean_kernel
def _sweep_harmonics(
    waves: np.ndarray, firsts: np.ndarray, matrix: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    """Both obey u(k + 1) = 2 cos t u(k) - u(k - 1). `waves` holds a vector of nodes for each k."""
    (period, n_nodes), count, lanes = firsts.shape, len(matrix), waves.shape[1]
    factors, shifts = pointer(matrix, 0), pointer(offsets, 0)
    for start in range(0, n_nodes, lanes):
        for k in range(period):
            store(waves, k * lanes, splat2(waves, 1 - k))
            store(
                waves, (period + k) * lanes, load_some(firsts, k * n_nodes + start, n_nodes - start)
            )
        twice = load2(waves, period * lanes) * splat2(waves, 2.0)
        for i in range(count):
            last, before = load2(waves, (period + i) * lanes), load2(waves, i * lanes)
            store(waves, (2 * period + i) * lanes, twice * last - before)
            mixed = splat2(waves, -shifts[i])
            for k in range(i + 1):
                mixed += load2(waves, (period + k) * lanes) * splat2(waves, factors[i * count + k])
            store_some(out, i * n_nodes + start, mixed, n_nodes - start)
