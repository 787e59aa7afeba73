"""What the CUDA backend must do beyond the conformance suite."""

import pickle
import subprocess
import sys
import warnings

import dense
import numpy as np
import pytest
from dense import relative_error

import anova_gpu as ag
from anova_gpu.backends import choice
from anova_gpu.backends.cuda import backend, kernels, libraries
from anova_gpu.cli import doctor, main
from anova_gpu.transform import grouped

TERMS = ag.Terms.up_to(3, (6, 4))
X, Y = np.random.default_rng(0).random((300, 3)), np.random.default_rng(1).normal(size=300)
D = dense.matrix(X, TERMS)
C = dense.ridge(D, Y, 1)


@pytest.mark.parametrize("solver", ["lsqr", "cgls", "direct"])
def test_device_arrays_go_in_and_come_out(gpu, solver):
    nodes = gpu.asarray(X)
    f = ag.approximate(nodes, gpu.asarray(Y), TERMS, solver=solver)
    for result, expected in ((f.coefficients, C), (f(nodes), D @ C)):
        assert isinstance(result, gpu.xp.ndarray)
        assert result.device.id == nodes.device.id
        assert relative_error(result.get(), expected) < 1e-9
    assert isinstance(f(X), np.ndarray)
    assert isinstance(f.ranking(), np.ndarray)
    assert isinstance(pickle.loads(pickle.dumps(f)).coefficients, np.ndarray)


def test_the_cpu_serves_device_arrays_when_told_to(gpu):
    f = ag.approximate(gpu.asarray(X), gpu.asarray(Y), TERMS, device="cpu")
    assert relative_error(f.coefficients.get(), C) < 1e-9


@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
def test_a_transform_follows_its_caller_to_another_stream(gpu, method):
    F = ag.GroupedTransform(X, TERMS, method=method, device=gpu.name)
    assert relative_error(F @ C, D @ C) < 1e-9
    with gpu.activate(), gpu.xp.cuda.Stream(non_blocking=True):
        assert relative_error(F.normal(C), D.T @ D @ C) < 1e-9


def test_launches_go_to_the_chosen_device_and_the_current_stream(emulated):
    F = ag.GroupedTransform(X, TERMS, method="nufft", device="cuda:1")
    emulated.launches.clear()
    with sys.modules["cupy"].cuda.Stream() as stream:
        F.normal(C)
    assert {launch[1:] for launch in emulated.launches} == {(1, stream.ptr)}
    assert emulated.device == 0
    with sys.modules["cupy"].cuda.Device(1):
        assert ag.GroupedTransform(X, TERMS, device="cuda").device == "cuda:1"
    with pytest.raises(RuntimeError, match="use cuda:0 to cuda:1"):
        ag.GroupedTransform(X, TERMS, device="cuda:2")


@pytest.mark.parametrize("protocol", ["dlpack", "interface"])
def test_other_libraries_arrays_never_visit_the_host(emulated, protocol):
    class ByDlpack:
        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = lambda: array, array.__dlpack_device__

    class ByInterface:
        def __init__(self, array):
            self.owner, self.__cuda_array_interface__ = array, array.__cuda_array_interface__

    gpu, foreign = (
        choice.choose_backend("auto"),
        {"dlpack": ByDlpack, "interface": ByInterface}[protocol],
    )
    assert gpu.nufft_problem is None
    nodes, values = foreign(gpu.asarray(X)), foreign(gpu.asarray(Y))
    emulated.counts.clear()
    f = ag.approximate(nodes, values, TERMS)
    predicted = f(nodes)
    assert emulated.counts["downloaded_bytes"] < 200
    assert relative_error(predicted.get(), D @ C) < 1e-9


@pytest.mark.parametrize("solver", ["lsqr", "cgls"])
@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
def test_iterations_cost_one_small_transfer_in_eight_and_nothing_else(emulated, solver, method):
    def count(iterations):
        emulated.counts.clear()
        with pytest.warns(ag.ConvergenceWarning):
            ag.approximate(
                X**4, Y, TERMS, solver=solver, max_iter=iterations, method=method, device="cuda"
            )
        return emulated.counts.copy()

    count(1)
    growth = count(24) - count(8)
    del growth["operations"]
    # The residuals of the 16 further iterations come with the report, in no transfer of their own.
    assert growth == {"downloads": 2, "downloaded_bytes": 2 + 16 * 8}


@pytest.mark.parametrize("basis", ["cos", "exp"])
@pytest.mark.parametrize(("method", "launches"), [("direct", 4), ("grid", 10)])
def test_launches_do_not_grow_with_the_number_of_terms(emulated, rng, basis, method, launches):
    def cost(dimension):
        terms = ag.Terms.up_to(dimension, (8, 4, 2))
        F = ag.GroupedTransform(
            rng.random((40, dimension)), terms, basis, method, "cuda", accuracy=0.01
        )
        F.normal(np.ones(terms.size))
        emulated.counts.clear()
        emulated.launches.clear()
        F.normal(np.ones(terms.size))
        return len(emulated.launches), emulated.counts["operations"]

    assert cost(3) == cost(9)
    assert cost(3)[0] == launches


@pytest.mark.parametrize("fault", ["missing", "computes nothing", "cannot plan"])
def test_without_cufinufft_the_kernels_serve_every_term(emulated, monkeypatch, fault):
    if fault == "missing":
        monkeypatch.setitem(sys.modules, "cufinufft", None)
    elif fault == "computes nothing":
        monkeypatch.setattr(libraries.load_cufinufft()._plan, "_exec_plan", lambda *_: 0)
    else:
        monkeypatch.setattr(libraries.load_cufinufft()._plan, "_make_plan", lambda *_: 1)
    with pytest.warns(RuntimeWarning, match="using direct sums, because"):
        F = ag.GroupedTransform(X, TERMS, method="nufft", device="cuda")
    assert set(F.methods.values()) == {"direct"}
    assert relative_error(F @ C, D @ C) < 1e-13


@pytest.mark.parametrize("fault", [("1.41421356", "1.41431356"), ("within) - 1", "within)")])
def test_auto_takes_a_healthy_gpu_and_leaves_a_faulty_one(emulated, monkeypatch, fault):
    assert ag.GroupedTransform(X, TERMS).device == "cpu"
    monkeypatch.setattr(grouped, "_SMALL_WORK", 0)
    assert ag.GroupedTransform(X, TERMS).device == "cuda:0"
    source = kernels.source
    monkeypatch.setattr(kernels, "source", lambda file: source(file).replace(*fault))
    with sys.modules["cupy"].cuda.Device(1), pytest.warns(RuntimeWarning, match="off direct sums"):
        assert ag.GroupedTransform(X, TERMS).device == "cpu"


def test_running_out_of_memory_names_the_cure(emulated, monkeypatch):
    cupy = sys.modules["cupy"]
    F = ag.GroupedTransform(X, TERMS, method="nufft", device="cuda")
    monkeypatch.setattr(libraries.load_cufinufft()._plan, "_make_plan", lambda *_: 1)
    cleared = []
    monkeypatch.setattr(
        libraries._library_of_cufinufft("cudart"), "cudaGetLastError", lambda: cleared.append(1)
    )
    with pytest.raises(MemoryError, match="method='direct'"):
        F @ C
    assert len(cleared) == 2
    assert emulated.counts["pool_releases"] == 1

    def fail(*_):
        raise cupy.cuda.memory.OutOfMemoryError("allocating 9 GB")

    monkeypatch.setattr(cupy, "empty", fail, raising=False)
    with pytest.raises(MemoryError, match=r"cuda:0 is out of memory .*9 GB.*float32"):
        ag.GroupedTransform(X, TERMS, device="cuda")


def test_the_stand_in_refuses_what_cupy_refuses(emulated):
    xp = sys.modules["cupy"]
    a = xp.ones(3)
    for mistake in (
        lambda: np.asarray(a),
        lambda: a + np.ones(3),
        lambda: np.ones(3) * a,
        lambda: xp.concatenate([a, np.ones(3)]),
        lambda: a.take(a.astype(int), mode="clip"),
        lambda: xp.sum(a, where=a > 0),
        lambda: xp.vecdot(a, a),
        lambda: range(a.argmin()),
        lambda: a.__setitem__(slice(None), [1, 2, 3]),
    ):
        with pytest.raises((TypeError, AttributeError)):
            mistake()
    with xp.cuda.Device(1), pytest.raises(ValueError, match="array on device 0"):
        a + 1


def test_doctor_checks_every_engine_on_every_device(emulated, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "TIMED_ROWS", 100)
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert "cuda:1: Emulated card, sm_80" in report
    assert report.count(" ok\n") == 18
    monkeypatch.setattr(backend.CudaBackend, "cholesky", lambda self, matrix: matrix)
    assert main(["doctor"]) == 1
    assert "FAILED: the direct solver is off" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("cupy", "message"), [(None, r"CuPy.*\[cuda\]"), ("real", "driver|no CUDA GPU")]
)
def test_with_no_gpu_auto_is_silent_and_cuda_says_what_is_missing(
    request, monkeypatch, cupy, message
):
    if cupy is None:
        monkeypatch.setitem(sys.modules, "cupy", None)
    else:
        request.getfixturevalue("cupy_wheels")
        monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", lambda: 0)
    monkeypatch.setattr(choice, "_gpu_count", choice._gpu_count.__wrapped__)
    monkeypatch.setattr(grouped, "_SMALL_WORK", 0)
    with warnings.catch_warnings(action="error"):
        assert ag.GroupedTransform(X, TERMS).device == "cpu"
    with pytest.raises(RuntimeError, match=message):
        ag.GroupedTransform(X, TERMS, device="cuda")


def test_importing_the_package_leaves_the_gpu_libraries_alone():
    code = "import sys, anova_gpu.cli; assert not {'cupy', 'cufinufft'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_cuda_extra_imports_in_a_fresh_process(nvidia_wheels):
    code = "from anova_gpu.backends.cuda.libraries import *; import cupy; load_cufinufft().Plan"
    code += "; from cupy.cuda import cufft"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
