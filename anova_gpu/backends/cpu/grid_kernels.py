"""Kernels for a `GridLayout`.

For a block of nodes, each axis's cells and window weights are tabulated once, and all terms use
them. A vector runs along the last axis of a grid, and is as wide as the window; `lanes` is a tuple
of that length, by which the compiler knows it.
"""

from typing import Any

import numpy as np

from anova_gpu.backends.cpu.simd import (
    REGISTER_BYTES,
    inlined,
    kernel,
    lean_kernel,
    load2,
    load_as,
    splat2,
    splat_as,
    store,
    total,
)
from anova_gpu.series.axes import CODE, LEVEL

PADDING = 2 * REGISTER_BYTES // 4  # values that a vector may read beyond a narrow matrix
_BINS, _BINS_PER_ANGLE = 1024, 325.0  # on each side of 0; a little more than pi is covered
_ROWS_PER_CELL = 2  # between two flushes of a float32 grid, which then cost little
_WIDEST_WEIGHTS = REGISTER_BYTES // 4  # four nodes' vectors of more lanes would leave the registers

at = np.uintp  # an unsigned index spares Numba's test for a negative one


@inlined
def _multiply(
    out: np.ndarray, c: int, left: np.ndarray, a: int, a_pitch: int, right: np.ndarray, b: int,
    b_pitch: int, m: int, n: int, k: int,
) -> None:  # fmt: skip
    """The (m, n) matrix at out[c] = that at left[a] times that at right[b].

    Edge tiles overlap. A row that is narrower than a vector spills into the next ones, which are
    written later; so the last few rows go without vectors.
    """
    step = 2 * REGISTER_BYTES // out.itemsize
    n_tiled = m if n >= step else max(m - (step - 1) // n, 0)
    for first in range(0, n, step):
        column = max(min(first, n - step), 0)
        for r0 in range(0, n_tiled, 4):
            last = n_tiled - 1
            r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
            s0 = s1 = s2 = s3 = splat2(out, 0.0)
            for i in range(k):
                line = load2(right, b + i * b_pitch + column)
                s0 += line * splat2(out, left[at(a + r0 * a_pitch + i)])
                s1 += line * splat2(out, left[at(a + r1 * a_pitch + i)])
                s2 += line * splat2(out, left[at(a + r2 * a_pitch + i)])
                s3 += line * splat2(out, left[at(a + r3 * a_pitch + i)])
            store(out, c + r0 * n + column, s0)
            store(out, c + r1 * n + column, s1)
            store(out, c + r2 * n + column, s2)
            store(out, c + r3 * n + column, s3)
    for row in range(n_tiled, m):
        for column in range(n):
            value = 0.0
            for i in range(k):
                value += left[at(a + row * a_pitch + i)] * right[at(b + i * b_pitch + column)]
            out[at(c + row * n + column)] = value


@lean_kernel
def run_steps(work: np.ndarray, matrices: np.ndarray, steps: np.ndarray, transposed: bool) -> None:
    """From boxes towards grids; or, transposed, back. Both arrays end in `PADDING` spare values."""
    for s in range(len(steps)):
        outer, rows, length, inner = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3]
        small, large, matrix, pitch = steps[s, 4], steps[s, 5], steps[s, 6], steps[s, 7]
        flipped = matrix + length * pitch
        source, target, n_in, n_out = small, large, rows, length
        tall, tall_pitch, flat, flat_pitch = matrix, pitch, flipped, length
        if transposed:
            source, target, n_in, n_out = large, small, length, rows
            tall, tall_pitch, flat, flat_pitch = flipped, length, matrix, pitch
        for o in range(1 if inner == 1 else outer):
            c, b = target + o * n_out * inner, source + o * n_in * inner
            factors = matrices, tall, tall_pitch, work, b, inner, n_out, inner
            if inner == 1:
                factors = work, source, n_in, matrices, flat, flat_pitch, outer, n_out
            left, a, a_pitch, right, b, b_pitch, m, n = factors
            _multiply(work, c, left, a, a_pitch, right, b, b_pitch, m, n, n_in)


@kernel
def sort_nodes(angles: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Roughly by angle, by counting."""
    firsts, order = np.zeros(2 * _BINS + 2, np.int64), np.empty(stop - start, np.int64)
    for node in range(start, stop):
        firsts[at(angles[at(node)] * _BINS_PER_ANGLE + _BINS) + at(1)] += 1
    for index in range(2 * _BINS):
        firsts[index + 1] += firsts[index]
    for node in range(start, stop):
        own = at(angles[at(node)] * _BINS_PER_ANGLE + _BINS)
        order[at(firsts[own])] = node
        firsts[own] += 1
    return order


@inlined
def _weigh(
    lanes: Any, table: np.ndarray, polynomials: np.ndarray, window: int, width: int,
    places: np.ndarray, count: int,
) -> None:  # fmt: skip
    """Evaluate the window's polynomials at the places, as many at a time as there are `lanes`."""
    for i0 in range(0, count, 4):  # four nodes share each load of the coefficients
        i1, i2, i3 = min(i0 + 1, count - 1), min(i0 + 2, count - 1), min(i0 + 3, count - 1)
        z0, z1 = splat_as(lanes, table, places[at(i0)]), splat_as(lanes, table, places[at(i1)])
        z2, z3 = splat_as(lanes, table, places[at(i2)]), splat_as(lanes, table, places[at(i3)])
        for first in range(0, width, len(lanes)):
            w0 = w1 = w2 = w3 = load_as(lanes, polynomials, window + first)
            for power in range(1, width + 2):
                line = load_as(lanes, polynomials, window + first + power * width)
                w0, w1, w2, w3 = w0 * z0 + line, w1 * z1 + line, w2 * z2 + line, w3 * z3 + line
            store(table, i0 * width + first, w0)
            store(table, i1 * width + first, w1)
            store(table, i2 * width + first, w2)
            store(table, i3 * width + first, w3)


@inlined
def _tabulate(
    lanes: Any, cells: np.ndarray, table: np.ndarray, axis: np.ndarray, scale: np.ndarray,
    polynomials: np.ndarray, angles: np.ndarray, codes: np.ndarray, nodes: np.ndarray,
    places: np.ndarray,
) -> None:  # fmt: skip
    kind, source, last, window = axis[0], axis[1], axis[2], axis[3]
    width, origin, density, count = len(lanes), scale[0], scale[1], len(nodes)
    if kind == CODE:
        for i in range(count):
            cells[at(i)] = codes[source, at(nodes[at(i)])]
        return
    for i in range(count):
        places[at(i)] = angles[source, at(nodes[at(i)])]
    if kind == LEVEL:
        for i in range(count):
            cells[at(i)] = min(at(int(places[at(i)])), at(last))
        return
    for i in range(count):  # apart from the next loop, the compiler makes vectors of this one
        place = (places[at(i)] - origin) * density
        cell = np.int32(min(max(place, 0.0), float(last)))
        cells[at(i)], places[at(i)] = cell, 2 * (place - cell) - 1
    if width <= _WIDEST_WEIGHTS:
        _weigh(lanes, table, polynomials, window, width, places, count)
    else:
        _weigh((0, 0, 0, 0), table, polynomials, window, width, places, count)


@inlined
def _sum_square(
    lanes: Any, grid: np.ndarray, base: int, line: int, weights: np.ndarray, own: int
) -> Any:
    even = odd = splat_as(lanes, grid, -0.0)  # adding it is no work
    for j in range(0, len(lanes), 2):
        even += load_as(lanes, grid, base) * splat_as(lanes, grid, weights[at(own + j)])
        odd += load_as(lanes, grid, base + line) * splat_as(lanes, grid, weights[at(own + j + 1)])
        base += 2 * line
    return even + odd


@inlined
def _add_square(
    lanes: Any, grid: np.ndarray, base: int, line: int, strip: Any, weights: np.ndarray, own: int
) -> None:
    for j in range(len(lanes)):
        share = strip * splat_as(lanes, grid, weights[at(own + j)])
        store(grid, base + j * line, load_as(lanes, grid, base + j * line) + share)


@inlined
def _visit(
    lanes: Any, cells: np.ndarray, table: np.ndarray, term: np.ndarray, grids: np.ndarray,
    count: int, scatters: bool,
) -> None:  # fmt: skip
    """Adds one term's grid to the row of values; or, transposed, the values to the grid."""
    width, plane, line, n_spread = len(lanes), term[3], term[4], term[5]
    grid, bases, values = grids[term[6] :], cells[-1], table[0]  # axis 0 has no weights
    ca, cb, cc = cells[term[0]], cells[term[1]], cells[term[2]]
    wa, wb, wc = table[term[0]], table[term[1]], table[term[2]]
    for i in range(count):
        bases[at(i)] = ca[at(i)] * np.int32(plane) + cb[at(i)] * np.int32(line) + cc[at(i)]
    if n_spread == 0:
        for i in range(count):
            if scatters:
                grid[at(bases[at(i)])] += values[at(i)]
            else:
                values[at(i)] += grid[at(bases[at(i)])]
    elif n_spread == 1:
        for i in range(count):
            strip, weights = load_as(lanes, grid, bases[at(i)]), load_as(lanes, wc, i * width)
            if scatters:
                store(grid, bases[at(i)], strip + weights * splat_as(lanes, grid, values[at(i)]))
            else:
                values[at(i)] += total(strip * weights)
    elif n_spread == 2 and scatters:
        for i in range(count):
            strip = load_as(lanes, wc, i * width) * splat_as(lanes, grid, values[at(i)])
            _add_square(lanes, grid, bases[at(i)], line, strip, wb, i * width)
    elif n_spread == 2:
        for i in range(count):
            strip = _sum_square(lanes, grid, bases[at(i)], line, wb, i * width)
            values[at(i)] += total(strip * load_as(lanes, wc, i * width))
    else:
        for i in range(count):
            own, base, cube = i * width, np.int64(bases[at(i)]), splat_as(lanes, grid, 0.0)
            weights = load_as(lanes, wc, own)
            whole = weights * splat_as(lanes, grid, values[at(i)])
            for layer in range(term[5] // 3 * width):  # a length that the compiler cannot unroll
                weight = splat_as(lanes, grid, wa[at(own + layer)])
                if scatters:
                    _add_square(lanes, grid, base + layer * plane, line, whole * weight, wb, own)
                else:
                    cube += _sum_square(lanes, grid, base + layer * plane, line, wb, own) * weight
            values[at(i)] += total(cube * weights)


@lean_kernel
def sweep_grids(
    lanes: Any, cells: np.ndarray, table: np.ndarray, places: np.ndarray, axes: np.ndarray,
    scales: np.ndarray, polynomials: np.ndarray, terms: np.ndarray, angles: np.ndarray,
    codes: np.ndarray, order: np.ndarray, grids: np.ndarray, values: np.ndarray,
    weights: np.ndarray, sums: np.ndarray, totals: np.ndarray,
) -> None:  # fmt: skip
    """Over the nodes in `order`: sums += P^T (w (P g + v)), or v += P g if `sums` is empty.

    P interpolates. Any of `grids`, `values` and `weights` may be empty, and is then left out.
    If there are `totals`, the sums move there before their rounding grows.
    """
    block, row = len(places), table[0]
    for first in range(0, len(order), block):
        nodes = order[first : first + block]
        for a in range(1, len(axes)):
            _tabulate(
                lanes,
                cells[a],
                table[a],
                axes[a],
                scales[a],
                polynomials,
                angles,
                codes,
                nodes,
                places,
            )
        for vector in range(max(len(grids), len(values))):
            for i in range(len(nodes)):
                row[at(i)] = values[vector, at(nodes[at(i)])] if len(values) else 0
            for scatters in range(0 if len(grids) else 1, 2 if len(sums) else 1):
                for i in range(len(nodes) if scatters and len(weights) else 0):
                    row[at(i)] *= weights[at(nodes[at(i)])]
                own = sums[vector] if scatters else grids[vector]
                for t in range(len(terms)):
                    _visit(lanes, cells, table, terms[t], own, len(nodes), scatters > 0)
                    start, size = terms[t, 6], terms[t, 7]
                    is_due = (first // block + 1) % (1 + _ROWS_PER_CELL * size // block) == 0
                    if scatters and len(totals) and (is_due or first + block >= len(order)):
                        for cell in range(start, start + size):
                            totals[vector, at(cell)] += own[at(cell)]
                            own[at(cell)] = 0
            for i in range(0 if len(sums) else len(nodes)):
                values[vector, at(nodes[at(i)])] = row[at(i)]
