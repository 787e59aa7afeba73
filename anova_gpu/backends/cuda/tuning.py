"""What the routes cost on this card: timed briefly at first use, and kept in the user's cache."""

import contextlib
import hashlib
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends.protocol import Array, Backend, Costs, NufftShape
from anova_gpu.boundary.files import replacing
from anova_gpu.series.axes import SPREAD, Axis
from anova_gpu.series.grid_layout import GridTerm, lay_out_grids
from anova_gpu.series.layout import lay_out
from anova_gpu.series.terms import Terms
from anova_gpu.series.windows import Window

_VERSION = 3  # raise it when a kernel or a probe changes
_NODES = 4 ** np.arange(4, 11)  # a probe grows through these until it takes the next time
_ENOUGH_SECONDS = 3e-3
_BANDWIDTH, _WIDTH, _DENSE_ORDER = 17, 8, 128
_MOSAIC = 256, 256
_NUFFT_TOLERANCE, _NUFFT_WIDTH = 5e-5, 6  # within reach of float32 there; and its window
_KEPT_SECONDS = 30 * 86_400  # others may have kept the card busy while it was timed
_MOST_BATCH = 2**30  # stands for never


class Probe(NamedTuple):
    """Seconds."""

    call: float
    unit: float


NEVER = Probe(math.inf, math.inf)


class Rates(NamedTuple):
    direct: Probe  # a unit is one coefficient at one node
    block: Probe  # one entry of a dense block
    dense: Probe  # one operation of a matrix product
    grid: Probe  # one node of a pair
    nufft: Probe  # the same; infinite without a NUFFT
    crowded: Probe  # one node of a main effect, if all nodes add to the same few cells

    @property
    def dense_batch(self) -> int:
        """From so many vectors on, a product is faster by dense blocks through cuBLAS."""
        saving = self.direct.unit - 2 * self.dense.unit
        return max(2, math.ceil(self.block.unit / saving)) if saving > 0 else _MOST_BATCH


def costs_of(rates: Rates, double: Rates, precision: np.dtype) -> Costs:
    """The timed pair gives the scale; other orders and widths follow their number of points.

    What a crowded main effect takes beyond its points is charged to each node of any term.
    """
    nufft_width = 7 if precision == np.float32 else 11  # at the default accuracy
    points = 4 / 3 * _WIDTH * (_WIDTH + 2)
    points_of_line = (1 + _WIDTH / 3) * (_WIDTH + 2)
    per_point, per_cell = rates.grid.unit / (points + 20), rates.nufft.unit / (20 + _NUFFT_WIDTH**2)
    line, plane, cube = ((20 + nufft_width**order) * per_cell for order in (1, 2, 3))
    return Costs(
        coefficient=rates.direct.unit,
        table_row=8 * rates.direct.unit,
        nufft_node=(line, plane, cube),
        nufft_cell=3 * per_cell,
        nufft_call=rates.nufft.call + rates.grid.call,  # tiles take about as many launches as grids
        product_call=rates.direct.call,
        dense_flop=double.dense.unit,
        grid_node=max(20 * per_point, rates.crowded.unit - points_of_line * per_point),
        grid_line=2 * per_point,
        grid_point=per_point,
        cache_bytes=2**22,
        cache_penalty=2,
        window=0,  # counted with the points, since no table is kept
        grid_cell=per_point,
        grid_call=rates.grid.call,
    )


def rates_of(backend: Any, precision: np.dtype, card: str) -> Rates:
    """`card` names all that the rates depend on. A cache that cannot be used costs only time."""
    key = hashlib.sha256(f"{_VERSION} {card} {precision}".encode()).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    path = Path(home, "anova-gpu", f"rates-{key}.json")
    with contextlib.suppress(OSError, TypeError, ValueError):
        rates = Rates(*(Probe(*map(float, own)) for own in json.loads(path.read_text())))
        is_recent = time.time() - path.stat().st_mtime < _KEPT_SECONDS
        if is_recent and all(seconds > 0 for probe in rates for seconds in probe):
            return rates
    with backend.activate():
        rates = measure(backend, precision)
    if backend.is_crowded():  # such rates say little of the card, so they serve this process alone
        return rates
    with contextlib.suppress(OSError, ValueError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(rates))
    return rates


def measure(backend: Any, precision: np.dtype) -> Rates:
    """Products are timed as a forward and an adjoint one, and counted as two."""
    xp, size = backend.xp, _BANDWIDTH - 1
    layout = lay_out(Terms({(0, 1): _BANDWIDTH}), ["cos"] * 2)
    axes = tuple(Axis(SPREAD, variable, size, False, Window(_WIDTH, 2)) for variable in (0, 1))
    ones = backend.asarray(np.ones((_DENSE_ORDER, layout.size), precision))

    def direct(angles: Array) -> Callable[[], Array]:
        sums = backend.kernel_sums(angles, layout)
        return lambda: sums.pull_back(ones[:1], None, None)

    def block(angles: Array) -> Callable[[], Array]:
        sums = backend.kernel_sums(angles, layout)
        return lambda: sums.block(0, angles.shape[1])

    def dense(angles: Array) -> Callable[[], Array]:
        matrix = xp.zeros((layout.size, angles.shape[1]), precision)
        return lambda: ones @ matrix

    def grid(angles: Array, order: int = 2) -> Callable[[], Array]:
        term = GridTerm(axes[:order], (size,) * order)
        grids = lay_out_grids([term], [], _WIDTH, backend.grid_limits().widest_matrix)
        sums = backend.grid_sums(angles, xp.zeros((1, 1), np.int16), *grids)
        return lambda: sums.pull_back(ones[:1, : size**order], None, None)

    def crowded(angles: Array) -> Callable[[], Array]:
        return grid(xp.zeros(angles.shape, precision), order=1)

    def nufft(angles: Array) -> Callable[[], Array]:
        plan = backend.nufft_plan(NufftShape(_MOSAIC, _NUFFT_TOLERANCE, precision, is_grid=True), 1)
        plan.set_points(list(2 * angles))
        grids = xp.ones((1, *_MOSAIC), np.result_type(precision, np.complex64))
        return lambda: plan.adjoint(plan.forward(grids))

    def probe(
        prepare: Callable[[Array], Callable[[], Array]], units: int, calls: int, held: int
    ) -> Probe:
        most = backend.spare_bytes() // (held * precision.itemsize)
        return _probe(backend, prepare, precision, units * calls, calls, most)

    return Rates(
        probe(direct, layout.size, 2, 8),
        probe(block, layout.size, 1, 4 * layout.size),
        probe(dense, 2 * _DENSE_ORDER * layout.size, 1, 4 * layout.size),
        probe(grid, 1, 2, 8),
        NEVER if backend.nufft_problem else probe(nufft, 1, 2, 16),
        probe(crowded, 1, 2, 8),
    )


def _probe(
    backend: Backend,
    prepare: Callable[[Array], Callable[[], Array]],
    precision: np.dtype,
    units_per_node: int,
    calls: int,
    most_nodes: int,
) -> Probe:
    """The smallest run gives the cost of a call, and the largest that of the work."""
    times, rng = {}, np.random.default_rng(0)
    for count in _NODES.tolist():
        job = prepare(backend.asarray(np.pi * rng.random((2, count), precision)))
        times[count] = min(_seconds(backend, job) for _ in range(3))  # the first one compiles
        if len(times) > 1 and (times[count] > _ENOUGH_SECONDS or 4 * count > most_nodes):
            break
    (fewest, least), *_, (most, longest) = times.items()
    per_node = max((longest - least) / (most - fewest), longest / most / 10)
    return Probe(max(least - fewest * per_node, least / 10) / calls, per_node / units_per_node)


def _seconds(backend: Backend, job: Callable[[], Array]) -> float:
    start = time.perf_counter()
    result = job()
    backend.to_host(result[(0,) * result.ndim])  # waits for the card
    return time.perf_counter() - start
