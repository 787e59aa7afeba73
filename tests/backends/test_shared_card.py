"""A card that others use too: other processes, other allocators, and forked children."""

import multiprocessing
import os
import sys
import time

import numpy as np
import pytest
from conftest import RATES

import anova_gpu as ag
from anova_gpu.backends import choose_backend
from anova_gpu.backends.cuda import backend as cuda_backend
from anova_gpu.backends.cuda import libraries, tuning
from anova_gpu.backends.cuda.columns import CudaColumns
from anova_gpu.estimator import base
from anova_gpu.model import quantities
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.streamed import Block
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import place_nodes
from anova_gpu.transform.operator import Operator

X, Y = ag.datasets.friedman1(200, seed=0)
MIB = 2**20


@pytest.fixture
def cupy(emulated, monkeypatch):
    """Under which `device="auto"` takes the card for any table."""
    monkeypatch.setattr(base, "SMALL_TABLE", 0)
    monkeypatch.setattr(quantities, "SMALL_TABLE", 0)
    return sys.modules["cupy"]


def additive(device):
    return ag.ANOVARegressor(bandwidths=[4], device=device).fit(X, Y).predict(X)


def test_auto_leaves_a_full_card_and_comes_back_to_a_free_one(cupy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cupy.cuda.Device, "mem_info", (40 * MIB, 2**31))
        with pytest.warns(RuntimeWarning, match="using the CPU, because cuda:0 has only 40 MiB"):
            assert np.array_equal(additive("auto"), additive("cpu"))
    assert choose_backend("auto").name == "cuda:0"


def test_auto_starts_again_on_the_cpu_if_memory_runs_out_but_cuda_does_not(cupy, monkeypatch):
    def fail(*_):
        raise cupy.cuda.memory.OutOfMemoryError("taken by another process")

    monkeypatch.setattr(CudaColumns, "mapped", fail)
    with pytest.warns(RuntimeWarning, match="using the CPU, because cuda:0 is out of") as caught:
        assert np.array_equal(additive("auto"), additive("cpu"))
    assert [own.filename for own in caught] == [__file__] * 2  # the fit and the prediction
    with pytest.raises(MemoryError, match="cuda:0 is out of memory"):
        additive("cuda")


def automatic_device():
    return choose_backend("auto").name


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_auto_takes_the_cpu_in_a_forked_child(cupy, monkeypatch):
    parent = os.getpid()

    def count():
        if os.getpid() != parent:
            raise RuntimeError("cudaErrorInitializationError")
        return 2

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", count)
    assert automatic_device() == "cuda:0"
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(automatic_device) == "cpu"


def test_the_pools_limit_counts_as_the_cards_size(gpu):
    with gpu.activate():
        pool = gpu.xp.get_default_memory_pool()
        limit = 4 * pool.used_bytes() + 100 * MIB
        pool.set_limit(limit)
        try:
            assert gpu.free_bytes() == limit - pool.used_bytes()
            assert not gpu.is_crowded()
        finally:
            pool.set_limit(0)


@pytest.mark.parametrize(
    ("of_driver", "of_allocator"), [(50 * MIB, 1500 * MIB), (2**30, 2**30), (2**30, 20 * MIB)]
)
def test_another_allocator_is_asked_by_trial(cupy, monkeypatch, of_driver, of_allocator):
    def allocate(size):
        if size > of_allocator:
            raise MemoryError

    monkeypatch.setattr(cupy.cuda.Device, "mem_info", (of_driver, 2**31))
    monkeypatch.setattr(cupy.cuda, "get_allocator", lambda: allocate)
    monkeypatch.setitem(vars(cupy.cuda), "alloc", allocate)
    assert of_allocator / 2 < choose_backend("cuda").free_bytes() <= of_allocator
    assert choose_backend("cuda").free_bytes(for_nufft=True) == of_driver


def test_a_block_counts_its_one_copy_in_float32(cupy, monkeypatch):
    monkeypatch.setattr(choose_backend("cuda"), "is_slow_in_double", True)
    nodes = place_nodes(X, "cos", "cuda")
    rows = MemoryRows(Operator(nodes, ag.Terms({})), nodes.backend.asarray(Y[None]), None)
    assert Block(rows, "cuda").nbytes == 1.5 * X.nbytes + Y.nbytes
    assert nodes.astype(np.float32).angles is nodes.astype(np.float32).angles


def test_float32_gram_matrices_round_alike_on_a_card_of_any_size(rng, monkeypatch):
    terms, rows = ag.Terms.up_to(2, (4, 2)), rng.random((300_000, 2), np.float32)
    single, double = (DirectEngine(place_nodes(rows, "cos", "cpu", t), terms) for t in "fd")
    usual = single.gram(None)
    monkeypatch.setattr(type(choose_backend("cpu")), "spare_bytes", lambda _: 2**36)
    assert np.array_equal(single.gram(None), usual)
    assert np.abs(usual - double.gram(None)).max() < 1e-6 * len(rows)


def test_rates_of_a_crowded_card_are_not_kept_and_others_expire(cupy, tmp_path, monkeypatch):
    timings = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(tuning, "measure", lambda *_: timings.append(1) or RATES)

    def n_timings_after_two_calls():
        for _ in range(2):
            tuning.rates_of(choose_backend("cuda"), np.dtype(float), "a card")
        return len(timings)

    with monkeypatch.context() as patch:
        patch.setattr(cupy.cuda.Device, "mem_info", (2**29, 2**31))
        assert n_timings_after_two_calls() == 2
    assert n_timings_after_two_calls() == 3
    (path,) = tmp_path.rglob("*.json")
    os.utime(path, (time.time() - 40 * 86_400,) * 2)
    assert n_timings_after_two_calls() == 4


def test_rates_are_kept_by_cupys_version(cupy, monkeypatch):
    cards = []
    monkeypatch.setattr(cuda_backend, "rates_of", lambda *a: cards.append(a[2]))
    choose_backend("cuda").rates(np.dtype(float))
    assert cupy.__version__ in cards[0]


@pytest.mark.parametrize(("wheel", "extra"), [("cupy-cuda12x", "cuda"), ("cupy-cuda13x", "cuda13")])
def test_cufinufft_is_advised_by_the_extra_that_suits_cupy(cupy, monkeypatch, wheel, extra):
    monkeypatch.setitem(sys.modules, "cufinufft", None)
    monkeypatch.setattr(libraries, "_is_installed", lambda name: name == wheel)
    assert f'pip install ".[{extra}]"' in choose_backend("cuda").nufft_problem


def test_cuda_13_is_loaded_before_the_libraries_of_cufinufft(nvidia_wheels, monkeypatch):
    """Or CuPy would be handed cuFFT 11 for its own 12."""
    loaded = []
    monkeypatch.setitem(sys.modules, "cufinufft", sys)
    monkeypatch.setattr(libraries, "_is_installed", lambda _: True)
    monkeypatch.setattr(libraries, "_find_and_load", lambda name: loaded.append((13, name)))
    monkeypatch.setattr(libraries, "_library_of_cufinufft", lambda name: loaded.append((12, name)))
    libraries.load_cufinufft()
    assert loaded.index((13, "cufft")) < loaded.index((12, "cudart")) < loaded.index((12, "cufft"))


def test_a_card_over_half_full_serves_without_a_pool(cupy, monkeypatch):
    def allocate(size):
        if size > 900 * MIB:
            raise RuntimeError("cudaErrorMemoryAllocation: out of memory")

    monkeypatch.setattr(cupy.cuda.Device, "mem_info", (900 * MIB, 2**31))
    monkeypatch.setattr(cupy.cuda, "get_allocator", lambda: allocate)
    monkeypatch.setitem(vars(cupy.cuda), "alloc", allocate)
    assert choose_backend("cuda").free_bytes() == 900 * MIB
    assert additive("cuda") == pytest.approx(additive("cpu"))


def test_every_librarys_lack_of_memory_is_a_memory_error(cupy):
    from cupy_backends.cuda.api.runtime import CUDARuntimeError
    from cupy_backends.cuda.libs import cublas

    def raised_for(error):
        with (
            pytest.raises((MemoryError, RuntimeError)) as caught,
            choose_backend("cuda").activate(),
        ):
            raise error
        return caught.type

    assert raised_for(CUDARuntimeError(2)) is raised_for(cublas.CUBLASError(3)) is MemoryError
    assert raised_for(CUDARuntimeError(700)) is CUDARuntimeError  # an illegal address


@pytest.mark.parametrize("step", [1, 2])
def test_a_copy_between_cards_waits_for_its_source_and_holds_that_back(cupy, emulated, step):
    source = choose_backend("cuda:0").asarray(X)[::step]
    emulated.crossings.clear()
    copy = choose_backend("cuda:1").asarray(source, np.float32)
    assert emulated.crossings == [("wait", 0, 1), ("copy", 0, 1), ("wait", 1, 0)]
    assert copy.device.id == 1 and np.array_equal(copy.get(), X[::step].astype(np.float32))


def test_rows_on_one_card_are_fitted_and_predicted_on_another(cupy, emulated):
    rows, y = map(choose_backend("cuda:0").asarray, (X, Y))
    model = ag.ANOVARegressor(bandwidths=[4], device="cuda:1").fit(rows, y, sample_weight=y**0)
    predicted = model.predict(rows)
    assert emulated.crossings[-3:] == [("wait", 1, 0), ("copy", 1, 0), ("wait", 0, 1)]
    assert predicted.get() == pytest.approx(additive("cpu"))
