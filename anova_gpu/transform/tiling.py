"""Which terms share a NUFFT call.

The vectors of one call share their points, so terms cannot be its vectors. Instead each term gets a
*tile* of one large grid, the *mosaic*, and its own copy of the nodes, moved into that tile.
"""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.series.terms import Term, Terms
from anova_gpu.transform.tile_axes import TileAxis

MAX_INDEX = 2**31 - 1  # cuFINUFFT counts a whole batch's points and cells in 32 bits, unchecked
GRID_COPIES = 8  # held at once by an FFT of cosines, which takes two arrays of the whole circle
_CHEAP_CELLS = 2**16  # padding a tile to so many costs less than another call
_LEAST_SHARING = 16  # terms to a call, below which float64 is cheaper than more calls in float32
_FREE_TILES = 4  # along an axis: so many round hardly more than the nodes have been rounded
_LOOSEST_ACCURACY = 0.1
_DOUBLE = np.dtype(np.float64)

Shape = tuple[TileAxis, ...]


class Tile(NamedTuple):
    term: Term
    variables: Term  # the term's, in the order of the tile's axes


class Tiling(NamedTuple):
    """The plan of one mosaic."""

    tiles: tuple[Tile, ...]
    axes: Shape
    accuracy: float
    precision: np.dtype

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.precision, np.complex64)

    @property
    def rounding(self) -> float:
        return _rounding(self.shape, self.precision)

    @property
    def counts(self) -> tuple[int, ...]:
        """Of tiles along each axis. The grid is near a cube, whose coordinates round least."""
        counts = [1] * len(self.axes)
        while math.prod(counts) < len(self.tiles):
            longer = [(n + 1) * axis.length for n, axis in zip(counts, self.axes, strict=True)]
            counts[longer.index(min(longer))] += 1
        return tuple(counts)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n * axis.length for n, axis in zip(self.counts, self.axes, strict=True))

    def positions(self) -> np.ndarray:
        """(tiles, axes): how many tiles lie before each."""
        return np.column_stack(np.unravel_index(range(len(self.tiles)), self.counts))


class _Group(NamedTuple):
    axes: Shape
    tiles: list[Tile]


def tile_of(term: Term, terms: Terms, bases: Sequence[str]) -> tuple[Tile, Shape]:
    """Axes are sorted, so that terms which differ only in their order are alike."""
    axes = (TileAxis(bases[v] == "exp", n) for v, n in zip(term, terms[term], strict=True))
    shape, variables = zip(*sorted(zip(axes, term, strict=True)), strict=True)
    return Tile(term, variables), shape


def cells_of(axes: Shape) -> int:
    return math.prod(axis.length for axis in axes)


def most_cells(n_bytes: float, precision: np.dtype) -> float:
    """Of a grid that can be worked on within so much memory."""
    return min(MAX_INDEX, n_bytes / (GRID_COPIES * 2 * precision.itemsize))


def plan_tilings(
    tiles: Iterable[tuple[Tile, Shape]],
    accuracy: float,
    precision: np.dtype,
    *,
    most_tiles: float,
    most_bytes: int,
) -> list[Tiling]:
    """As few mosaics as the accuracy and the limits allow. A lone tile may exceed those."""
    groups = _group_like_tiles(tiles, most_tiles)

    def cut(working: np.dtype) -> list[Tiling]:
        tilings = []
        for axes, members in groups:
            reachable = _reachable(accuracy, axes, precision)
            tilings += _cut(Tiling(tuple(members), axes, reachable, working), most_bytes)
        return tilings

    as_given, in_double = cut(precision), cut(_DOUBLE)
    most_calls = max(len(in_double), -(-sum(len(g.tiles) for g in groups) // _LEAST_SHARING))
    is_accurate = all(own.rounding <= own.accuracy for own in as_given)
    return as_given if is_accurate and len(as_given) <= most_calls else in_double


def _group_like_tiles(tiles: Iterable[tuple[Tile, Shape]], most_tiles: float) -> list[_Group]:
    """Largest first. A tile joins a group if padding at most doubles its axes, or is cheap."""
    full: list[_Group] = []
    groups: list[_Group] = []
    for tile, axes in sorted(tiles, key=lambda pair: (-cells_of(pair[1]), pair[1])):
        kinds = [axis.is_fourier for axis in axes]
        most_padded = max(_CHEAP_CELLS, 2 ** len(axes) * cells_of(axes))
        for number, group in enumerate(groups):
            shared = tuple(map(max, group.axes, axes))
            is_alike = [axis.is_fourier for axis in group.axes] == kinds
            if is_alike and cells_of(shared) <= most_padded:
                groups[number] = _Group(shared, group.tiles)
                group.tiles.append(tile)
                break
        else:
            number = len(groups)
            groups.append(_Group(axes, [tile]))
        if len(groups[number].tiles) == most_tiles:
            full.append(groups.pop(number))
    return full + groups


def _cut(whole: Tiling, most_bytes: int) -> list[Tiling]:
    """Into even parts, each within the cells and the accuracy."""

    def is_too_large(n_tiles: int) -> bool:
        part = whole._replace(tiles=whole.tiles[:n_tiles])
        fits = math.prod(part.shape) <= most_cells(most_bytes, part.precision)
        return not fits or part.rounding > part.accuracy

    n_tiles = len(whole.tiles)
    longest = 1 + bisect.bisect_left(range(2, n_tiles + 1), True, key=is_too_large)
    step = -(-n_tiles // -(-n_tiles // longest))
    return [whole._replace(tiles=whole.tiles[i : i + step]) for i in range(0, n_tiles, step)]


def _reachable(accuracy: float, axes: Shape, precision: np.dtype) -> float:
    """The nodes' own rounding limits the accuracy."""
    lengths = [axis.length for axis in axes]
    floor = max(_rounding(lengths, precision), _FREE_TILES * _rounding(lengths, _DOUBLE))
    return min(max(accuracy, floor), _LOOSEST_ACCURACY)


def _rounding(shape: Sequence[int], precision: np.dtype) -> float:
    """A bound on the relative error from rounding a point's place on this grid."""
    return max(shape) * float(np.finfo(precision).eps)
