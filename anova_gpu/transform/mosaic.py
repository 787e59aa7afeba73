"""What a NUFFT call works on: a mosaic of many terms' fine grids, or one term's modes."""

import math
from collections.abc import Sequence

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.backends.protocol import NufftShape
from anova_gpu.transform.boxes import Boxes
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.tile_axes import HALF_WAVE, AxisWaves
from anova_gpu.transform.tiling import Tiling

_LEAST_MODES = 16  # fewer round no less


class Mosaic:
    """Axis after axis turns from frequencies into cells, for all terms at once.

    The library only interpolates and spreads.
    """

    def __init__(
        self,
        nodes: Nodes,
        tiling: Tiling,
        boxes: Boxes,
        tolerance: float,
        waves: Sequence[AxisWaves],
    ) -> None:
        self.tiling, self.n_cells = tiling, math.prod(tiling.shape)
        self.call = NufftShape(tiling.shape, tolerance, tiling.precision, is_grid=True)
        self._nodes, self._boxes, self._waves, self._xp = nodes, boxes, waves, nodes.backend.xp

    def points(self, start: int, stop: int) -> list[Array]:
        """For each axis, these nodes in one tile after another. The grid spans -pi to pi."""
        backend, tiling, points = self._nodes.backend, self.tiling, []
        positions = tiling.positions()
        for number, (axis, n_cells) in enumerate(zip(tiling.axes, self.call.shape, strict=True)):
            variables = backend.asarray(np.array([tile.variables[number] for tile in tiling.tiles]))
            origins = positions[:, [number]] * axis.length + axis.origin - n_cells // 2
            places = self._nodes.angles[variables, start:stop].astype(np.float64, copy=False)
            places *= axis.period / n_cells
            places += backend.asarray(2 * math.pi / n_cells * origins)
            points.append(self._xp.ascontiguousarray(places, tiling.precision).reshape(-1))
        return points

    def to_arrays(self, coefficients: Array) -> Array:
        """(batch, *call.shape), from whole vectors of coefficients."""
        grids = self._boxes.fill(coefficients)
        for axis, waves in zip(self.tiling.axes, self._waves, strict=True):
            turned = self._xp.moveaxis(grids, 1, -1)
            cells = waves.to_cells(turned.reshape(-1, axis.bandwidth))
            grids = cells.reshape(*turned.shape[:-1], -1)
        return self._xp.ascontiguousarray(grids)

    def add_to(self, sums: Array, grids: Array) -> None:
        """Add the adjoint of `to_arrays`."""
        for axis, waves in zip(self.tiling.axes[::-1], self._waves[::-1], strict=True):
            lines = waves.from_cells(grids.reshape(-1, axis.length))
            grids = self._xp.moveaxis(lines.reshape(*grids.shape[:-1], -1), -1, 1)
        self._boxes.add_to(sums, grids)


class Modes:
    """A term alone, with the interface of a `Mosaic`. The library does the whole transform."""

    def __init__(self, nodes: Nodes, tiling: Tiling, boxes: Boxes, tolerance: float) -> None:
        self.tiling, self.n_cells = tiling, fine_cells(tiling)
        shape = tuple(axis.n_modes for axis in tiling.axes)
        # Its fine grid goes round the whole circle, and FINUFFT refuses what that cannot reach.
        rounding = max(_LEAST_MODES, *shape) * float(np.finfo(tiling.precision).eps)
        self.call = NufftShape(shape, max(tolerance, rounding), tiling.precision, is_grid=False)
        self._nodes, self._boxes, self._xp = nodes, boxes, nodes.backend.xp
        self._cosine_axes = [n for n, axis in enumerate(tiling.axes, 1) if not axis.is_fourier]

    def points(self, start: int, stop: int) -> list[Array]:
        angles = (self._nodes.angles[v, start:stop] for v in self.tiling.tiles[0].variables)
        return [own.astype(self.tiling.precision, copy=False) for own in angles]

    def to_arrays(self, coefficients: Array) -> Array:
        xp, modes = self._xp, self._boxes.fill(coefficients)
        for axis in self._cosine_axes:
            zero, above = xp.split(modes, [1], axis)
            above = above * HALF_WAVE
            modes = xp.concatenate([xp.flip(above, axis), zero, above], axis)
        return xp.ascontiguousarray(modes)

    def add_to(self, sums: Array, modes: Array) -> None:
        xp = self._xp
        for axis in self._cosine_axes:
            centre = modes.shape[axis] // 2
            below, zero, above = xp.split(modes, [centre, centre + 1], axis)
            modes = xp.concatenate([zero, (xp.flip(below, axis) + above) * HALF_WAVE], axis)
        self._boxes.add_to(sums, modes)


def fine_cells(tiling: Tiling) -> int:
    """A bound on the library's own grid for one term, whose axes have fast FFT lengths."""
    return math.prod(max(32, int(2.25 * axis.n_modes)) for axis in tiling.axes)
