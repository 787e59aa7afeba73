"""What is peculiar to the gridding engine; test_transform.py has what all engines share."""

import dense
import numpy as np
import pytest
from dense import relative_error
from products import check_products

import anova_gpu as ag
from anova_gpu.backends import choose_backend
from anova_gpu.backends.cpu import grid_sums
from anova_gpu.series.axes import CODE
from anova_gpu.series.bases import LEVELS, WAVES
from anova_gpu.transform import nodes
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator

TERMS = ag.Terms({(0,): 32, (1,): 4, (0, 1): (16, 12), (0, 1, 2): (4, 8, 6)})


@pytest.mark.parametrize("basis", ["cos", ("exp", "cheb", "exp")], ids=str)
@pytest.mark.parametrize(
    ("accuracy", "dtype"),
    [*((10.0**-k, "f8") for k in (2, 4, 6, 8, 10, 12)), *((10.0**-k, "f4") for k in (2, 3, 5))],
)
def test_each_accuracy_holds_on_edges_and_grid_points(device, rng, basis, accuracy, dtype):
    X = rng.random((240, 3))
    X[:60] = rng.integers(0, 113, (60, 3)) / 112  # grid points and cell edges of several grids
    X[:8] = np.indices((2, 2, 2)).reshape(3, -1).T
    options = {"device": device, "accuracy": accuracy, "dtype": dtype}
    F = check_products(X, TERMS, basis, 1.5 * accuracy, method="grid", **options)
    assert set(F.methods.values()) == {"grid"}


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 3e-10), ("f4", 1e-5)])
def test_all_rows_in_one_cell(device, rng, dtype, tolerance):
    rows = 200_000 if device == "cpu" else 3000
    X, terms = 0.3 + 1e-3 * rng.random((rows, 2)), ag.Terms.up_to(2, (6, 4))
    F = ag.GroupedTransform(X, terms, method="grid", device=device, dtype=dtype)
    assert relative_error(F.H @ np.ones(rows), dense.matrix(X, terms).sum(axis=0)) < tolerance


@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_axes_that_are_too_wide_for_a_matrix(device, rng, basis):
    terms = ag.Terms({(0,): 3000, (0, 1): (140, 4), (1, 2): (4, 200), (0, 1, 2): (2, 130, 2)})
    check_products(rng.random((50, 3)), terms, basis, 1e-9, (2,), method="grid", device=device)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("setting", ["second_cache_bytes", "_WORK_PER_THREAD", "WORK_BYTES"])
@pytest.mark.parametrize("rows", [300, 9000])
def test_every_way_of_sharing_the_work_on_a_cpu(rng, monkeypatch, dtype, setting, rows):
    monkeypatch.setattr(grid_sums, setting, (lambda: 1) if setting.islower() else 1)
    monkeypatch.setattr(grid_sums, "_RUN_ROWS", 2500)
    monkeypatch.setattr(grid_sums, "thread_count", lambda: 3)
    X, tolerance = rng.random((rows, 3)), 1e-9 if dtype == "f8" else 1e-5
    check_products(X, TERMS, "cos", tolerance, (3,), method="grid", device="cpu", dtype=dtype)


def test_grids_beyond_the_memory_budget_take_turns(device, rng, monkeypatch):
    backend = choose_backend(device)
    limits = backend.grid_limits()._replace(work_bytes=5000)
    monkeypatch.setattr(type(backend), "grid_limits", lambda _: limits)
    check_products(rng.random((60, 3)), TERMS, "cos", 1e-9, (2,), method="grid", device=device)


def test_results_repeat_to_the_last_bit(rng, monkeypatch):
    monkeypatch.setattr(grid_sums, "thread_count", lambda: 3)
    X, y = rng.random((60_000, 3)), rng.normal(size=60_000)
    sums = [ag.GroupedTransform(X, TERMS, method="grid", device="cpu").H @ y for _ in range(3)]
    assert np.array_equal(sums[0], sums[1]) and np.array_equal(sums[0], sums[2])
    monkeypatch.setattr(grid_sums, "thread_count", lambda: 1)
    alone = ag.GroupedTransform(X, TERMS, method="grid", device="cpu").H @ y
    assert relative_error(alone, sums[0]) < 1e-13


@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_few_values_are_looked_up_exactly(device, rng, monkeypatch, basis):
    monkeypatch.setattr(nodes, "_PROBED_ROWS", 100)
    X = rng.choice(rng.random(12), (400, 3))
    X[1] = 0.5  # a value that the first look misses
    F = check_products(X, TERMS, basis, 1e-13, method="grid", device=device, accuracy=1e-2)
    grids = F._operator.plan.gridding.terms.values()
    assert {axis.kind for grid in grids for axis in grid.axes} == {CODE}
    X[:, 1] = rng.random(400)
    check_products(X, TERMS, basis, 1e-9, method="grid", device=device)


def test_labels_alone_and_times_series(device, rng):
    levels, t = rng.integers(0, 45, (2, 300)), np.pi * rng.random((2, 300))
    terms = ag.Terms({(0,): 41, (0, 1): (20, 5), (0, 2): (41, 31), (1, 2, 3): (4, 10, 5), (3,): 6})
    turns = np.outer(t[1], [1, 1, 2, 2, 3]) - np.pi / 2 * np.array([0, 1, 0, 1, 0])
    cosines = np.sqrt(2) * np.cos(np.outer(t[0], range(1, 5)))
    ladders = [np.eye(45)[levels[0]], cosines, np.eye(45)[levels[1]], np.cos(turns)]
    blocks = [np.ones((300, 1))]
    for term, widths in terms.items():
        blocks.append(blocks[0])
        for v, n in zip(term, widths, strict=True):
            blocks[-1] = (blocks[-1][:, :, None] * ladders[v][:, None, : n - 1]).reshape(300, -1)
    D, c, backend = np.hstack(blocks), rng.normal(size=(1, terms.size)), choose_backend(device)
    with backend.activate():
        angles = backend.asarray(np.array([levels[0], t[0], levels[1], t[1]]))
        operator = Operator(Nodes(backend, angles, (LEVELS, "cos", LEVELS, WAVES)), terms, "grid")
        normal = backend.to_host(operator.pull_back(backend.asarray(c)))
    assert not operator.plan.direct
    assert relative_error(normal, c @ D.T @ D) < 1e-9


def test_approximate_solves_through_it(device, rng):
    X, y, terms = rng.random((300, 2)), rng.normal(size=300), ag.Terms.up_to(2, (8, 4))
    f = ag.approximate(X, y, terms, alpha=2, method="grid", solver="cgls", device=device)
    assert relative_error(f.coefficients, dense.ridge(dense.matrix(X, terms), y, 2)) < 1e-7
