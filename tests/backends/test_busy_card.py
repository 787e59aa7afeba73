"""How the host and a card share a job: what is uploaded, launched and waited for."""

import numpy as np
import pandas as pd
import pytest
from conftest import RATES
from extras import da, dask
from scipy import special, stats

import anova_gpu as ag
from anova_gpu.backends import choose_backend, download
from anova_gpu.backends.cuda import tuning
from anova_gpu.backends.cuda.grid_sums import scatter_tasks
from anova_gpu.families.additive import Gaussian
from anova_gpu.families.softmax import Softmax
from anova_gpu.families.tweedie import NegativeBinomial, Tweedie
from anova_gpu.series.axes import SPREAD, Axis
from anova_gpu.series.grid_layout import GridTerm, lay_out_grids
from anova_gpu.series.reference import dense_matrix, relative_error
from anova_gpu.series.windows import Window
from anova_gpu.transform.gridded import Gridding
from anova_gpu.transform.nodes import place_nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.planner import plan_terms
from bench.gpu import nvrtc

X, Y = ag.datasets.friedman1(400, seed=0)


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
def test_rows_are_uploaded_once_and_a_small_search_needs_no_card(emulated, plan, rng, kind):
    plan(sample_rows=(300, 300))
    rows = rng.random((6000, 12))
    y = rows[:, 0] + rng.normal(size=len(rows))
    expected = ag.ANOVARegressor(terms=[0], device="cpu").fit(rows, y).predict(rows)
    model = ag.ANOVARegressor(terms=[0], device="cuda").fit(kind(rows), y)
    assert rows.nbytes < emulated.counts["uploaded_bytes"] < 1.3 * rows.nbytes
    assert emulated.counts["downloads"] < 20
    assert model.set_params(device="cpu").predict(rows) == pytest.approx(expected, abs=1e-6)


def test_a_search_moves_to_the_card_as_it_grows(emulated, plan):
    plan(host_order=24)
    plan(host_work=0)
    rows, y = X[:120, :3], np.sin(9 * X[:120, 0] * X[:120, 1]) + 0.003 * Y[:120]
    on_host, on_card = (
        ag.ANOVARegressor(max_coefficients=40, device=device).fit(rows, y)
        for device in ("cpu", "cuda")
    )
    assert any(name.startswith("waves") for name, *_ in emulated.launches)
    assert on_card.predict(rows) == pytest.approx(on_host.predict(rows), abs=1e-4)


def test_dask_workers_upload_their_rows_once(emulated, plan, rng):
    plan(sample_rows=(300, 300))
    rows = rng.random((6000, 12))
    y = rows[:, 0] + rng.normal(size=len(rows))
    with dask.config.set(scheduler="synchronous"):
        ag.ANOVARegressor(terms=[0], device="cuda").fit(da.from_array(rows, (2000, 12)), y)
    assert rows.nbytes < emulated.counts["uploaded_bytes"] < 1.3 * rows.nbytes


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 300])
def test_a_scaled_solve_is_numpys_and_reports_its_failure(device, rng, precision, size):
    backend, rows = choose_backend(device), rng.normal(size=(size + 5, size))
    gram, scale, b = rows.T @ rows, rng.uniform(0.01, 0.3, size), rng.normal(size=size)
    matrix, eps = np.eye(size) + scale[:, None] * gram * scale, float(np.finfo(precision).eps)

    def solve(gram):
        with backend.activate():
            placed = backend.asarray(gram), scale, backend.asarray(b)
            return download(backend, *backend.solve_scaled(*placed, np.dtype(precision)))

    factor, z, residual, correction, diagonal, failure = solve(gram)
    assert factor == pytest.approx(np.linalg.cholesky(matrix), abs=100 * eps)
    assert residual == pytest.approx(scale * b - matrix @ z, abs=1e-13)
    assert z + correction == pytest.approx(np.linalg.solve(matrix, scale * b), abs=1e-10)
    assert np.array_equal(diagonal, factor.diagonal()) and not failure.any()
    assert solve(-1e6 * gram)[-1].any()


def test_small_arrays_cross_together(gpu, rng):
    arrays = [rng.random((3, 5)).T, np.arange(7, dtype=np.int32), np.zeros((0, 2)), rng.random(1)]
    with gpu.activate():
        placed = gpu.place_together(arrays)
        found = gpu.to_host_together([*placed, placed[0].T, placed[0][::2], placed[1].sum()])
    expected = [*arrays, arrays[0].T, arrays[0][::2], arrays[1].sum()]
    assert all(np.array_equal(*pair) for pair in zip(found, expected, strict=True))


def test_a_prediction_needs_no_more_launches_for_more_columns(emulated, rng):
    def cost(width):
        rows = rng.random((100, width))
        model = ag.ANOVARegressor(bandwidths=[3], device="cpu").fit(rows, rows.sum(axis=1))
        emulated.counts.clear()
        emulated.launches.clear()
        model.set_params(device="cuda").predict(rows)
        launches = [name for name, *_ in emulated.launches if name != "cufinufft"]
        return len(launches), emulated.counts["uploads"]

    assert cost(2) == cost(9)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize(
    "loss",
    [Gaussian(), *map(Tweedie, (1, 1.5, 2)), NegativeBinomial(1, 0.3), Softmax((0.3, 0.7))],
    ids=repr,
)
def test_fused_losses_keep_their_values_and_their_precision(gpu, rng, loss, precision):
    y, f = rng.integers(0, 2, 50).astype(precision), rng.normal(size=(1, 50)).astype(precision)
    expected = loss.derivatives(y, f, np)
    expected += loss.working_response(*expected[1:], np)
    with gpu.activate():
        found = loss.derivatives(gpu.asarray(y), gpu.asarray(f), gpu.xp)
        found += loss.working_response(*found[1:], gpu.xp)
    for own, wanted in zip(map(gpu.to_host, found), expected, strict=True):
        assert (own.dtype, own.shape) == (precision, wanted.shape)
        assert own == pytest.approx(wanted, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_many_classes_have_the_softmaxs_derivatives(device, rng, precision):
    backend, family = choose_backend(device), Softmax((0.1, 0.2, 0.3, 0.4))
    y, f = rng.integers(0, 4, 300), rng.normal(size=(4, 300)) * np.geomspace(0.1, 100, 300)
    logs = special.log_softmax(family.unit * f + np.log(family.shares)[:, None], axis=0)
    chances = np.exp(logs)
    expected = -logs[y, range(300)], 5 * (np.eye(4)[y].T - chances), 25 * chances * (1 - chances)
    with backend.activate():
        found = family.derivatives(*(backend.asarray(own, precision) for own in (y, f)), backend.xp)
    for own, wanted in zip(map(backend.to_host, found), expected, strict=True):
        assert own == pytest.approx(wanted, rel=1e-4, abs=1e-3 if precision == np.float32 else 1e-9)


def test_quantiles_of_counts_are_scipys(gpu, rng):
    means, excess = np.exp(rng.uniform(-6, 9, 300)), np.exp(rng.uniform(-13, 4, 300))
    law = rng.uniform(0.001, 0.999, 300), means / excess, 1 / (1 + excess)
    with gpu.activate():
        found = gpu.to_host(gpu.count_quantiles(*map(gpu.asarray, law)))
    assert np.array_equal(found, stats.nbinom.ppf(*law))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "tweedie"])
def test_intervals_on_the_card_are_those_of_the_host(gpu, rng, family):
    y = rng.poisson(Y / 5) * (1.3 if family == "tweedie" else 1)
    model = ag.ANOVARegressor(family=family, max_order=1, device="cpu").fit(X, y)
    rows, exposures = np.where(X[:60] > 0.95, np.nan, 1.2 * X[:60]), [None]
    if family != "gaussian":
        exposures = [np.array(2.5), rng.uniform(0.1, 9, 60)]
    for exposure in exposures:
        expected = model.set_params(device="cpu").predict_interval(rows, exposure=exposure)
        placed = exposure if exposure is None else gpu.asarray(exposure)
        found = model.set_params(device=gpu.name).predict_interval(rows, exposure=placed)
        assert np.array(found) == pytest.approx(np.array(expected), rel=1e-6)


@pytest.mark.gpu
def test_dask_arrays_of_device_blocks_give_device_blocks(fixed_rates):
    import cupy

    regressor = ag.ANOVARegressor(max_order=1).fit(X, Y)
    numbers, words = (
        ag.ANOVAClassifier(max_order=1).fit(X, y) for y in (Y > 14, np.where(Y > 14, "hi", "lo"))
    )
    blocks = da.from_array(cupy.asarray(X), chunks=(150, 10), asarray=False)
    for method, kind in (
        (lambda rows: regressor.predict_interval(rows)[0], cupy.ndarray),
        (numbers.predict, cupy.ndarray),
        (words.predict, np.ndarray),
    ):
        lazy = method(blocks)
        found = lazy.compute(scheduler="synchronous")
        assert type(found) is type(lazy._meta) is kind
        assert found.tolist() == pytest.approx(method(X).tolist())


def test_scatter_shares_its_blocks_by_work_and_covers_each_node_once():
    axes = [Axis(SPREAD, variable, 8, False, Window(8, 2)) for variable in range(50)]
    terms = [GridTerm((axis,), (8,)) for axis in axes] + [GridTerm(tuple(axes[:3]), (8,) * 3)]
    tasks = scatter_tasks(lay_out_grids(terms, [], 8, 2048)[0], 10**6, 1000)
    assert np.mean(tasks[:, 0] == 50) == pytest.approx(8**3 / (8**3 + 50 * 16), abs=0.02)
    for term in range(len(terms)):
        own = tasks[tasks[:, 0] == term]
        assert own[:, 1:3].tolist() == [[part, len(own)] for part in range(len(own))] != []


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_scatter_is_exact_where_all_nodes_crowd_and_cancel(gpu, rng, size):
    values = size * rng.integers(-(2**20), 2**20, 3000)
    F = ag.GroupedTransform(np.zeros((3000, 1)), ag.Terms({(0,): 3}), "cos", "grid", gpu.name)
    assert F.H @ values == pytest.approx(values.sum() * np.sqrt([1, 2, 2]), rel=1e-8, abs=0)


@pytest.mark.parametrize("size", [1e-25, 1, 1e25])
def test_float32_scatter_keeps_small_values_beside_large_ones_that_cancel(gpu, rng, size):
    """Both halves of the fixed point count, with either sign."""
    large, small = 2.0**24 * rng.normal(size=500), rng.normal(size=500)
    values = (size * np.concatenate([large, small, -large])).astype(np.float32)
    nodes = np.zeros((len(values), 1), np.float32)
    F = ag.GroupedTransform(nodes, ag.Terms({(0,): 3}), "cos", "grid", gpu.name)
    assert F.H @ values == pytest.approx(size * small.sum() * np.sqrt([1, 2, 2]), rel=1e-5, abs=0)


@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_float32_places_on_a_long_axis_lose_no_digits(gpu, rng, basis):
    nodes = place_nodes(rng.random((200, 1)), basis, gpu.name, np.float32)
    terms = ag.Terms({(0,): 1500})
    exact = dense_matrix(gpu.to_host(nodes.angles).astype(float), terms, [basis])
    c = np.zeros((1, terms.size), exact.dtype)
    c[0, -1] = 1
    plan = plan_terms(nodes, terms, "grid", 1e-3)
    window = Window(8, 4)  # far more accurate than the planner asks for at this bandwidth
    term = plan.gridding.terms[0,]
    term = term._replace(axes=(term.axes[0]._replace(window=window),))
    plan = plan._replace(gridding=Gridding(window.width, {(0,): term}))
    with gpu.activate():
        found = gpu.to_host(Operator(nodes, terms, plan=plan).forward(gpu.asarray(c)))
    assert relative_error(found, c @ exact.T) < 2e-6


def test_scatter_has_no_wide_atomics_in_shared_memory(cupy_wheels):
    ptx = nvrtc.compile_kernels("compute_80", "grid.cu", ("scatter<float, 4>",))[0].decode()
    assert "atom.shared.add.u32" in ptx
    assert "atom.shared.add.u64" not in ptx and "atom.add.u64" not in ptx


def test_slow_crowded_grids_make_gridding_dearer():
    slow = RATES._replace(crowded=tuning.Probe(5e-4, 1e-5))
    usual, dearer = (tuning.costs_of(own, own, np.dtype(float)) for own in (RATES, slow))
    assert dearer.grid_node == pytest.approx(1e-5, rel=0.01) and usual.grid_node < 1e-7
