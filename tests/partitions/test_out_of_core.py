"""Memory-mapped arrays and Parquet files, in blocks small enough that there are many."""

import signal
import subprocess
import sys

import dense
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dense import relative_error
from mixed_table import mixed_table

import anova_gpu as ag
from anova_gpu.partitions import sources
from anova_gpu.partitions.parquet import ParquetFiles
from anova_gpu.solvers.monitor import Checkpoint

TERMS = ag.Terms.up_to(4, (6, 4))
X, Y = ag.datasets.friedman3(500, seed=0)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=Y)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_VALUES", 1000)


@pytest.fixture
def small_sample(plan):
    plan(sample_rows=(400, 400))


def write_parts(folder, frame, edges):
    folder.mkdir()
    for number, (start, stop) in enumerate(zip([0, *edges], [*edges, None], strict=True)):
        frame[start:stop].to_parquet(folder / f"part.{number + 8}.parquet", row_group_size=90)
    (folder / "_SUCCESS").touch()
    return folder


def memory_map(path, array):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


@pytest.mark.parametrize(
    ("solver", "alpha", "basis"),
    [("auto", 1, "cos"), ("cgls", 1, "exp"), ("direct", 1, "exp"), ("direct", 0, "cos")],
)
def test_a_memory_map_gives_the_dense_solution(device, tmp_path, solver, alpha, basis):
    nodes, weights = (
        memory_map(tmp_path / "X.npy", X[:, [0, 1, 2, 2]]),
        X[:, 3] * (np.arange(500) > 200),
    )
    f = ag.approximate(nodes, Y, TERMS, basis, alpha, solver, sample_weight=weights, device=device)
    D = dense.matrix(nodes, TERMS, basis)
    assert relative_error(f.coefficients, dense.ridge(D, Y, alpha, weights)) < 1e-8
    assert relative_error(f(nodes), D @ f.coefficients) < 1e-12


def test_rows_that_fit_stay_on_the_gpu_and_the_rest_stream(emulated, tmp_path, monkeypatch):
    nodes = memory_map(tmp_path / "X.npy", X)
    assert ag.backends.choose_backend("cuda").nufft_problem is None  # its check uploads too

    def uploads_of_nodes(spare_bytes):
        monkeypatch.setattr(
            type(ag.backends.choose_backend("cuda")), "spare_bytes", lambda _: spare_bytes
        )
        emulated.counts.clear()
        f = ag.approximate(nodes, Y, TERMS, solver="cgls", device="cuda")
        assert relative_error(f.coefficients, dense.ridge(dense.matrix(X, TERMS), Y, 1)) < 1e-8
        return emulated.counts["uploaded_bytes"]

    everything, half, nothing = map(uploads_of_nodes, (10**6, 5000, 100))
    assert 5 * everything < half < 0.6 * nothing


def test_parquet_gives_the_dense_solution(tmp_path):
    f = ag.approximate(write_parts(tmp_path / "rows", FRAME, [0, 200, 200, 310]), "y", TERMS)
    assert relative_error(f.coefficients, dense.ridge(dense.matrix(X, TERMS), Y, 1)) < 1e-10


def test_files_give_the_model_that_memory_gives(tmp_path, small_sample, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_VALUES", 6000)
    table, y, truth = mixed_table(3000)
    frame = table.assign(y=y, w=1.0 + table.flag).sort_values(["colour", "size"])
    folder = write_parts(tmp_path / "rows", frame.reset_index(drop=True), [700, 700, 2900])
    model = ag.ANOVARegressor().fit(folder, "y", "w")
    in_memory = ag.ANOVARegressor().fit(frame[list(table)], frame.y, frame.w)
    assert relative_error(model.predict(str(folder)), in_memory.predict(frame)) < 1e-5
    assert np.std(model.predict(table) - truth) < 0.15


@pytest.mark.parametrize("float32_from", [0, 10**6])
def test_all_rows_count_and_not_only_the_sample(
    device, small_sample, monkeypatch, plan, float32_from
):
    plan(single_precision_rows=float32_from)
    monkeypatch.setattr(sources, "BLOCK_VALUES", 8000)
    nodes, y = ag.datasets.friedman3(3000, seed=0)
    truth = ag.datasets.friedman3(3000, noise=0, seed=0)[1]

    def error(rows, device):
        model = ag.ANOVARegressor(max_order=2, max_coefficients=60, device=device)
        model.fit(nodes[:rows], y[:rows])
        return np.std(model.predict(nodes) - truth)

    assert error(3000, device) < 0.8 * error(400, "cpu")


def test_selection_in_two_stages(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_VALUES", 2**17)
    nodes, y = ag.datasets.friedman1(70_000, seed=0)
    new, truth = ag.datasets.friedman1(2000, noise=0, seed=1)
    order = np.argsort(y)
    model = ag.ANOVARegressor(device="cpu").fit(nodes[order], y[order])
    assert np.std(model.predict(new) - truth) < 0.04


def test_the_papers_procedure_scales_by_all_rows(tmp_path, small_sample):
    model = ag.ANOVARegressor(bandwidths=(6, 4)).fit(memory_map(tmp_path / "X.npy", X), Y)
    D = dense.matrix((X - X.min(axis=0)) / np.ptp(X, axis=0), TERMS)
    assert relative_error(model.predict(X), D @ dense.ridge(D, Y, 1)) < 1e-9


def test_folder_names_with_keys_become_columns(tmp_path):
    frame = FRAME.assign(
        site=np.where(X[:, 0] > 0.5, "north/east", "south"), year=2020 + (X[:, 1] > 0.5)
    )
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path / "rows", ["site", "year"])
    read = pa.concat_tables(t for t, *_ in ParquetFiles(tmp_path / "rows").batches(list(frame), 99))
    assert sorted(read.to_pylist(), key=str) == sorted(frame.to_dict("records"), key=str)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-20])


def corrupt(path):
    offset = pq.ParquetFile(path).metadata.row_group(1).column(0).data_page_offset
    data = bytearray(path.read_bytes())
    data[offset : offset + 20] = b"\xff" * 20
    path.write_bytes(data)


def edit(change):
    return lambda path: change(pd.read_parquet(path)).to_parquet(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "cannot be read as Parquet at row 0"),
        (corrupt, r"cannot be read as Parquet at row \d+ or later"),
        (edit(lambda t: t.rename(columns={"b": "B"})), r"from row 0 the columns differ.*'B', 'b'"),
        (
            edit(lambda t: t.assign(c=t.c.mask(np.arange(200) == 170, np.inf))),
            "infinity at row 170",
        ),
        (edit(lambda t: t.assign(y=t.y.mask(np.arange(200) == 170))), "y contains NaN at row 170"),
        (edit(lambda t: t.assign(c="text")), "row 0 column 'c' holds category|X must hold numbers"),
    ],
)
@pytest.mark.parametrize(
    "fit", [ag.ANOVARegressor().fit, lambda *data: ag.approximate(*data, TERMS)]
)
def test_a_bad_file_is_named_with_the_row(tmp_path, damage, message, fit):
    folder = write_parts(tmp_path / "rows", FRAME, [100, 300])
    damage(folder / "part.10.parquet")
    with pytest.raises(ValueError, match=rf"part\.10\.parquet.*({message})"):
        fit(folder, "y")


def test_a_missing_path_or_target_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file or folder"):
        ag.ANOVARegressor().fit(tmp_path / "absent", "y")
    with pytest.raises(ValueError, match="no column 'Y'"):
        ag.ANOVARegressor().fit(write_parts(tmp_path / "rows", FRAME, []), "Y")


RUN = """
import os, signal, sys, numpy as np, anova_gpu as ag
from anova_gpu.solvers import monitor

monitor._WORK_PER_SAVE = 0
save = monitor.Checkpoint.save
def save_then_die(self, stage, iteration, *rest, **options):
    save(self, stage, iteration, *rest, **options)
    if iteration == 1:
        os.kill(os.getpid(), signal.SIGKILL)
monitor.Checkpoint.save = save_then_die
X, y = ag.datasets.friedman3(int(sys.argv[2]), 0.01, seed=0)
checkpoint = sys.argv[1]
"""
FIT = "ag.approximate(X**3, y, ag.Terms.up_to(4, (20, 8)), checkpoint=checkpoint)(X)"


def test_a_killed_run_resumes_and_ends_like_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_VALUES", 2**22)
    killed = subprocess.run([sys.executable, "-c", RUN + FIT, tmp_path / "state", "20000"])
    assert killed.returncode == -signal.SIGKILL
    iterations = []
    monkeypatch.setattr(Checkpoint, "save", lambda self, stage, i, *_, now: iterations.append(i))
    nodes, y = ag.datasets.friedman3(20_000, 0.01, seed=0)

    def run(name):
        return eval(FIT, {"ag": ag, "X": nodes, "y": y, "checkpoint": tmp_path / name})

    resumed = run("state")
    assert iterations[0] == 2
    assert relative_error(resumed, run("other")) < 1e-8


@pytest.mark.parametrize(
    "fit",
    [
        lambda y, n, path: ag.approximate(X, y, ag.Terms.up_to(4, (n,)), checkpoint=path),
        lambda y, n, path: ag.ANOVARegressor(max_order=n, checkpoint=path).fit(X, y),
    ],
)
def test_a_checkpoint_of_another_unfinished_run_is_refused(tmp_path, fit, monkeypatch):
    monkeypatch.setattr(Checkpoint, "__exit__", lambda *_: None)  # as if it were killed at its end
    path = tmp_path / "state"
    fit(Y, 2, path)
    fit(Y, 2, path)
    with pytest.raises(ValueError, match="other data"):
        fit(np.r_[Y[:-1], 0], 2, path)
    with pytest.raises(ValueError, match="other settings"):
        fit(Y, 3, path)
    path.write_text("precious")
    with pytest.raises(ValueError, match="not an anova-gpu checkpoint"):
        fit(Y, 2, path)
    assert path.read_text() == "precious"
