"""Quick checks of a backend against direct sums. Each returns what is wrong, or None."""

from collections.abc import Callable, Iterator

import numpy as np

from anova_gpu.backends.nufft_window import window_response
from anova_gpu.backends.protocol import Array, Backend, NufftShape
from anova_gpu.series.axes import SPREAD, Axis
from anova_gpu.series.grid_layout import GridTerm, lay_out_grids
from anova_gpu.series.layout import lay_out
from anova_gpu.series.reference import dense_matrix, relative_error
from anova_gpu.series.terms import Terms
from anova_gpu.series.windows import Window

Trial = tuple[str, Array, np.ndarray, float]  # name, result, expected result, tolerance


def check_kernels(backend: Backend) -> str | None:
    def trials() -> Iterator[Trial]:
        rng = np.random.default_rng(0)
        terms = Terms({(0,): 20, (0, 1): (4, 11), (0, 1, 2): 3})
        angles, c = np.pi * rng.random((3, 300)), rng.normal(size=(1, terms.size))
        F = dense_matrix(angles, terms, ["cos"] * 3)
        for precision, tolerance in ((np.float32, 1e-4), (np.float64, 1e-11)):
            sums = backend.direct_sums(
                backend.asarray(angles, precision), lay_out(terms, ["cos"] * 3)
            )
            yield "forward kernel", sums.forward(backend.asarray(c)), c @ F.T, tolerance
            normal = sums.pull_back(backend.asarray(c), None, None)
            yield "adjoint kernel", normal, c @ F.T @ F, tolerance
        yield from _grid_trials(backend, angles)
        factor = backend.cholesky(backend.gram([sums.block(0, len(F))], terms.size))
        assert factor is not None
        yield "direct solver", backend.cholesky_solve(factor, normal.T), c.T, 1e-8

    return _first_failure(backend, trials)


def _grid_trials(backend: Backend, angles: np.ndarray) -> Iterator[Trial]:
    window, terms = Window(12, 1.25), Terms({(0, 1): 5})
    term = GridTerm(tuple(Axis(SPREAD, variable, 4, False, window) for variable in (0, 1)), (4, 4))
    layout = lay_out_grids([term], [], window.width, backend.grid_limits().widest_matrix)
    codes = backend.xp.zeros((1, 1), np.int16)
    sums = backend.grid_sums(backend.asarray(angles), codes, *layout)
    c, F = np.cos(np.arange(16.0))[None], dense_matrix(angles, terms, ["cos"] * 3)[:, 1:]
    yield "gridding kernel", sums.pull_back(backend.asarray(c), None, None), c @ F.T @ F, 1e-5


def check_nufft(backend: Backend) -> str | None:
    def trials() -> Iterator[Trial]:
        rng, shape, double = np.random.default_rng(0), (32, 48), np.dtype(np.float64)
        points, values = rng.uniform(-np.pi, np.pi, (2, 100)), rng.normal(size=(2, 100)) + 0j
        frequencies = np.array([[3, -12], [-8, 5]])  # of one wave for each vector
        steps = 2 * np.pi / np.array(shape)
        cells = np.indices(shape).reshape(2, -1) * steps[:, None] - np.pi
        response = window_response(backend, 2, 1e-9, double)(np.abs(frequencies) * steps)
        on_grid = np.exp(1j * frequencies @ cells)
        at_points = np.exp(1j * frequencies @ points) * response.prod(axis=1, keepdims=True)
        plan = backend.nufft_plan(NufftShape(shape, 1e-9, double, is_grid=True), 2)
        plan.set_points([backend.asarray(axis) for axis in points])
        found = plan.forward(backend.asarray(on_grid.reshape(2, *shape)))
        yield "type 2 NUFFT", found, at_points, 1e-7
        grids = plan.adjoint(backend.asarray(values)).reshape(2, -1)
        sums = (grids * backend.asarray(on_grid)).sum(axis=1)
        yield "type 1 NUFFT", sums, (values * at_points).sum(axis=1), 1e-7

    return _first_failure(backend, trials)


def _first_failure(backend: Backend, trials: Callable[[], Iterator[Trial]]) -> str | None:
    try:
        with backend.activate():
            for name, result, expected, tolerance in trials():
                if (error := relative_error(backend.to_host(result), expected)) > tolerance:
                    return f"the {name} is off direct sums by {error:.1e}"
    except Exception as error:  # a driver or compiler can fail in any way
        return f"{type(error).__name__}: {error}"
    return None
