"""What is peculiar to the NUFFT engine; test_transform.py has what all engines share."""

import itertools
import math
import sys
from collections import Counter

import dense
import numpy as np
import pytest
from dense import relative_error
from extras import given, need, settings, st
from products import check_products

import anova_gpu as ag
from anova_gpu.backends import choose_backend
from anova_gpu.backends.cpu import backend as cpu_backend
from anova_gpu.backends.cuda import backend as cuda_backend
from anova_gpu.backends.cuda import tuning
from anova_gpu.transform import nufft, tiling

pytestmark = pytest.mark.nufft

PAIRS = ag.Terms.up_to(10, (12, 12))
MIXED = ("cos", "exp", "cheb", "exp", "exp") * 2


class Watched:
    """A backend that arranges terms as a card does, and counts what its NUFFT is asked to do."""

    def __init__(self, device, monkeypatch):
        self.backend, self.counts, self.plans = choose_backend(device), Counter(), []
        self._patch = lambda name, value: monkeypatch.setattr(type(self.backend), name, value)
        assert self.backend.nufft_problem is None
        for precision in "fd":
            self.backend.costs(np.dtype(precision))  # on a card, this times some calls
        self.limit(widest_matrix=512)
        self._make = self.backend.nufft_plan
        self._patch("nufft_plan", lambda _, *arguments: self._new_plan(*arguments))

    def limit(self, widest_matrix):
        limits = self.backend.nufft_limits()
        limits = limits._replace(most_tiles=math.inf, cells_per_node=0, widest_matrix=widest_matrix)
        self._patch("nufft_limits", lambda _: limits)

    def limit_memory(self, n_bytes):
        self._patch("spare_bytes", lambda _: n_bytes * self.backend.workers())

    def calls_of(self, product):
        product()
        self.counts.clear()
        product()
        return +self.counts

    def _new_plan(self, call, batch):
        plan = self._make(call, batch)
        for name in ("set_points", "forward", "adjoint"):
            setattr(plan, name, self._counted(name, getattr(plan, name), call, batch))
        return plan

    def _counted(self, name, method, call, batch):
        def counted(argument):
            self.counts[name] += 1
            if name == "set_points":
                self.plans.append((call, batch, len(argument[0])))
            return method(argument)

        return counted


@pytest.fixture
def watched(device, monkeypatch):
    monkeypatch.setattr(cpu_backend, "thread_count", lambda: 1)
    return Watched(device, monkeypatch)


@pytest.mark.parametrize("basis", ["cos", "cheb", "exp", MIXED], ids=str)
@pytest.mark.parametrize(
    ("dtype", "accuracy"),
    [("f8", 1e-3), ("f8", 3e-10), ("f8", 1e-13), ("f4", 1e-3), ("f4", 3e-5), ("f4", 5e-6)],
)
def test_45_pairs_take_three_calls_at_most(watched, device, rng, basis, dtype, accuracy):
    X = rng.random((60, 10)).astype(dtype)
    X[:2] = [[0], [1]]
    F = check_products(
        X, PAIRS, basis, 2 * accuracy, method="nufft", device=device, accuracy=accuracy
    )
    c, y, D = rng.normal(size=PAIRS.size), rng.normal(size=60), dense.matrix(X, PAIRS, basis)
    assert relative_error(F @ c, D @ c) < accuracy
    assert relative_error(F.H @ y, D.conj().T @ y) < accuracy
    calls = watched.calls_of(lambda: F.normal(c))
    assert calls.keys() == {"forward", "adjoint"} and max(calls.values()) <= 3


def test_the_normal_basis_shares_its_calls_too(watched, device, rng):
    X, c = rng.normal(size=(40, 10)), rng.normal(size=PAIRS.size)
    F = ag.GroupedTransform(X, PAIRS, "normal", "nufft", device)
    assert watched.calls_of(lambda: F @ c) == {"forward": 1}
    assert (
        relative_error(F @ c, ag.GroupedTransform(X, PAIRS, "normal", "direct", "cpu") @ c) < 3e-10
    )


@pytest.mark.parametrize(("accuracy", "precision"), [(1e-3, np.float32), (1e-6, np.float64)])
def test_float32_is_kept_where_its_coordinates_suffice(watched, device, rng, accuracy, precision):
    X = rng.random((20, 10), np.float32)
    F = ag.GroupedTransform(X, PAIRS, method="nufft", device=device, accuracy=accuracy)
    assert (F @ np.ones(PAIRS.size)).dtype == np.float32
    assert watched.plans[-1][0].precision == precision


def test_terms_of_like_size_share_a_call_and_others_do_not(watched, device, rng):
    widths = {pair: tuple(rng.integers(20, 41, 2)) for pair in itertools.combinations(range(6), 2)}
    terms = ag.Terms(widths | {(6, 7): 300, (0, 1, 2): 3, (3, 4, 5): (2, 4, 3), (8,): 5, (9,): 90})
    X, c = rng.random((30, 10)), rng.normal(size=terms.size)
    F = ag.GroupedTransform(X, terms, method="nufft", device=device)
    assert watched.calls_of(lambda: F @ c) == {"forward": 4}
    assert relative_error(F @ c, dense.matrix(X, terms) @ c) < 3e-10


def test_the_work_around_a_call_does_not_grow_with_the_terms(emulated, rng):
    def cost(dimension):
        terms = ag.Terms.up_to(dimension, (8, 8))
        F = ag.GroupedTransform(rng.random((40, dimension)), terms, method="nufft", device="cuda")
        F.normal(np.ones(terms.size))
        emulated.counts.clear()
        F.normal(np.ones(terms.size))
        return emulated.counts["operations"], emulated.counts["uploads"], emulated.counts["sorts"]

    assert cost(3) == cost(12)
    assert cost(12)[1:] == (1, 0)  # the coefficients go up, and the nodes stay


@pytest.mark.parametrize(("basis", "n_vectors"), [("cos", 10), ("exp", 19)])
def test_outputs_share_the_call(watched, device, rng, basis, n_vectors):
    terms = ag.Terms.up_to(4, (6, 6))
    F = check_products(
        rng.random((30, 4)), terms, basis, 1e-9, (19,), method="nufft", device=device
    )
    assert watched.plans[-1][1:] == (n_vectors, 6 * 30)
    assert watched.calls_of(lambda: F.normal(np.ones((terms.size, 19)))) == {
        "forward": 1,
        "adjoint": 1,
    }


@pytest.mark.parametrize("basis", ["cos", ("exp", "cos", "exp", "exp")], ids=str)
@pytest.mark.parametrize(("dtype", "accuracy"), [("f8", 3e-10), ("f4", 1e-3)])
def test_wide_axes_are_filled_by_ffts(watched, device, rng, basis, dtype, accuracy):
    with watched.backend.activate():
        try:
            watched.backend.xp.fft.fft(watched.backend.xp.ones(8))
        except RuntimeError:
            need(False, "a driver on which cuFFT runs")
    watched.limit(widest_matrix=4)
    terms = ag.Terms({**ag.Terms.up_to(4, (700, 10, 4)), (0, 2): (4, 30)})
    options = {"method": "nufft", "device": device, "dtype": dtype, "accuracy": accuracy}
    check_products(rng.random((30, 4)), terms, basis, 2 * accuracy, (3,), **options)


@pytest.mark.parametrize("n_bytes", [30_000, 2**20, 2**23])
def test_a_job_beyond_the_memory_is_cut(watched, device, rng, n_bytes):
    watched.limit_memory(n_bytes)
    terms = ag.Terms.up_to(6, (6, 6))
    check_products(rng.random((900, 6)), terms, "cos", 1e-9, (7,), method="nufft", device=device)
    assert max(n_points * batch for _, batch, n_points in watched.plans) * 16 <= n_bytes


def test_plans_beyond_the_memory_set_their_points_each_time(watched, device, rng):
    watched.limit_memory(2**20)
    F = ag.GroupedTransform(rng.random((2000, 10)), PAIRS, method="nufft", device=device)
    calls = watched.calls_of(lambda: F @ np.ones(PAIRS.size))
    assert 0 < calls["set_points"] < calls["forward"] < 45


@pytest.mark.parametrize("most", [1500, 20_000])
def test_a_job_beyond_the_indices_is_cut(watched, device, rng, monkeypatch, most):
    for module in (nufft, tiling):
        monkeypatch.setattr(module, "MAX_INDEX", most)
    terms = ag.Terms.up_to(6, (6, 6))
    check_products(rng.random((1700, 6)), terms, "exp", 1e-9, (5,), method="nufft", device=device)
    products = [plan for plan in watched.plans if plan[0].shape != (32, 32)]  # less the window's
    assert max(batch * max(n, math.prod(call.shape)) for call, batch, n in products) <= most


def test_a_term_too_large_for_the_card_goes_to_another_engine(emulated, rng, monkeypatch):
    monkeypatch.setattr(sys.modules["cupy"].cuda.Device, "mem_info", (2**22, 2**31))
    terms = ag.Terms({(0, 1): 8, (1, 2): 120})
    F = check_products(rng.random((20, 3)), terms, "cos", 1e-9, method="nufft", device="cuda")
    assert F.methods == {(0, 1): "nufft", (1, 2): "direct"}


def test_the_planner_charges_a_shared_call_once(emulated, rng, monkeypatch):
    """A call costs as much as ten terms by direct sums."""
    free, direct = tuning.Probe(1e-12, 1e-15), tuning.Probe(1e-12, 1e-3 / (100 * 11**2))
    rates = tuning.Rates(direct, free, free, tuning.Probe(1e-12, 1), free._replace(call=1e-2), free)
    monkeypatch.setattr(cuda_backend, "rates_of", lambda *_: rates)
    X, few = rng.random((100, 10)), ag.Terms.up_to(3, (12, 12))
    assert set(ag.GroupedTransform(X, PAIRS, device="cuda").methods.values()) == {"nufft"}
    assert set(ag.GroupedTransform(X, few, device="cuda").methods.values()) == {"direct"}


@pytest.mark.parametrize(("rows", "is_grid"), [(20, False), (2000, True)])
def test_the_cpu_leaves_a_grid_of_few_nodes_to_finufft(rng, rows, is_grid):
    X, terms = rng.random((rows, 3)), ag.Terms.up_to(3, (12, 12))
    F = check_products(X, terms, ("cos", "exp", "cos"), 1e-9, method="nufft", device="cpu")
    assert {job.mosaic.call.is_grid for job in F._operator._sums._parts[-1][1]._jobs} == {is_grid}


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(1, 400), st.integers(1, 400)), min_size=1, max_size=60))
def test_every_term_gets_one_tile_that_holds_it(halves):
    terms = ag.Terms({(2 * i, 2 * i + 1): (2 * a, 2 * b) for i, (a, b) in enumerate(halves)})
    bases = ["cos", "exp", "exp"] * 40
    tiles = dict(tiling.tile_of(term, terms, bases) for term in terms)
    plans = tiling.plan_tilings(
        tiles.items(), 1e-4, np.dtype("f4"), most_tiles=20, most_bytes=2**28
    )
    assert Counter(tile for plan in plans for tile in plan.tiles) == Counter(tiles.keys())
    for plan in plans:
        assert len(plan.tiles) == 1 or math.prod(plan.shape) * plan.dtype.itemsize < 2**28
        assert len(np.unique(plan.positions(), axis=0)) == len(plan.tiles) <= 20
        for axis, own in (
            pair for t in plan.tiles for pair in zip(plan.axes, tiles[t], strict=True)
        ):
            assert axis.is_fourier == own.is_fourier and axis.bandwidth >= own.bandwidth


def test_columns_of_very_different_scale_share_a_call_unharmed(device, rng):
    X, terms = rng.random((50, 3)), ag.Terms.up_to(3, (8, 6))
    c = rng.normal(size=(terms.size, 19)) * np.logspace(-30, 30, 19)
    c[:, 4] = 0
    actual = ag.GroupedTransform(X, terms, method="nufft", device=device) @ c
    expected = dense.matrix(X, terms) @ c
    assert np.all(abs(actual - expected) <= 1e-9 * abs(expected).max(axis=0))


def test_low_orders_ride_in_a_tile(rng):
    F = ag.GroupedTransform(rng.random((50, 2)), ag.Terms.up_to(2, (8, 8)), method="nufft")
    assert F._operator.plan.nufft == {(0, 1): [(1,), (0,)]}


def test_without_finufft_other_engines_serve(rng, monkeypatch):
    X, terms = rng.random((500, 1)), ag.Terms({(0,): 20_000})
    assert ag.GroupedTransform(X, terms, "exp", device="cpu").methods == {(0,): "nufft"}
    monkeypatch.setitem(sys.modules, "finufft", None)
    assert check_products(X[:50], terms, "exp", 1e-9, device="cpu").methods != {(0,): "nufft"}
    with pytest.warns(RuntimeWarning, match="using direct sums, because finufft does not import"):
        check_products(X[:50], terms, "exp", 1e-9, method="nufft", device="cpu")
