"""Register-blocked kernels for the panels of a `Layout`.

The table is one flat array: `pitch` elements a row, of which `block` hold nodes. Vectors run
along the nodes, so that panels of any width fill them. Scratch rows follow the layout's own:
one for the values, four for products of left factors, then one scaled copy of a right factor.

Every fit waits for these to compile, so they work on pointers, and on whole vectors where they can.
"""

import math
from typing import Any

import numpy as np

from anova_gpu.backends.cpu.simd import (
    Pointer,
    add_totals,
    inlined,
    lanes_of,
    lean_kernel,
    load1,
    load2,
    load_some,
    part,
    pointer,
    splat1,
    splat2,
    store,
    store_some,
)
from anova_gpu.series.layout import COSINES_AND_SINES, INDICATORS

# Taylor series, highest power first: exact to rounding for half angles, which are within pi / 2.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))
_LADDER, _PANEL = 4, 6  # numbers that describe one


@inlined
def _rotate(sine: Any, cosine: Any, turn_sin: Any, turn_cos: Any) -> tuple[Any, Any]:
    return sine * turn_cos + cosine * turn_sin, cosine * turn_cos - sine * turn_sin


@part
def _tabulate(
    table: Pointer, pitch: int, block: int, ladders: Pointer, n_ladders: int, angles: Pointer,
    n_nodes: int, start: int, count: int,
) -> None:  # fmt: skip
    """Fill the ladders by repeated rotation, whose error grows only linearly with frequency.

    Odd and even frequencies turn side by side, since each rotation must wait for the one before.
    """
    step = 2 * lanes_of(table)
    for ladder in range(0, _LADDER * n_ladders, _LADDER):
        source, first = ladders[ladder] * n_nodes + start, ladders[ladder + 1] * pitch
        length, kind = ladders[ladder + 2], ladders[ladder + 3]
        if kind == INDICATORS:
            for at in range(first, first + length * pitch, pitch):
                for node in range(0, block, step):
                    store(table, at + node, splat2(table, 0.0))
            for node in range(count):
                level = np.intp(angles[source + node])
                if 0 <= level < length:
                    table[first + level * pitch + node] = 1
            continue
        periodic = kind == COSINES_AND_SINES
        scale = splat2(table, 1.0 if periodic else math.sqrt(2.0))
        for node in range(0, block, step):
            half = load_some(angles, source + node, count - node) * splat2(table, 0.5)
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
            end = first + node + length * pitch
            for row in range(first + node, end, 2 * rung):
                store(table, row, odd_cos)
                if periodic:
                    store(table, row + pitch, odd_sin)
                if row + rung < end:
                    store(table, row + rung, even_cos)
                    if periodic:
                        store(table, row + rung + pitch, even_sin)
                odd_sin, odd_cos = _rotate(odd_sin, odd_cos, turn_sin, turn_cos)
                even_sin, even_cos = _rotate(even_sin, even_cos, turn_sin, turn_cos)


@part
def _multiply_rows(table: Pointer, block: int, first: int, second: int, target: int) -> None:
    for node in range(0, block, 2 * lanes_of(table)):
        store(table, target + node, load2(table, first + node) * load2(table, second + node))


@inlined
def _rows_at(pitch: int, left_rows: Pointer, at: int) -> tuple[int, int, int, int]:
    a, b, c, d = left_rows[at], left_rows[at + 1], left_rows[at + 2], left_rows[at + 3]
    return a * pitch, b * pitch, c * pitch, d * pitch


@part
def _left_factors(
    table: Pointer, pitch: int, block: int, left_rows: Pointer, at: int, depth: int, scratch: int
) -> tuple[int, int, int, int]:
    """Find a group's four left factors. Products of several rows are written to scratch rows."""
    if depth == 1:
        return _rows_at(pitch, left_rows, at)
    for factor in range(4, 4 * depth):
        target = scratch + factor % 4 * pitch
        source = left_rows[at + factor - 4] * pitch if factor < 8 else target
        _multiply_rows(table, block, source, left_rows[at + factor] * pitch, target)
    return scratch, scratch + pitch, scratch + 2 * pitch, scratch + 3 * pitch


@part
def _add_forward(
    table: Pointer, pitch: int, block: int, values: int, panels: Pointer, first_panel: int,
    end_panel: int, left_rows: Pointer, packed: Pointer,
) -> None:  # fmt: skip
    """Add these panels' part of B c to the row of values."""
    for panel in range(_PANEL * first_panel, _PANEL * end_panel, _PANEL):
        right, width, depth = panels[panel] * pitch, panels[panel + 1], panels[panel + 2]
        for group in range(panels[panel + 3]):
            at, first = panels[panel + 4] + 4 * depth * group, panels[panel + 5] + 4 * width * group
            l0, l1, l2, l3 = _rows_at(pitch, left_rows, at)
            for node in range(0, block, 2 * lanes_of(table)):
                s0 = s1 = s2 = s3 = splat2(table, 0.0)
                for k in range(width):
                    r, slot = load2(table, right + k * pitch + node), first + 4 * k
                    s0 += r * splat2(table, packed[slot])
                    s1 += r * splat2(table, packed[slot + 1])
                    s2 += r * splat2(table, packed[slot + 2])
                    s3 += r * splat2(table, packed[slot + 3])
                for factor in range(at + 4, at + 4 * depth, 4):
                    m0, m1, m2, m3 = _rows_at(pitch, left_rows, factor)
                    s0, s1 = s0 * load2(table, m0 + node), s1 * load2(table, m1 + node)
                    s2, s3 = s2 * load2(table, m2 + node), s3 * load2(table, m3 + node)
                total = load2(table, values + node) + s0 * load2(table, l0 + node)
                total += s1 * load2(table, l1 + node)
                total += s2 * load2(table, l2 + node)
                store(table, values + node, total + s3 * load2(table, l3 + node))


@part
def _add_adjoint(
    table: Pointer, pitch: int, block: int, values: int, panels: Pointer, first_panel: int,
    end_panel: int, left_rows: Pointer, sums: Pointer,
) -> None:  # fmt: skip
    """Add these panels' part of B^T v, for the row of values v, to the packed sums."""
    step, scratch, scaled = lanes_of(table), values + pitch, values + 5 * pitch
    for panel in range(_PANEL * first_panel, _PANEL * end_panel, _PANEL):
        right, width, depth = panels[panel] * pitch, panels[panel + 1], panels[panel + 2]
        scales_left = 4 * panels[panel + 3] < width  # v goes into the side with fewer rows
        if not scales_left:
            for row in range(0, width * pitch, pitch):
                _multiply_rows(table, block, right + row, values, scaled + row)
            right = scaled
        for group in range(panels[panel + 3]):
            at, first = panels[panel + 4] + 4 * depth * group, panels[panel + 5] + 4 * width * group
            lefts = _left_factors(table, pitch, block, left_rows, at, depth, scratch)
            if scales_left:
                for strip in range(4):
                    _multiply_rows(table, block, lefts[strip], values, scratch + strip * pitch)
                lefts = scratch, scratch + pitch, scratch + 2 * pitch, scratch + 3 * pitch
            l0, l1, l2, l3 = lefts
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
    memory: np.ndarray, pitch: int, block: int, row: int, ladders: np.ndarray, panels: np.ndarray,
    left_rows: np.ndarray, angles: np.ndarray, start: int, stop: int, edges: np.ndarray,
    packed: np.ndarray, values: np.ndarray, weights: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Over nodes start..stop: sums += B^T (w (B c + v)), or v = B c if `sums` is empty.

    The panels between two `edges` are a series of their own, and each vector has values for each
    series. Any of `packed`, `values` and `weights` may be empty, and is then left out. The values'
    row of the table starts at `row`.
    """
    table, n_nodes, n_parts = pointer(memory, 0), angles.shape[1], len(edges) - 1
    rungs, nodes, bounds = pointer(ladders, 0), pointer(angles, 0), pointer(edges, 0)
    listed, lefts, step = pointer(panels, 0), pointer(left_rows, 0), 2 * lanes_of(table)
    for first in range(start, stop, block):
        count = min(block, stop - first)
        _tabulate(table, pitch, block, rungs, len(ladders), nodes, n_nodes, first, count)
        for line in range(max(len(packed) * n_parts, len(values))):
            vector, low, high = line // n_parts, bounds[line % n_parts], bounds[line % n_parts + 1]
            given = pointer(values, line * n_nodes + first)
            known = count if len(values) and len(sums) else 0
            for node in range(0, block, step):
                store(table, row + node, load_some(given, node, known - node))
            if len(packed):
                own = pointer(packed, vector * packed.shape[1])
                _add_forward(table, pitch, block, row, listed, low, high, lefts, own)
            for node in range(0, block, step):
                total = load_some(table, row + node, count - node)
                if len(weights):
                    total = total * load_some(weights, first + node, count - node)
                store(table, row + node, total)
                store_some(given, node, total, 0 if len(sums) else count - node)
            if len(sums):
                totals = pointer(sums, vector * sums.shape[1])
                _add_adjoint(table, pitch, block, row, listed, low, high, lefts, totals)


@lean_kernel
def write_block(
    memory: np.ndarray, pitch: int, block: int, row: int, ladders: np.ndarray, panels: np.ndarray,
    left_rows: np.ndarray, angles: np.ndarray, start: int, stop: int, sources: np.ndarray,
    origin: int, out: np.ndarray,
) -> None:  # fmt: skip
    """out[coefficient, node - origin] = B[node, coefficient] for nodes start..stop."""
    table, rungs, nodes = pointer(memory, 0), pointer(ladders, 0), pointer(angles, 0)
    listed, left_factors, targets = pointer(panels, 0), pointer(left_rows, 0), pointer(sources, 0)
    for first in range(start, stop, block):
        count = min(block, stop - first)
        _tabulate(table, pitch, block, rungs, len(ladders), nodes, angles.shape[1], first, count)
        for panel in range(0, panels.size, _PANEL):
            right, width, depth = listed[panel] * pitch, listed[panel + 1], listed[panel + 2]
            for group in range(listed[panel + 3]):
                at = listed[panel + 4] + 4 * depth * group
                lefts = _left_factors(table, pitch, block, left_factors, at, depth, row + pitch)
                for slot in range(4 * width):
                    target = targets[listed[panel + 5] + 4 * width * group + slot]
                    left, wave = lefts[slot % 4], right + slot // 4 * pitch
                    line = pointer(out, target * out.shape[1] + first - origin)
                    for node in range(0, count * (target < len(out)), 2 * lanes_of(table)):
                        product = load2(table, left + node) * load2(table, wave + node)
                        store_some(line, node, product, count - node)
