"""Tables, sketches, plain arrays and threads give the model's values, within their accuracy."""

import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import anova_gpu as ag
from anova_gpu.backends.cpu.squared_lengths import squared_lengths
from anova_gpu.fit.plan import FitPlan, with_plan
from anova_gpu.model.sketch import SketchedSpreads
from anova_gpu.series.layout import lay_out
from anova_gpu.series.plain_matrix import PlainMatrix
from anova_gpu.transform.nodes import place_nodes
from anova_gpu.transform.tabulated import TabulatedSeries
from anova_gpu.uncertainty.spreads import Uncertainty
from bench.problems.kinked_functions import hinges


@pytest.fixture(scope="module")
def model():
    return ag.ANOVARegressor(device="cpu").fit(*hinges(3000, noise=0.3, seed=0))


@pytest.mark.parametrize("stray_share", [0, 0.1, 0.9])
def test_a_tabulated_series_is_the_formula_on_and_off_its_levels(device, rng, stray_share):
    terms = ag.Terms({(0,): 300, (2,): 3, (0, 1): (90, 90), (1, 2): (60, 40), (0, 1, 2): (3, 3, 3)})
    coefficients, steps = rng.normal(size=(1, terms.size)), np.linspace(0.1, 0.9, 5)
    X = rng.random((200, 3))
    X[:, 2] = np.where(rng.random(200) < stray_share, X[:, 2], rng.choice(steps, 200))
    nodes = place_nodes(X, "cos", device)
    with nodes.backend.activate():
        series = TabulatedSeries(
            terms, np.arange(terms.size), coefficients, {2: np.pi * steps}, nodes
        )
        found = nodes.backend.to_host(series(nodes))
    expected = coefficients @ dense.matrix(X, terms).T
    assert series.has_grids or device != "cpu"
    assert found == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_the_plain_matrix_is_the_formula(rng):
    terms = ag.Terms({(0,): 9, (3,): 2, (0, 2): (4, 7), (0, 1, 3): (3, 2, 6)})
    X, columns = rng.random((7, 4)), np.union1d([0], rng.choice(terms.size, 30))
    found = PlainMatrix(lay_out(terms, ("cos",) * 4, columns)).block(np.pi * X.T)
    assert pytest.approx(dense.matrix(X, terms)[:, columns], abs=1e-13) == found.T


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 9, 33), (13, 40, 200)])
def test_squared_lengths_of_any_columns(rng, dtype, shape):
    matrix, block = (rng.normal(size=own).astype(dtype) for own in (shape[:2], shape[1:]))
    for columns in (np.arange(shape[2]), np.flatnonzero(rng.random(shape[2]) < 0.7)):
        expected = np.sum((matrix.astype(float) @ block[:, columns]) ** 2, axis=0)
        assert squared_lengths(matrix, block, columns) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("noise", [0.0, 0.3, 3.0])
@pytest.mark.parametrize("bandwidth", [16, 26])
def test_sketched_widths_keep_their_standard_error(rng, bandwidth, noise):
    terms, accuracy = ag.Terms({(0, 1): bandwidth, (2,): 40}), FitPlan().spread_accuracy
    scale = rng.uniform(0.1, 1, terms.size)
    design = dense.matrix(rng.beta(2, 4, (900, 3)), terms) * scale  # unsure where rows are few
    factor = np.linalg.cholesky(np.eye(terms.size) + design.T @ design)
    triangle, columns = factor[np.tril_indices(terms.size)], np.arange(terms.size)
    X = rng.random((2000, 3))
    whitened = np.linalg.solve(factor, (dense.matrix(X, terms) * scale).T)
    exact = np.hypot(np.linalg.norm(whitened, axis=0), noise)

    def errors(accuracy):
        uncertainty = Uncertainty(1.0, columns, scale, triangle, 1, [], 0, accuracy=accuracy)
        sketch = SketchedSpreads(terms, ("cos",) * 3, uncertainty)
        return np.hypot(sketch(place_nodes(X, "cos", "cpu"), noise), noise) / exact - 1

    assert np.abs(errors(0)).max() < 1e-9
    found = errors(accuracy)
    assert 0 < np.sqrt(np.mean(found**2)) < 1.3 * accuracy
    assert np.abs(found).max() < 5 * accuracy


def test_the_sketch_changes_intervals_little_and_predictions_not_at_all(model):
    with with_plan(spread_accuracy=0):
        exact = ag.ANOVARegressor(device="cpu").fit(*hinges(3000, noise=0.3, seed=0))
    X, _ = hinges(2000, noise=0, seed=1)
    assert np.array_equal(model.predict(X), exact.predict(X))
    ours, theirs = (np.ptp(own.predict_interval(X), axis=0) for own in (model, exact))
    assert 0 < np.sqrt(np.mean((ours / theirs - 1) ** 2)) < FitPlan().spread_accuracy


def test_a_row_has_the_same_answers_alone_and_in_any_batch(model):
    X, _ = hinges(70_000, noise=0, seed=2)
    X[::1000, 1] = np.nan
    rows = np.arange(0, len(X), 3500)

    def answers(rows):
        return np.array([*model.predict(rows, return_std=True), *model.predict_interval(rows)])

    with threadpool_limits(2):
        batch = answers(X)[:, rows]
    alone = np.hstack([answers(X[[row]]) for row in rows])
    assert alone[0] == pytest.approx(batch[0], abs=1e-9)
    assert alone[1:] == pytest.approx(batch[1:], abs=1e-5)


def test_threads_may_share_a_model_from_its_first_call(model):
    batches = [hinges(n_rows, noise=0, seed=n_rows)[0] for n_rows in (1, 40_000, 50, 35_000)]
    fresh = pickle.loads(pickle.dumps(model))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(fresh.predict_interval, batches))
    for ends, rows in zip(found, batches, strict=True):
        assert np.array_equal(ends, model.predict_interval(rows))


def test_memory_does_not_grow_with_the_batch():
    small = ag.ANOVARegressor(max_order=1, device="cpu").fit(*hinges(300, noise=1, seed=0))

    def peak(n_rows):
        X = np.broadcast_to(np.full(10, 0.5), (n_rows, 10))
        tracemalloc.start()
        low, _ = small.predict_interval(X)
        held = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return held - 2 * low.nbytes

    assert peak(2_400_000) < 1.2 * peak(900_000)


def test_a_fresh_process_predicts_a_few_rows_without_compiling(model, tmp_path):
    X, _ = hinges(20, noise=0, seed=3)
    model.save(tmp_path / "model")
    np.save(tmp_path / "X.npy", X)
    job = (
        "import numpy as np, anova_gpu as ag;"
        "np.save('ends.npy', ag.load('model').predict_interval(np.load('X.npy')))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", job], cwd=tmp_path, env=environment, check=True)
    assert not list(tmp_path.rglob("*.nbc"))
    assert np.load(tmp_path / "ends.npy") == pytest.approx(np.array(model.predict_interval(X)))


def test_vectors_are_as_wide_as_the_cache_is_keyed():
    """Numba keys its cache by the features that it is told, which need not be the host's."""
    job = (
        "import numba.core.codegen as codegen;"
        "codegen.get_host_cpu_features = lambda: '+avx2,+avx512f';"
        "from anova_gpu.backends.cpu.simd import REGISTER_BYTES; print(REGISTER_BYTES)"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    assert subprocess.check_output([sys.executable, "-c", job], env=environment).split() == [b"32"]
