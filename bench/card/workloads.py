"""Jobs that launch every instance of every kernel, with the least work that each must do."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import anova_gpu as ag
from anova_gpu.backends import Backend
from anova_gpu.backends.cuda.kernels import Kernels, instance_of
from anova_gpu.series.axes import SPREAD, Axis
from anova_gpu.series.column_maps import Piecewise, WaveMix
from anova_gpu.series.grid_layout import N_SPREAD, GridTerm, lay_out_grids
from anova_gpu.series.layout import lay_out
from anova_gpu.series.windows import WIDTHS, Window

DIMENSION, BANDWIDTH = 10, 32
# The main effects' grids fit in shared memory, and the pairs' do not.
TERMS = ag.Terms.up_to(DIMENSION, (BANDWIDTH, BANDWIDTH))
_KNOTS, _WAVES, _CORE_SIZE = 256, 8, 1500


class Work(NamedTuple):
    """Useful operations; and bytes, if each input is read once and each output written once."""

    flop: float
    moved_bytes: float


class Workload(NamedTuple):
    job: Callable[[], Any]
    work: dict[str, Work]  # by kernel, for all its launches


def launches_of(job: Callable[[], Any]) -> dict[str, list[Callable[[], None]]]:
    """Runs the job. For each instance of a kernel, gives functions that repeat its launches."""
    launch, found = Kernels.launch, dict[str, list[Callable[[], None]]]()

    def record(
        kernels: Kernels, name: str, precision: np.dtype, *rest: Any, width: int = 0
    ) -> None:
        repeat = partial(launch, kernels, name, precision, *rest, width=width)
        found.setdefault(instance_of(name, precision, width), []).append(repeat)
        repeat()

    with patch.object(Kernels, "launch", record):
        job()
    return found


def workloads(backend: Backend, n_rows: int) -> Iterator[Workload]:
    rng = np.random.default_rng(0)
    columns = backend.asarray(np.pi * rng.random((DIMENSION, n_rows)))
    coefficients = backend.asarray(rng.normal(size=(1, TERMS.size)))
    yield _scans(backend, columns)
    yield _scores(backend, columns.astype(np.float32))
    for precision, widths in WIDTHS.items():
        angles = columns.astype(precision)
        yield _maps(backend, columns, angles)
        yield _direct(backend, angles, coefficients)
        yield _core(backend, precision, min(n_rows, _CORE_SIZE))
        yield _classes(backend, angles)
        for width in widths:
            yield _gridded(backend, angles, coefficients[:, 1:], width)


def _scans(backend: Backend, columns: Any) -> Workload:
    rows = np.arange(0, columns.shape[1], 2)

    def job() -> None:
        backend.columns.ranges(list(columns), None)
        backend.columns.take(list(columns), rows)

    taken = Work(0, 8 * len(rows) * (2 * DIMENSION + 1))
    return Workload(job, {"ranges": Work(2 * columns.size, columns.nbytes), "take": taken})


def _maps(backend: Backend, columns: Any, angles: Any) -> Workload:
    knots = np.linspace(0, np.pi, _KNOTS)
    maps = [Piecewise.through(knots, np.sqrt(knots), 0.0)] * DIMENSION
    mixes = [WaveMix(v, "cos", 0, 1, np.tri(_WAVES), np.ones(_WAVES)) for v in range(DIMENSION)]

    def job() -> None:
        backend.columns.mapped(list(columns), maps, angles.dtype)
        backend.columns.waves(angles, range(angles.shape[1]), mixes)

    mapped = Work(3 * columns.size, columns.nbytes + angles.nbytes)
    waves = Work(_WAVES * (_WAVES + 1) * angles.size, angles.nbytes + 4 * _WAVES * angles.size)
    return Workload(job, {"piecewise": mapped, "waves": waves})


def _direct(backend: Backend, angles: Any, coefficients: Any) -> Workload:
    n_rows = angles.shape[1]
    sums = backend.direct_sums(angles, lay_out(TERMS, ["cos"] * DIMENSION))
    block_rows = min(n_rows, 2048, backend.spare_bytes() // (8 * TERMS.size))

    def job() -> None:
        sums.pull_back(coefficients, None, None)
        sums.block(0, block_rows)

    product = Work(2 * TERMS.size * n_rows, angles.nbytes + angles[0].nbytes)
    block = Work(TERMS.size * block_rows, TERMS.size * block_rows * angles.itemsize)
    moved = Work(0, (8 + angles.itemsize) * TERMS.size)
    work = {"forward": product, "adjoint": product, "dense_block": block}
    return Workload(job, work | {"pack": moved, "collect": moved})


def _core(backend: Backend, precision: np.dtype, size: int) -> Workload:
    gram, ones = backend.xp.ones((size, size)), np.ones(size)
    work = {
        "scaled_system": Work(size**2, (4 + precision.itemsize) * size**2),
        "scaled_residual": Work(2 * size**2, 8 * size**2),
    }
    return Workload(partial(backend.solve_scaled, gram, ones, gram[0], precision), work)


def _classes(backend: Backend, f: Any) -> Workload:
    job = partial(backend.cross_entropy, f, 1.0, np.zeros(len(f)), backend.xp.zeros_like(f[0]))
    return Workload(job, {"cross_entropy": Work(10 * f.size, 3 * f.nbytes)})


def _scores(backend: Backend, waves: Any) -> Workload:
    numbers = backend.asarray(np.arange(DIMENSION)[None])
    job = partial(backend.wave_sums, waves, numbers, numbers, waves[0], waves[1])
    return Workload(job, {"wave_moments": Work(4 * waves.size, 6 * waves.nbytes)})


def _gridded(backend: Backend, angles: Any, coefficients: Any, width: int) -> Workload:
    axes = [Axis(SPREAD, v, BANDWIDTH, False, Window(width, 2)) for v in range(DIMENSION)]
    terms = [GridTerm(tuple(axes[v] for v in u), (BANDWIDTH - 1,) * len(u)) for u in TERMS]
    layout, used = lay_out_grids(terms, [], width, backend.grid_limits().widest_matrix)
    sums = backend.grid_sums(angles, backend.xp.zeros((1, 1), np.int16), layout, used)
    n_rows, size = angles.shape[1], angles.itemsize
    points = n_rows * int((width ** layout.terms[:, N_SPREAD]).sum())
    visits = Work(2 * points, angles.nbytes + size * (n_rows + layout.grid_cells))
    outer, rows, length, inner = layout.steps[:, :4].T.astype(float)
    steps = outer * inner @ (rows * length), outer * inner @ (rows + length)
    work = {
        "gather": visits,
        "scatter": visits,
        "step": Work(2 * 2 * steps[0], 2 * size * steps[1]),  # there and back
        "weigh": Work(n_rows, 2 * size * n_rows),
        "to_floating_point": Work(layout.grid_cells, (8 + size) * layout.grid_cells),
    }
    return Workload(lambda: sums.pull_back(coefficients, None, None), work)
