"""Cuts a `Layout` into the stages, segments and tiles that `kernels/direct.cu` describes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from anova_gpu.series.layout import COSINES_AND_SINES, GROUP, Layout

NODES = 32  # one warp
THREADS = 256
WIDTH = 8
SEGMENTS = 22  # in float64, the table then just fits the 48 KiB that every card allows
ROW_PITCH = NODES + 1
SEGMENT_PITCH = WIDTH * ROW_PITCH + 1
DEFINITIONS = (
    f"-DNODES={NODES}",
    f"-DTHREADS={THREADS}",
    f"-DWIDTH={WIDTH}",
    f"-DSTRIPS={GROUP}",
    f"-DSEGMENTS={SEGMENTS}",
    f"-DROW_PITCH={ROW_PITCH}",
    f"-DSEGMENT_PITCH={SEGMENT_PITCH}",
)
_ONES = -1  # beside the kinds of ladder
# Half of a stage's segments for right factors and half for left ones gives it the most tiles.
_BAND = WIDTH * (SEGMENTS // 2)


class Schedule(NamedTuple):
    """Arrays of int32 whose rows are the kernels' structs."""

    stages: np.ndarray
    segments: np.ndarray
    tiles: np.ndarray
    lefts: np.ndarray
    sources: np.ndarray  # (tiles, WIDTH, GROUP): each place's coefficient, `size` for padding


class _Tile(NamedTuple):
    right_row: int
    width: int
    left_rows: list[int]  # by factor, then strip
    first_slot: int
    only_strip: int  # -1 for all of them


def schedule(layout: Layout) -> Schedule:
    segments, segment_of, step_of = _segments(layout)
    stages, origins = [], []
    tiles: list[tuple[int, ...]] = []
    used: list[int] = []
    lefts: list[int] = []
    offsets: dict[int, int] = {}  # of the open stage's segments in the table
    first_tile = 0

    def close_stage() -> None:
        stages.append((len(used), len(offsets), first_tile, len(tiles) - first_tile, 0))
        used.extend(offsets)
        offsets.clear()

    for tile in _tiles(layout, segment_of):
        needed = {segment_of[row] for row in (tile.right_row, *tile.left_rows)}
        if len(needed | offsets.keys()) > SEGMENTS or len(tiles) - first_tile == THREADS:
            close_stage()
            first_tile = len(tiles)
        for segment in sorted(needed - offsets.keys()):
            offsets[segment] = len(offsets) * SEGMENT_PITCH
        depth = len(tile.left_rows) // GROUP
        tiles.append((offsets[segment_of[tile.right_row]], tile.width, depth, len(lefts) // GROUP))
        lefts += [offsets[segment_of[row]] + step_of[row] * ROW_PITCH for row in tile.left_rows]
        origins.append((tile.first_slot, tile.width, tile.only_strip))
    close_stage()

    first_slot, width, only_strip = np.array(origins).T[:, :, None, None]
    k, strip = np.indices((WIDTH, GROUP))
    is_real = (k < width) & ((only_strip < 0) | (only_strip == strip))
    slots = layout.sources.take(first_slot + k * GROUP + strip, mode="clip")
    parts = stages, segments[used], tiles, lefts, np.where(is_real, slots, layout.size)
    return Schedule(*(np.array(part, np.int32) for part in parts))


def joint_schedule(layouts: Sequence[Layout]) -> Schedule:
    """Put several series' work and coefficients one after another. Each stage names its series."""
    size, shifted = sum(layout.size for layout in layouts), []
    n_segments = n_tiles = n_lefts = n_coefficients = 0
    for part, layout in enumerate(layouts):
        stages, segments, tiles, lefts, sources = schedule(layout)
        stages += np.array([n_segments, 0, n_tiles, 0, part], np.int32)
        tiles[:, -1] += n_lefts
        sources = np.where(sources < layout.size, sources + n_coefficients, size)
        shifted.append((stages, segments, tiles, lefts, sources))
        n_segments += len(segments)
        n_tiles += len(tiles)
        n_lefts += len(lefts) // GROUP
        n_coefficients += layout.size
    return Schedule(*(np.concatenate(own, dtype=np.int32) for own in zip(*shifted, strict=True)))


def _segments(layout: Layout) -> tuple[np.ndarray, list[int], list[int]]:
    """All segments; and for each table row, its segment and its place in that."""
    segments, segment_of, step_of = [(0, 0, _ONES)], [0], [0]
    for variable, _, length, kind in layout.ladders.tolist():
        for row in range(length):
            if row % WIDTH == 0:
                frequency = 1 + (row // 2 if kind == COSINES_AND_SINES else row)
                segments.append((variable, frequency, kind))
            segment_of.append(len(segments) - 1)
            step_of.append(row % WIDTH)
    return np.array(segments), segment_of, step_of


def _tiles(layout: Layout, segment_of: list[int]) -> Iterator[_Tile]:
    for right_row, width, depth, n_groups, left_start, first_slot in layout.panels.tolist():
        left_rows = layout.left_rows[left_start : left_start + n_groups * depth * GROUP]
        for band in range(0, width, _BAND):
            for group, rows in enumerate(left_rows.reshape(n_groups, -1).tolist()):
                parts = [(rows, -1)]
                if len({segment_of[row] for row in rows}) >= SEGMENTS:
                    # Strips of high order from different terms: each gets a tile of its own.
                    parts = [(np.repeat(rows[s::GROUP], GROUP).tolist(), s) for s in range(GROUP)]
                for part, strip in parts:
                    for k in range(band, min(band + _BAND, width), WIDTH):
                        slot = first_slot + GROUP * (group * width + k)
                        yield _Tile(right_row + k, min(WIDTH, width - k), part, slot, strip)
