"""One axis of a NUFFT's tile: where its cells lie, and how coefficients become values on them.

Fourier waves need the whole circle of angles, and cosines only its upper half. The cells go on for
a margin past both ends, so that no window reaches into the next tile.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from anova_gpu.backends import Array, Backend
from anova_gpu.backends.nufft_window import WIDEST_WINDOW

MARGIN = WIDEST_WINDOW // 2 + 1  # cells; one is for the rounding of the nodes
HALF_WAVE = math.sqrt(0.5)  # sqrt(2) cos(k t) = (exp(i k t) + exp(-i k t)) / sqrt(2)


class TileAxis(NamedTuple):
    is_fourier: bool
    bandwidth: int

    @property
    def frequencies(self) -> np.ndarray:
        """With 0, at which the terms without this variable ride."""
        return np.arange(self.bandwidth) - self.place_of_zero

    @property
    def place_of_zero(self) -> int:
        return self.bandwidth // 2 if self.is_fourier else 0

    @property
    def n_modes(self) -> int:
        """Cosines need their mirror images too."""
        return self.bandwidth if self.is_fourier else 2 * self.bandwidth - 1

    @property
    def length(self) -> int:
        return _inner_cells(self.bandwidth) + 2 * MARGIN

    @property
    def period(self) -> int:
        """Cells on the whole circle."""
        return _inner_cells(self.bandwidth) * (1 if self.is_fourier else 2)

    @property
    def origin(self) -> int:
        """The cell at the angle 0."""
        return MARGIN + (self.period // 2 if self.is_fourier else 0)


@lru_cache(1024)
def _inner_cells(bandwidth: int) -> int:
    """Four to a wave of the highest frequency or more, and at least as many as in the margins."""
    return 2 * next_fast_len(max(bandwidth, MARGIN), real=True)


class _Run(NamedTuple):
    """Neighbouring coefficients, and where they lie in the spectrum of the whole circle."""

    rows: slice
    bins: slice
    factors: Array


class AxisWaves:
    """The axis's waves at its cells, each over the window's response; by FFTs, or by a matrix."""

    def __init__(
        self,
        axis: TileAxis,
        response: Callable[[np.ndarray], np.ndarray],
        backend: Backend,
        dtype: np.dtype,
    ) -> None:
        self._axis, self._xp = axis, backend.xp
        runs = _runs_of(axis, response)
        self._matrix = None
        if axis.bandwidth <= backend.nufft_limits().widest_matrix:
            matrix = _synthesise(np.eye(axis.bandwidth, dtype=complex), axis, runs, np)
            self._matrix = backend.asarray(matrix, dtype)
            self._adjoint_matrix = backend.asarray(matrix.conj().T, dtype)
        else:
            self._runs = [run._replace(factors=backend.asarray(run.factors, dtype)) for run in runs]

    def to_cells(self, lines: Array) -> Array:
        """(lines, length) from (lines, bandwidth)."""
        if self._matrix is None:
            return _synthesise(lines, self._axis, self._runs, self._xp)
        return lines @ self._matrix

    def from_cells(self, lines: Array) -> Array:
        """The adjoint of `to_cells`."""
        if self._matrix is None:
            return _analyse(lines, self._axis, self._runs, self._xp)
        return lines @ self._adjoint_matrix


def _runs_of(axis: TileAxis, response: Callable[[np.ndarray], np.ndarray]) -> list[_Run]:
    """The frequencies from 0 up, and those below 0. Their phases put the angle 0 at its cell."""
    frequencies, period, zero = axis.frequencies, axis.period, axis.place_of_zero
    step = 2 * math.pi / period
    factors = np.exp(-1j * step * (frequencies * axis.origin % period))
    factors /= response(step * np.abs(frequencies))
    if axis.is_fourier:
        negative = _Run(slice(zero), slice(-zero, None), factors[:zero])
    else:
        factors[1:] *= HALF_WAVE
        negative = _Run(slice(1, None), slice(-1, -axis.bandwidth, -1), factors[1:].conj())
    return [_Run(slice(zero, None), slice(axis.bandwidth - zero), factors[zero:]), negative]


def _synthesise(lines: Array, axis: TileAxis, runs: list[_Run], xp: ModuleType) -> Array:
    spectrum = xp.zeros((len(lines), axis.period), lines.dtype)
    for rows, bins, factors in runs:
        xp.multiply(lines[:, rows], factors, out=spectrum[:, bins])
    circle = xp.fft.ifft(spectrum, norm="forward")
    wrapped = max(0, axis.length - axis.period)
    return xp.concatenate([circle[:, : axis.length], circle[:, :wrapped]], axis=1)


def _analyse(lines: Array, axis: TileAxis, runs: list[_Run], xp: ModuleType) -> Array:
    circle = xp.zeros((len(lines), axis.period), lines.dtype)
    circle[:, : axis.length] = lines[:, : axis.period]
    if axis.length > axis.period:
        circle[:, : axis.length - axis.period] += lines[:, axis.period :]
    spectrum = xp.fft.fft(circle)
    sums = xp.zeros((len(lines), axis.bandwidth), lines.dtype)
    for rows, bins, factors in runs:
        sums[:, rows] += spectrum[:, bins] * factors.conj()
    return sums
