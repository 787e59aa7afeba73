"""The kernels that serve all columns at once, against NumPy."""

import numpy as np
import pytest
from extras import given, st

from anova_gpu.backends import CPU, choose_backend
from anova_gpu.backends.cuda import upload
from anova_gpu.series.bases import LEVELS, WAVES
from anova_gpu.series.column_maps import Piecewise, WaveMix


def mapped(backend, values, maps, precision=float):
    with backend.activate():
        columns = [backend.asarray(values)] * len(maps)
        return backend.to_host(backend.columns.mapped(columns, maps, precision))


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_maps_interpolate_step_and_fill_gaps(device, rng, precision):
    knots, heights = np.sort(rng.lognormal(0, 3, 37)), rng.random(37)
    values = np.concatenate([knots, rng.lognormal(0, 4, 900), [-1e308, 1e308, np.nan]])
    maps = [
        Piecewise.through(knots, heights, 7.0),
        None,
        Piecewise.steps([-np.inf, *knots], np.arange(38), -1.0),
        Piecewise.through([1.0], [0.25], 0.5),
    ]
    expected = [
        np.where(np.isnan(values), 7, np.interp(values, knots, heights)),
        np.zeros(len(values)),
        np.where(np.isnan(values), -1, np.searchsorted(knots, values, "right")),
        np.where(np.isnan(values), 0.5, 0.25),
    ]
    found = mapped(choose_backend(device), values, maps, precision)
    assert found.dtype == precision
    np.testing.assert_allclose(found, expected, atol=4 * np.finfo(precision).eps, rtol=0)


@given(
    st.lists(st.floats(-1e308, 1e308), min_size=1, max_size=40),
    st.lists(st.floats(-1e308, 1e308), min_size=1, max_size=40),
)
def test_buckets_find_the_knot_that_a_plain_search_finds(knots, values):
    knots, values = np.sort(knots), np.tile([*values, *knots], 9)
    (found,) = mapped(CPU, values, [Piecewise.steps(knots, np.arange(len(knots)), np.nan)])
    assert np.array_equal(found, np.maximum(np.searchsorted(knots, values, "right") - 1, 0))


@pytest.mark.parametrize("n_rows", [5, 9000])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_ranges_skip_gaps_and_rows_without_weight(device, rng, n_rows, is_weighted):
    backend, columns = choose_backend(device), rng.normal(size=(4, n_rows))
    columns[1, 2], columns[2], columns[3, -1] = np.nan, np.nan, np.inf
    weights = 1.0 * (np.arange(n_rows) != 2) if is_weighted else None
    with backend.activate():
        found = backend.columns.ranges(list(backend.asarray(columns)), weights)
    for own, values in zip(found, columns[:, weights > 0] if is_weighted else columns, strict=True):
        numbers = [value for value in values if not np.isnan(value)]
        ends = min(numbers, default=np.inf), max(numbers, default=-np.inf)
        assert own.tolist() == [*ends, len(numbers) < len(values)]


@pytest.mark.parametrize("dtype", ["f8", ">f8", "f4", "i8", "u1", "?"])
@pytest.mark.parametrize("order", "CF")
def test_a_table_arrives_whole_through_many_pieces(gpu, rng, monkeypatch, dtype, order):
    monkeypatch.setattr(upload, "_PIECE_BYTES", 400)
    monkeypatch.delitem(vars(gpu.columns), "_uploader", raising=False)
    rows = np.array(rng.random((203, 3)) * 200 // 0.7, order=order).astype(dtype)[::-2]
    with gpu.activate():
        columns = gpu.columns.transposed(rows)
        assert np.array_equal(gpu.to_host(columns), rows.T)
        assert np.array_equal(gpu.columns.take(list(columns), np.array([7, 2])), rows[[7, 2]].T)
        assert np.array_equal(gpu.to_host(gpu.asarray(rows[:, 1])), rows[:, 1])
    del vars(gpu.columns)["_uploader"]  # its buffers are too small for others


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_waves_are_the_mixes_of_their_bases(device, rng, precision):
    backend = choose_backend(device)
    angles = np.array([*rng.uniform([[0], [-3]], 3, (2, 700)), rng.integers(0, 9, 700)])
    k, (cosine, cycle, level) = np.arange(7)[:, None], angles[:, 50:650]
    plain = [
        np.sqrt(2) * np.cos((k + 1) * (cosine - 0.3) * 1.2),
        np.where(k % 2, np.sin((k // 2 + 1) * cycle), np.cos((k // 2 + 1) * cycle)),
        level == k,
    ]
    kinds = [(0, "cos", 0.3, 1.2), (1, WAVES, 0.0, 1.0), (2, LEVELS, 0.0, 1.0)]
    mixes = [WaveMix(*own, np.tril(rng.normal(size=(7, 7))), rng.normal(size=7)) for own in kinds]
    expected = [m.matrix @ own - m.offsets[:, None] for m, own in zip(mixes, plain, strict=True)]
    with backend.activate():
        placed = backend.asarray(angles, precision)
        found = backend.columns.waves(placed, range(50, 650), [*mixes, mixes[1].first(1)])
    np.testing.assert_allclose(
        backend.to_host(found), np.vstack([*expected, expected[1][:1]]), atol=5e-5
    )


def check_wave_sums(backend, n_rows, order, n_left, n_right):
    rng = np.random.default_rng(n_rows)
    waves = rng.normal(size=(9, n_rows)).astype(np.float32)
    score, noise = rng.normal(size=(2, n_rows)).astype(np.float32)
    left, right = (
        rng.integers(9, size=(order, n_left)),
        rng.integers(9, size=(1 + order % 2, n_right)),
    )
    products = waves[left].prod(axis=0, dtype=float)[:, None] * waves[right].prod(axis=0)
    with backend.activate():
        found = backend.wave_sums(*map(backend.asarray, (waves, left, right, score, noise)))
    for own, terms in zip(
        backend.to_host(found), (products * score, products**2 * noise), strict=True
    ):
        assert np.all(np.abs(own - terms.sum(axis=2)) <= 1e-5 * np.abs(terms).sum(axis=2))


@pytest.mark.parametrize("sizes", [(70, 0, 1, 5), (1030, 2, 7, 3), (5001, 1, 30, 140)])
def test_wave_sums_match_the_dense_products(device, sizes):
    """The last takes threads, and more right factors than the table holds."""
    check_wave_sums(choose_backend(device), *sizes)


@given(st.integers(1, 1100), st.integers(0, 4), st.integers(1, 9), st.integers(1, 140))
def test_wave_sums_hold_for_any_remainder_of_a_tile(n_rows, order, n_left, n_right):
    check_wave_sums(CPU, n_rows, order, n_left, n_right)
