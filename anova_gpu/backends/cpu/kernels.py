"""Register-blocked kernels for the panels of a `Layout`.

The table is one flat array: `pitch` elements a row, of which `block` hold nodes. Vectors run
along the nodes, so that panels of any width fill them. Scratch rows follow the layout's own:
one for the values, four for products of left factors, then one scaled copy of a right factor.
"""

import math
from typing import Any

import numpy as np

from anova_gpu.backends.cpu.simd import (
    REGISTER_BYTES,
    add_totals,
    inlined,
    lean_kernel,
    load1,
    load2,
    part,
    splat1,
    splat2,
    store,
)
from anova_gpu.series.layout import COSINES_AND_SINES, INDICATORS, Layout

# Taylor series, highest power first: exact to rounding for half angles, which are within pi / 2.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


@inlined
def _rotate(sine: Any, cosine: Any, turn_sin: Any, turn_cos: Any) -> tuple[Any, Any]:
    return sine * turn_cos + cosine * turn_sin, cosine * turn_cos - sine * turn_sin


@part
def _tabulate(
    table: np.ndarray, pitch: int, block: int, layout: Layout, angles: np.ndarray, start: int,
    count: int,
) -> None:  # fmt: skip
    """Fill the ladders by repeated rotation, whose error grows only linearly with frequency.

    Odd and even frequencies turn side by side, since each rotation must wait for the one before.
    """
    step = 2 * REGISTER_BYTES // table.itemsize
    ladders = layout.ladders
    for ladder in range(len(ladders)):
        variable, length, kind = ladders[ladder, 0], ladders[ladder, 2], ladders[ladder, 3]
        first = ladders[ladder, 1] * pitch
        if kind == INDICATORS:
            for at in range(first, first + length * pitch, pitch):
                for node in range(0, block, step):
                    store(table, at + node, splat2(table, 0.0))
            for node in range(count):
                level = int(angles[variable, np.uintp(start + node)])
                if 0 <= level < length:
                    table[np.uintp(first + level * pitch + node)] = 1
            continue
        for node in range(count):
            table[np.uintp(first + node)] = angles[variable, np.uintp(start + node)]
        for node in range(count, block):
            table[first + node] = 0
        periodic = kind == COSINES_AND_SINES
        scale = splat2(table, 1.0 if periodic else math.sqrt(2.0))
        for at in range(first, first + block, step):
            half = load2(table, at) * splat2(table, 0.5)
            square = half * half
            sine, cosine = splat2(table, _SINE[0]), splat2(table, _COSINE[0])
            for power in range(1, len(_SINE)):
                sine = sine * square + splat2(table, _SINE[power])
                cosine = cosine * square + splat2(table, _COSINE[power])
            sine = sine * half
            turn_sin = (sine + sine) * cosine
            turn_cos = splat2(table, 1.0) - (sine + sine) * sine
            odd_sin, odd_cos = turn_sin * scale, turn_cos * scale
            even_sin, even_cos = _rotate(odd_sin, odd_cos, turn_sin, turn_cos)
            turn_sin, turn_cos = _rotate(turn_sin, turn_cos, turn_sin, turn_cos)
            rung = (1 + periodic) * pitch
            end = at + length * pitch
            for row in range(at, end, 2 * rung):
                store(table, row, odd_cos)
                if periodic:
                    store(table, row + pitch, odd_sin)
                if row + rung < end:
                    store(table, row + rung, even_cos)
                    if periodic:
                        store(table, row + rung + pitch, even_sin)
                odd_sin, odd_cos = _rotate(odd_sin, odd_cos, turn_sin, turn_cos)
                even_sin, even_cos = _rotate(even_sin, even_cos, turn_sin, turn_cos)


@inlined
def _multiply_rows(table: np.ndarray, block: int, first: int, second: int, target: int) -> None:
    for node in range(0, block, 2 * REGISTER_BYTES // table.itemsize):
        store(table, target + node, load2(table, first + node) * load2(table, second + node))


@part
def _multiply_left(
    table: np.ndarray, pitch: int, block: int, left_rows: np.ndarray, at: int, depth: int,
    scratch: int,
) -> None:  # fmt: skip
    """Write a group's four left factors, each a product of `depth` rows, to scratch rows."""
    for strip in range(4):
        source, target = left_rows[at + strip] * pitch, scratch + strip * pitch
        for factor in range(1, depth):
            _multiply_rows(table, block, source, left_rows[at + 4 * factor + strip] * pitch, target)
            source = target


@inlined
def _left_offsets(
    pitch: int, left_rows: np.ndarray, at: int, depth: int, scratch: int
) -> tuple[int, int, int, int]:
    if depth > 1:
        return scratch, scratch + pitch, scratch + 2 * pitch, scratch + 3 * pitch
    a, b, c, d = left_rows[at], left_rows[at + 1], left_rows[at + 2], left_rows[at + 3]
    return a * pitch, b * pitch, c * pitch, d * pitch


@part
def _add_forward(
    table: np.ndarray, pitch: int, block: int, layout: Layout, packed: np.ndarray,
    first_panel: int, end_panel: int,
) -> None:  # fmt: skip
    """Add these panels' part of B c to the row of values."""
    step = 2 * REGISTER_BYTES // table.itemsize
    values = layout.table_rows * pitch
    panels, left_rows = layout.panels, layout.left_rows
    for panel in range(first_panel, end_panel):
        right, width, depth = panels[panel, 0] * pitch, panels[panel, 1], panels[panel, 2]
        for group in range(panels[panel, 3]):
            at = panels[panel, 4] + 4 * depth * group
            if depth > 1:
                _multiply_left(table, pitch, block, left_rows, at, depth, values + pitch)
            l0, l1, l2, l3 = _left_offsets(pitch, left_rows, at, depth, values + pitch)
            first = panels[panel, 5] + 4 * width * group
            for node in range(0, block, step):
                s0 = s1 = s2 = s3 = splat2(table, 0.0)
                for k in range(width):
                    r, slot = load2(table, right + k * pitch + node), first + 4 * k
                    s0 += r * splat2(table, packed[np.uintp(slot)])
                    s1 += r * splat2(table, packed[np.uintp(slot + 1)])
                    s2 += r * splat2(table, packed[np.uintp(slot + 2)])
                    s3 += r * splat2(table, packed[np.uintp(slot + 3)])
                total = load2(table, values + node) + s0 * load2(table, l0 + node)
                total += s1 * load2(table, l1 + node)
                total += s2 * load2(table, l2 + node)
                store(table, values + node, total + s3 * load2(table, l3 + node))


@part
def _add_adjoint(
    table: np.ndarray, pitch: int, block: int, layout: Layout, sums: np.ndarray,
    first_panel: int, end_panel: int,
) -> None:  # fmt: skip
    """Add these panels' part of B^T v, for the row of values v, to the packed sums."""
    step = REGISTER_BYTES // table.itemsize
    values = layout.table_rows * pitch
    scratch, scaled = values + pitch, values + 5 * pitch
    panels, left_rows = layout.panels, layout.left_rows
    for panel in range(first_panel, end_panel):
        right, width, depth = panels[panel, 0] * pitch, panels[panel, 1], panels[panel, 2]
        scales_left = 4 * panels[panel, 3] < width  # v goes into the side with fewer rows
        if not scales_left:
            for row in range(0, width * pitch, pitch):
                _multiply_rows(table, block, right + row, values, scaled + row)
            right = scaled
        for group in range(panels[panel, 3]):
            at = panels[panel, 4] + 4 * depth * group
            if depth > 1:
                _multiply_left(table, pitch, block, left_rows, at, depth, scratch)
            lefts = _left_offsets(pitch, left_rows, at, depth, scratch)
            if scales_left:
                for strip in range(4):
                    _multiply_rows(table, block, lefts[strip], values, scratch + strip * pitch)
                lefts = scratch, scratch + pitch, scratch + 2 * pitch, scratch + 3 * pitch
            l0, l1, l2, l3 = lefts
            first = panels[panel, 5] + 4 * width * group
            for k in range(0, width - 2, 3):
                row = right + k * pitch
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = splat1(table, 0.0)
                for node in range(0, block, step):
                    a, b = load1(table, row + node), load1(table, row + pitch + node)
                    c = load1(table, row + 2 * pitch + node)
                    left = load1(table, l0 + node)
                    a0, b0, c0 = a0 + a * left, b0 + b * left, c0 + c * left
                    left = load1(table, l1 + node)
                    a1, b1, c1 = a1 + a * left, b1 + b * left, c1 + c * left
                    left = load1(table, l2 + node)
                    a2, b2, c2 = a2 + a * left, b2 + b * left, c2 + c * left
                    left = load1(table, l3 + node)
                    a3, b3, c3 = a3 + a * left, b3 + b * left, c3 + c * left
                add_totals(sums, first + 4 * k, a0, a1, a2, a3)
                add_totals(sums, first + 4 * k + 4, b0, b1, b2, b3)
                add_totals(sums, first + 4 * k + 8, c0, c1, c2, c3)
            for k in range(width - width % 3, width):
                s0 = s1 = s2 = s3 = splat2(table, 0.0)
                for node in range(0, block, 2 * step):
                    r = load2(table, right + k * pitch + node)
                    s0 += r * load2(table, l0 + node)
                    s1 += r * load2(table, l1 + node)
                    s2 += r * load2(table, l2 + node)
                    s3 += r * load2(table, l3 + node)
                add_totals(sums, first + 4 * k, s0, s1, s2, s3)


@lean_kernel
def sweep(
    table: np.ndarray, pitch: int, block: int, layout: Layout, angles: np.ndarray, start: int,
    stop: int, edges: np.ndarray, packed: np.ndarray, values: np.ndarray, weights: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    """Over nodes start..stop: sums += B^T (w (B c + v)), or v = B c if `sums` is empty.

    The panels between two `edges` are a series of their own, and each vector has values for each
    series. Any of `packed`, `values` and `weights` may be empty, and is then left out.
    """
    row, n_parts = layout.table_rows * pitch, len(edges) - 1
    for first in range(start, stop, block):
        count = min(block, stop - first)
        _tabulate(table, pitch, block, layout, angles, first, count)
        for line in range(max(len(packed) * n_parts, len(values))):
            vector, low, high = line // n_parts, edges[line % n_parts], edges[line % n_parts + 1]
            for node in range(block):
                table[np.uintp(row + node)] = 0
            if len(packed):
                _add_forward(table, pitch, block, layout, packed[vector], low, high)
            if not len(sums):
                for node in range(count):
                    values[line, np.uintp(first + node)] = table[np.uintp(row + node)]
                continue
            if len(values):
                for node in range(count):
                    table[np.uintp(row + node)] += values[line, np.uintp(first + node)]
            if len(weights):
                for node in range(count):
                    table[np.uintp(row + node)] *= weights[np.uintp(first + node)]
            for node in range(count, block):
                table[row + node] = 0
            _add_adjoint(table, pitch, block, layout, sums[vector], low, high)


@lean_kernel
def write_block(
    table: np.ndarray, pitch: int, block: int, layout: Layout, angles: np.ndarray, start: int,
    stop: int, origin: int, out: np.ndarray,
) -> None:  # fmt: skip
    """out[coefficient, node - origin] = B[node, coefficient] for nodes start..stop."""
    scratch = (layout.table_rows + 1) * pitch
    panels, left_rows = layout.panels, layout.left_rows
    for first in range(start, stop, block):
        count = min(block, stop - first)
        _tabulate(table, pitch, block, layout, angles, first, count)
        for panel in range(len(panels)):
            right, width, depth = panels[panel, 0] * pitch, panels[panel, 1], panels[panel, 2]
            for group in range(panels[panel, 3]):
                at = panels[panel, 4] + 4 * depth * group
                if depth > 1:
                    _multiply_left(table, pitch, block, left_rows, at, depth, scratch)
                lefts = _left_offsets(pitch, left_rows, at, depth, scratch)
                for slot in range(4 * width):
                    target = layout.sources[panels[panel, 5] + 4 * width * group + slot]
                    if target == len(out):
                        continue
                    left, row = lefts[slot % 4], right + slot // 4 * pitch
                    for node in range(count):
                        product = table[np.uintp(left + node)] * table[np.uintp(row + node)]
                        out[np.uintp(target), np.uintp(first - origin + node)] = product
