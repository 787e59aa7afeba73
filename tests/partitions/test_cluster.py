"""Dask collections on a real cluster of two worker processes."""

import os
import pickle
import signal

import dense
import numpy as np
import pandas as pd
import pytest
from dense import relative_error
from extras import da, dask, dd, distributed
from mixed_table import mixed_table

import anova_gpu as ag
from anova_gpu.approximation.placement import Placement, _block
from anova_gpu.cli import main
from anova_gpu.partitions import sources
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.streamed import StreamedRows

TERMS = ag.Terms.up_to(4, (6, 4))
X, Y = ag.datasets.friedman3(6000, seed=0)
CHUNKS = (1000, 0, 2500, 1, 999, 1500)
EXPECTED = dense.ridge(dense.matrix(X, TERMS), Y, 1)


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def nodes():
    return da.from_array(X, chunks=(CHUNKS, 2))


@pytest.mark.parametrize("solver", ["auto", "cgls", "direct"])
def test_coefficients_equal_those_of_one_process(client, solver):
    f = ag.approximate(nodes(), da.from_array(Y, chunks=777), TERMS, solver=solver)
    assert relative_error(f.coefficients, EXPECTED) < 1e-8
    assert relative_error(f.coefficients, ag.approximate(X, Y, TERMS).coefficients) < 1e-8
    assert isinstance(lazy := f(nodes()), da.Array)
    assert relative_error(lazy.compute(), f(X)) < 1e-12


def on_each_pass(monkeypatch, action):
    passes, pull_back = [], StreamedRows.pull_back

    def watched(self, *arguments, **options):
        action(len(passes))
        passes.append(None)
        return pull_back(self, *arguments, **options)

    monkeypatch.setattr(StreamedRows, "pull_back", watched)
    return passes


def test_a_worker_may_be_killed_during_the_fit(client, monkeypatch):
    def kill_a_worker(number):
        if number == 5:
            held = client.has_what()
            os.kill(client.run(os.getpid)[max(held, key=lambda w: len(held[w]))], signal.SIGKILL)

    before, passes = set(client.run(os.getpid).values()), on_each_pass(monkeypatch, kill_a_worker)
    f = ag.approximate(nodes(), Y, TERMS, solver="cgls")
    client.wait_for_workers(2)
    assert len(passes) > 6
    assert set(client.run(os.getpid).values()) != before
    assert relative_error(f.coefficients, EXPECTED) < 1e-8


def test_only_small_arrays_move_in_an_iteration(client, monkeypatch):
    def received(dask_worker):
        return sum(entry["total"] for entry in dask_worker.transfer_incoming_log)

    totals = []
    on_each_pass(monkeypatch, lambda _: totals.append(sum(client.run(received).values())))
    big = da.random.default_rng(0).random((400_000, 4), chunks=(50_000, 4))
    ag.approximate(big, big[:, 0], TERMS, solver="cgls")
    assert len(totals) > 5
    assert totals[-1] - totals[0] < 50_000 * 4 * 8  # all passes together, less than one partition


def test_the_estimator_takes_a_data_frame_with_empty_partitions(client, plan):
    plan(sample_rows=(500, 500))
    table, y, _ = mixed_table(2400)
    frame = dd.from_pandas(table.assign(y=y), npartitions=6)
    frame = frame[(frame.index.to_series() < 800) | (frame.index.to_series() >= 1200)]
    local = frame.compute()
    model = ag.ANOVARegressor(max_order=2, max_coefficients=200)
    expected = model.fit(local[list(table)], local.y).predict(local, return_std=True)
    for data in ((frame, "y"), (frame[list(table)], frame.y)):
        lazy = model.fit(*data).predict(frame, return_std=True)
        assert all(map(dask.is_dask_collection, lazy))
        for ours, theirs in zip(dask.compute(*lazy), expected, strict=True):
            assert relative_error(ours, theirs) < 1e-5


@pytest.mark.parametrize("options", [{"bandwidths": (6, 4)}, {"terms": [0, 1, 2, (0, 2)]}])
def test_a_fixed_estimator_equals_that_of_one_process(client, plan, options):
    plan(sample_rows=(500, 500))
    fixed = ag.ANOVARegressor(**options)
    assert relative_error(fixed.fit(nodes(), Y).predict(X), fixed.fit(X, Y).predict(X)) < 1e-8


@pytest.mark.parametrize(
    "fit", [ag.ANOVARegressor().fit, lambda *data: ag.approximate(*data, TERMS)]
)
def test_a_bad_partition_is_named(client, fit):
    with pytest.raises(ValueError, match=r"partition 5: y contains NaN at row 1499"):
        fit(nodes(), np.r_[Y[:-1], np.nan])
    parts = [pd.DataFrame(X[:9], columns=list(names)).assign(y=1.0) for names in ("abcd", "abce")]
    frame = dd.from_delayed([dask.delayed(part) for part in parts], parts[0][:0], verify_meta=False)
    with pytest.raises(ValueError, match="partition 1: from row 0 the columns"):
        fit(frame, "y")


def test_lsqr_is_refused_on_partitions():
    with pytest.raises(ValueError, match="use 'auto' or 'cgls'"):
        ag.approximate(nodes(), Y, TERMS, solver="lsqr")


def test_each_worker_uses_its_own_device(gpu):
    with dask.config.set(scheduler="synchronous"):
        f = ag.approximate(nodes()[:1100], Y[:1100], TERMS, device=gpu.name)
    assert (
        relative_error(f.coefficients, dense.ridge(dense.matrix(X[:1100], TERMS), Y[:1100], 1))
        < 1e-8
    )


@pytest.mark.nufft
def test_a_block_survives_spilling(device):
    block = _block(TERMS, Placement("cos", "nufft", device, None), Chunk(X[:50], Y[:50], None, 0))
    with block.rows.backend.activate():
        before, copy = block.rows.pull_back(None, True), pickle.loads(pickle.dumps(block))
        assert float(abs(copy.rows.pull_back(None, True) - before).max()) < 1e-9
    assert dask.sizeof.sizeof(copy) >= X[:50].nbytes


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_the_command_line_uses_a_scheduler(client, tmp_path, monkeypatch, plan, name):
    monkeypatch.chdir(tmp_path)
    plan(sample_rows=(300, 300))
    monkeypatch.setattr(sources, "BLOCK_VALUES", 4000)
    frame = pd.DataFrame(X[:2000], columns=list("abcd")).assign(y=Y[:2000])
    frame.to_csv("rows.csv", index=False)
    frame.to_parquet("rows.parquet", row_group_size=300)
    command = ["fit", name, "--target", "y", "--out"]
    done = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert main([*command, "remote", "--scheduler", client.scheduler.address]) == 0
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > done
    assert main([*command, "local"]) == 0
    assert relative_error(ag.load("remote").predict(frame), ag.load("local").predict(frame)) < 1e-6
