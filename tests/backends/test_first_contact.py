"""What a user meets on a card: installation, memory, tuning, and the host's share."""

import json
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import dense
import numpy as np
import pytest
from conftest import RATES
from dense import relative_error
from extras import da, dask
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score

import anova_gpu as ag
from anova_gpu.backends import by_row, choose_backend
from anova_gpu.backends.cuda import backend, dense_sums, sums, tuning
from anova_gpu.cli import comparison, doctor, main
from anova_gpu.partitions import streamed
from anova_gpu.partitions.collection import LocalPartitions

ROOT = Path(__file__).parents[2]
TERMS = ag.Terms.up_to(3, (6, 4))
X, Y = np.random.default_rng(0).random((300, 3)), np.random.default_rng(1).normal(size=300)
D = dense.matrix(X, TERMS)
C = dense.ridge(D, Y, 1)


def test_auto_leaves_small_host_data_on_the_cpu(emulated):
    ag.ANOVARegressor(max_order=1).fit(X, Y).predict(X)
    ag.approximate(X, Y, TERMS)(X)
    ag.cross_validate(X, Y, TERMS)
    assert not emulated.counts and not emulated.launches


def test_raw_columns_are_uploaded_and_the_downloads_do_not_grow_with_them(emulated, rng):
    def downloads(width):
        rows = rng.random((100, width))
        model = ag.ANOVARegressor(bandwidths=[3], device="cpu").fit(rows, rows.sum(axis=1))
        expected = model.predict(rows)
        emulated.counts.clear()
        assert model.set_params(device="cuda").predict(rows) == pytest.approx(expected)
        return emulated.counts["downloads"]

    assert downloads(2) == downloads(9) <= 3


def test_rates_are_timed_once_and_kept(gpu, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(tuning, "_NODES", np.array([32, 64]))
    rates = tuning.rates_of(gpu, np.dtype(np.float32), "a card")
    timed = (probe for probe in rates if probe is not rates.nufft or not gpu.nufft_problem)
    assert all(0 < seconds < 10 for probe in timed for seconds in probe)
    monkeypatch.setattr(tuning, "measure", lambda *_: RATES)
    assert tuning.rates_of(gpu, np.dtype(np.float32), "a card") == rates
    assert tuning.rates_of(gpu, np.dtype(np.float32), "another card") == RATES
    for path in tmp_path.rglob("*.json"):
        path.write_text("[[1, 2]")
    assert tuning.rates_of(gpu, np.dtype(np.float32), "a card") == RATES


@pytest.mark.parametrize("route", ["direct", "grid", "nufft"])
def test_the_planner_takes_the_route_that_was_fastest(emulated, monkeypatch, route):
    rates = tuning.Rates(*(tuning.Probe(1e-9, own) for own in (1e-6, 1, 1, 1, 1, 1e-12)))
    rates = rates._replace(**{route: tuning.Probe(1e-9, 1e-12)})
    monkeypatch.setattr(backend, "rates_of", lambda *_: rates)
    assert ag.GroupedTransform(X, ag.Terms({(0, 1): 8}), device="cuda").methods == {(0, 1): route}
    single = ag.GroupedTransform(X, ag.Terms({(0, 1): 8}), device="cuda", dtype="float32")
    assert single.methods[0, 1] != "nufft"


def test_many_vectors_go_through_dense_blocks(gpu, rng, monkeypatch):
    monkeypatch.setattr(gpu, "rates", lambda _: RATES._replace(block=tuning.Probe(1, 1e-10)))
    monkeypatch.setattr(dense_sums, "_MOST_NODES", 128)
    monkeypatch.setattr(sums.CudaSums, "forward", None)
    F, c = (
        ag.GroupedTransform(X, TERMS, method="direct", device=gpu.name),
        rng.normal(size=(TERMS.size, 6)),
    )
    assert relative_error(F @ c, D @ c) < 1e-13
    assert relative_error(F.normal(c), D.T @ D @ c) < 1e-13
    assert relative_error(F.H @ (D @ c), D.T @ D @ c) < 1e-13


def test_a_card_that_is_slow_in_float64_steps_in_float32_and_loses_nothing(
    emulated, monkeypatch, plan
):
    plan(sample_rows=(100, 100))
    y, settings = np.sin(3 * X[:, 0]) + X[:, 1] ** 2, {"terms": [0, 1], "max_coefficients": 40}
    expected = ag.ANOVARegressor(device="cpu", **settings).fit(X, y).predict(X)
    monkeypatch.setattr(choose_backend("cuda"), "is_slow_in_double", True)
    model = ag.ANOVARegressor(device="cuda", **settings).fit(X, y)
    assert any("<float" in name for name, *_ in emulated.launches)
    assert np.std(model.predict(X) - y) < 1.2 * np.std(expected - y) < 1e-2


def test_the_solver_plans_by_free_memory_and_falls_back(emulated, monkeypatch):
    cupy = sys.modules["cupy"]
    assert ag.approximate(X, Y, TERMS, device="cuda").report.solver == "direct"
    with monkeypatch.context() as patch:
        patch.setattr(cupy.cuda.Device, "mem_info", (3 * 8 * TERMS.size**2, 2**31))
        assert ag.approximate(X, Y, TERMS, method="direct", device="cuda").report.solver == "cgls"

    def fail(*_):
        raise cupy.cuda.memory.OutOfMemoryError("taken by another process")

    monkeypatch.setattr(backend.CudaBackend, "cholesky", fail)
    assert relative_error(ag.approximate(X, Y, TERMS, device="cuda").coefficients, C) < 1e-9


def test_a_full_card_gets_a_clusters_blocks_one_at_a_time(emulated, monkeypatch):
    parked, park = [], streamed.ParkedBlock.__init__
    monkeypatch.setattr(streamed.ParkedBlock, "__init__", lambda *a: parked.append(park(*a)))
    monkeypatch.setattr(sys.modules["cupy"].cuda.Device, "mem_info", (2**29, 2**31))
    is_on_device = dask.utils.Dispatch()
    monkeypatch.setitem(
        sys.modules, "dask_cuda.is_device_object", SimpleNamespace(is_device_object=is_on_device)
    )
    with da.core.config.set(scheduler="synchronous"):
        fitted = ag.approximate(da.from_array(X, (100, 3)), Y, TERMS, device="cuda")
    assert relative_error(fitted.coefficients, C) < 1e-9
    assert len(parked) == 3
    assert is_on_device.dispatch(streamed.Block)(
        SimpleNamespace(rows=SimpleNamespace(backend=choose_backend("cuda")))
    )


def test_the_next_block_is_read_while_one_is_in_use():
    is_read = [threading.Event() for _ in range(4)]
    blocks = LocalPartitions(lambda: iter([lambda i=i: is_read[i].set() or i for i in range(4)]))
    assert blocks.read_ahead().total(lambda i: [(i, is_read[min(i + 1, 3)].wait(5))]) == [
        (i, True) for i in range(4)
    ]


def test_device_arrays_as_columns_alphas_and_folds(gpu):
    with gpu.activate():
        nodes, y, alphas = gpu.asarray(X), gpu.asarray(Y), gpu.asarray(np.array([1.0, 2.0]))
        path = ag.regularization_path(nodes, y[:, None], TERMS, alphas)
        assert relative_error(gpu.to_host(path[0].coefficients)[:, 0], C) < 1e-9
        assert (
            pickle.loads(pickle.dumps(ag.approximate(nodes, y, TERMS, alpha=alphas[0]))).alpha == 1
        )
        model = ag.ANOVARegressor(bandwidths=[4])
        scores = cross_val_score(model, nodes, y[:, None], cv=2, error_score="raise")
    assert scores == pytest.approx(cross_val_score(model, X, Y, cv=2))


def test_score_takes_device_arrays(gpu):
    model = ag.ANOVARegressor(max_order=1).fit(X, X[:, 0] + Y)
    with gpu.activate():
        placed = gpu.asarray(X), gpu.asarray(Y[:, None])
    assert model.score(*placed) == pytest.approx(r2_score(Y, model.predict(X)))


@pytest.mark.parametrize("shape", [(1, 20_000), (2, 3, 20_000), (70, 20_000), (3, 5)])
def test_long_rows_are_reduced_one_by_one_to_the_same_values(device, shape, rng):
    home, values = choose_backend(device), rng.normal(size=shape)
    with home.activate():
        found = home.to_host(by_row(home.asarray(values), "sum"))
    assert found == pytest.approx(values.sum(axis=-1, keepdims=True))


def test_cupy_loads_for_a_user_with_no_home(cupy_wheels, tmp_path):
    (tmp_path / "file").touch()
    code = (
        "import anova_gpu.backends.choice as c, sys; c.choose_backend('auto'); sys.modules['cupy']"
    )
    environment = {name: own for name, own in os.environ.items() if not name.startswith("CUPY")}
    environment["HOME"] = str(tmp_path / "file" / "home")
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


def test_the_doctors_benchmark_writes_one_file(emulated, monkeypatch, tmp_path):
    monkeypatch.setattr(doctor, "TIMED_ROWS", 100)
    monkeypatch.setattr(doctor, "_error", lambda *_: 0.0)
    monkeypatch.setattr(comparison, "ROWS", (50,))
    jobs = {
        "agrees": lambda X, y, device: ag.approximate(X, y, TERMS, device=device)(X),
        "differs": lambda X, y, device: y * len(device),
    }
    monkeypatch.setattr(comparison, "JOBS", jobs)
    assert main(["doctor", "--benchmark", "--out", str(tmp_path / "file.json")]) == 1
    found = json.loads((tmp_path / "file.json").read_text())
    assert [list(job["seconds"]) for job in found["jobs"]] == [["cpu", "cuda:0"]] * 2
    assert [job["is_healthy"] for job in found["jobs"]] == [True, False]
    assert len(found["devices"]["cuda:1"]["engines"]) == 6


def test_compiling_does_not_count_towards_the_benchmarks_limit(monkeypatch):
    clock, compiled = [0.0], set()

    def job(X, y, device):
        clock[0] += len(X) / 10 + 100 * (len(X) not in compiled)
        compiled.add(len(X))
        return y

    monkeypatch.setattr(comparison, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(comparison, "ROWS", (10, 30, 90, 270))
    monkeypatch.setattr(comparison, "JOBS", {"job": job})
    found = [(own["seconds"], own["first_seconds"]) for own in comparison.compare(["cpu"])]
    assert found == [({"cpu": seconds}, {"cpu": 100 + seconds}) for seconds in (1, 3, 9)]


def test_doctor_goes_on_to_the_cards_without_finufft(emulated, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "TIMED_ROWS", 100)
    monkeypatch.setattr(doctor, "_error", lambda *_: 0.0)
    monkeypatch.setitem(sys.modules, "finufft", None)
    assert main(["doctor"]) == 0
    on_cpu, on_cards = capsys.readouterr().out.split("cuda:0: Emulated card")
    assert "finufft does not import" in on_cpu and on_cpu.count(" ok\n") == 4
    assert on_cards.count(" ok\n") == 12


def test_all_gpu_tests_are_collected_on_a_bare_machine():
    """It has only the required packages less finufft and tqdm; and pandas, pyarrow and pytest."""
    absent = "finufft cufinufft tqdm dask distributed duckdb hatchling hypothesis polars deltalake"
    absent += " matplotlib openpyxl onnx onnxruntime sqlglot xlwt python_calamine defusedxml"
    environment = {name: own for name, own in os.environ.items() if name != "CI"}
    environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"

    def collected(blocked):
        arguments = ["-m", "gpu", "--collect-only", "-q", "--assert=plain"]
        code = f"import sys; sys.modules.update(dict.fromkeys({blocked}))"
        code += f"; import pytest; sys.exit(pytest.main({arguments}))"
        listing = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
        return [line for line in listing.splitlines() if b"::" in line]

    assert collected(absent.split()) == collected([]) != []
