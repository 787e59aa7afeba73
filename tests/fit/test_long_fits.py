"""Watching a fit and bounding it. The clock is made up, so no test depends on speed."""

import itertools
import logging
import pickle
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag
from anova_gpu.boundary import deadline, progress
from anova_gpu.partitions import sources

X, Y = ag.datasets.friedman1(3000, seed=0)
X_TEST, Y_TEST = ag.datasets.friedman1(3000, seed=1)


@pytest.fixture
def clock(monkeypatch):
    """It moves by a second whenever it is read."""
    made_up = SimpleNamespace(monotonic=itertools.count().__next__)
    for module in (deadline, progress):
        monkeypatch.setattr(module, "time", made_up)
    return made_up.monotonic


def coverage(model):
    low, high = model.predict_interval(X_TEST)
    return np.mean((low < Y_TEST) & (high > Y_TEST))


def test_a_function_and_the_log_get_each_step(caplog, tmp_path):
    records = []
    with caplog.at_level(logging.INFO, "anova_gpu"):
        model = ag.ANOVARegressor(progress=records.append).fit(X, Y)
    assert [own["n_terms"] for own in records] == [own["n_terms"] for own in model.history_[1:]]
    assert np.all(np.diff([own["seconds"] for own in records]) > 0)
    assert all(f"{own['step']}: {own['n_terms']} terms" in caplog.text for own in records)
    model.set_params(progress=lambda _: None).save(tmp_path / "model")
    assert ag.load(tmp_path / "model").progress is None


def test_the_function_can_end_the_search():
    def stop(_):
        raise StopIteration

    model = ag.ANOVARegressor(progress=stop).fit(X, Y)
    assert max(map(len, model.term_importances_)) == 1
    assert "cut short by progress" in model.summary()
    assert coverage(model) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("share", [0.05, 0.3, 0.6, 0.9])
def test_any_limit_gives_a_calibrated_model(clock, plan, share, is_large):
    if is_large:
        plan(sample_rows=(1000, 1000), small_table=300, core_size=100)
    start, _, end = clock(), ag.ANOVARegressor(max_seconds=1e9).fit(X, Y), clock()
    limit = share * (end - start)
    with pytest.warns(UserWarning, match="cut short by max_seconds"):
        model = ag.ANOVARegressor(max_seconds=limit).fit(X, Y)
    assert clock() - end < limit + 20  # the last steps only look at the clock
    assert "cut short by max_seconds" in model.summary()
    assert model.validation_score_ == pytest.approx(model.score(X_TEST, Y_TEST), abs=0.03)
    assert model.validation_score_ > 0.85 or share < 0.3
    assert coverage(model) == pytest.approx(0.9, abs=0.035)


@pytest.mark.filterwarnings("error")
def test_an_ample_limit_changes_nothing():
    bounded, free = (ag.ANOVARegressor(max_seconds=own).fit(X, Y) for own in (1e6, None))
    assert np.array_equal(bounded.predict(X_TEST), free.predict(X_TEST))


def test_it_says_early_that_one_pass_is_too_long(clock, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_VALUES", 100)
    with pytest.raises(ValueError, match=r"one pass over the 3,000 rows .* raise it"):
        ag.ANOVARegressor(max_seconds=50).fit(X, Y)
    assert clock() < 15


@pytest.mark.parametrize("limit", [0, -1, np.nan, "1"])
def test_a_limit_must_be_positive(limit):
    with pytest.raises((TypeError, ValueError), match="max_seconds"):
        ag.ANOVARegressor(max_seconds=limit).fit(X, Y)


def test_only_an_unfinished_checkpoint_blocks_other_rows(tmp_path, caplog):
    def interrupt(_):
        raise KeyboardInterrupt

    model = ag.ANOVARegressor(checkpoint=tmp_path / "state", max_order=1)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(progress=interrupt).fit(X, Y)
    with pytest.raises(ValueError, match="other data"):
        model.set_params(progress=None).fit(X_TEST, Y_TEST)
    with caplog.at_level(logging.INFO, "anova_gpu"):
        model.fit(X, Y)
        assert caplog.text.count("resuming") == 1
        model.fit(X_TEST, Y_TEST)
        assert caplog.text.count("resuming") == 1
    expected = ag.ANOVARegressor(max_order=1).fit(X_TEST, Y_TEST).predict(X)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X), expected)


def test_after_sigterm_the_same_command_resumes(tmp_path):
    rows, y = ag.datasets.friedman1(20_000, seed=0)
    pd.DataFrame(rows).add_prefix("x").assign(y=y).to_parquet(tmp_path / "rows.parquet")
    command = [sys.executable, "-m", "anova_gpu", "fit", "rows.parquet", "--target=y"]
    command += ["--out=model", "--checkpoint=state"]
    with subprocess.Popen(command, cwd=tmp_path) as job:
        while job.poll() is None and not (tmp_path / "state").exists():
            time.sleep(0.002)
        job.send_signal(signal.SIGTERM)
    assert job.returncode == 143
    assert {path.name for path in tmp_path.iterdir()} == {"rows.parquet", "state"}
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "resuming from the checkpoint state" in again.stderr
    assert ag.load(tmp_path / "model").validation_score_ > 0.95
