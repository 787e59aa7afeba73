import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import anova_gpu as ag
from anova_gpu.backends.cpu.caches import second_cache_bytes
from anova_gpu.backends.cpu.simd import kernel

TERMS = ag.Terms.up_to(4, (8, 8))


@pytest.fixture(autouse=True)
def several_threads():
    with threadpool_limits(2):
        yield


def adjoint(method):
    X, y = ag.datasets.friedman2(30_001, seed=0)
    return ag.GroupedTransform(X, TERMS, method=method, device="cpu").H @ y


@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
def test_threads_do_not_change_the_result(method):
    with threadpool_limits(1):
        alone = adjoint(method)
    assert adjoint(method) == pytest.approx(alone, abs=1e-9 * abs(alone).max())


@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
def test_concurrent_callers_may_share_a_transform(rng, method):
    F = ag.GroupedTransform(rng.random((20_000, 4)), TERMS, method=method, device="cpu")
    inputs = [rng.normal(size=(TERMS.size, columns)) for columns in (1, 3, 1, 5, 2, 1)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(F.normal, inputs))
    assert all(
        np.array_equal(result, F.normal(c)) for result, c in zip(results, inputs, strict=True)
    )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
def test_a_forked_child_can_go_on_working(method):
    expected = adjoint(method)
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(adjoint(method)), daemon=True)
    child.start()
    assert np.array_equal(results.get(timeout=60), expected)


def test_the_second_cache_is_read_from_the_system(tmp_path):
    for index, (level, size) in enumerate([(1, "32K"), (2, "512K"), (3, "16384K")]):
        (folder := tmp_path / f"index{index}").mkdir()
        (folder / "level").write_text(f"{level}\n")
        (folder / "size").write_text(f"{size}\n")
    assert second_cache_bytes(tmp_path) == 512 * 1024
    assert second_cache_bytes(tmp_path / "absent") == 2**20


def test_kernels_compile_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # no source file, so no place for a cache
    assert kernel(scope["double"])(21) == 42
