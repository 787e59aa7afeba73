"""What the sample cannot show is learned from all rows, wherever they lie."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import relative_error
from extras import dd

import anova_gpu as ag
from anova_gpu.features import survey
from anova_gpu.partitions import sources
from anova_gpu.search.moves import Regression
from anova_gpu.solvers import monitor
from anova_gpu.solvers.monitor import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def small_sample(plan):
    plan(sample_rows=(600, 600))


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def faint(rng, rows):
    """The sample shows only x0."""
    waves = np.cos(np.pi * (X := rng.random((rows, 5))))
    return X, 3 * X[:, 0] + 0.12 * waves[:, 1] * waves[:, 3] + 0.05 * waves[:, 4]


def test_terms_that_are_too_faint_for_the_sample(rng):
    X, truth = faint(rng, 60_000)
    y = truth + rng.normal(size=len(X))
    model = ag.ANOVARegressor().fit(X, y)
    assert model.term_importances_[1, 3] == pytest.approx(0.0036 / 0.755, rel=0.3)
    assert model.feature_importances_[2] < 2e-4
    assert rmse(model.predict(X), truth) < 0.03
    limited = ag.ANOVARegressor(max_order=1, max_coefficients=12).fit(X, y)
    assert limited.n_coefficients_ <= 12
    assert max(map(len, limited.term_importances_)) == 1


def test_more_rows_buy_more_detail(rng):
    X = rng.random((45_000, 2))
    truth = 4 * abs(X[:, 0] - X[:, 1])
    y = truth + 0.3 * rng.normal(size=len(X))
    few, many = (ag.ANOVARegressor().fit(X[:rows], y[:rows]) for rows in (2500, 40_000))
    errors = [rmse(model.predict(X[40_000:]), truth[40_000:]) for model in (few, many)]
    assert errors[1] < 0.5 * errors[0]


def test_labels_that_the_sample_lacks_are_shrunk_by_their_own_counts(device, rng, tmp_path):
    n_labels = 6000 if device == "cpu" else 600
    codes = np.repeat(np.arange(n_labels), np.resize([2, 4, 14], n_labels))
    y = rng.normal(size=n_labels)[codes] + rng.normal(size=len(codes))
    ag.ANOVARegressor(categorical=[0], device=device).fit(codes[:, None] / 1, y).save(
        tmp_path / "m"
    )
    mean, std = ag.load(tmp_path / "m").predict(np.arange(n_labels)[:, None], return_std=True)
    counts = np.bincount(codes)
    assert rmse(mean, np.bincount(codes, y) / (counts + 1)) < 0.1
    assert np.median(std[::3]) == pytest.approx((1 + 1 / 3) ** 0.5, rel=0.1)
    assert np.median(std[2::3]) < np.median(std[::3])


def test_labels_beyond_the_limit_share_a_level(monkeypatch, rng):
    monkeypatch.setattr(survey, "MAX_LABELS", 20)
    codes = np.repeat(np.arange(60), np.arange(60) + 10)
    model = ag.ANOVARegressor(categorical=[0], max_order=1).fit(
        codes[:, None], codes + rng.normal(size=len(codes))
    )
    shared = codes[codes < 40].mean()
    assert model.predict([[59], [40], [39], [0]]) == pytest.approx([59, 40, shared, shared], abs=3)


def test_partitioning_changes_the_model_by_rounding_only(rng, monkeypatch):
    X, truth = faint(rng, 30_000)
    frame = (
        pd.DataFrame(X)
        .add_prefix("x")
        .assign(k=rng.choice(list("abcdefgh"), len(X)), n=rng.integers(0, 9, len(X)))
    )
    frame["y"] = (
        truth
        + (frame.k < "c") * abs(X[:, 2] - 0.4)
        + np.sin(frame.n)
        + 0.5 * rng.normal(size=len(X))
    )
    whole = ag.ANOVARegressor().fit(frame, "y").predict(frame)
    parted = ag.ANOVARegressor().fit(dd.from_pandas(frame, 3), "y").predict(frame)
    monkeypatch.setattr(sources, "BLOCK_VALUES", 50_000)
    for other in (parted, ag.ANOVARegressor().fit(frame, "y").predict(frame)):
        assert relative_error(other, whole) < 1e-6


@pytest.mark.parametrize("writes", [1, 3, 5, 7, 10])
def test_a_fit_resumes_from_any_point_and_repeats_no_search(rng, tmp_path, monkeypatch, writes):
    X, truth = faint(rng, 6000)
    y, write, grow, calls = (
        truth + abs(X[:, 1] - X[:, 2]) + 0.1 * rng.normal(size=6000),
        Checkpoint._write,
        Regression.grow,
        [],
    )
    monkeypatch.setattr(Regression, "grow", lambda *a, **k: calls.append("grow") or grow(*a, **k))
    unbroken, n_rounds = ag.ANOVARegressor().fit(X, y).predict(X), len(calls)

    def write_then_stop(self):
        write(self)
        calls.append("write")
        if calls.count("write") == writes:
            raise KeyboardInterrupt

    monkeypatch.setattr(monitor, "_WORK_PER_SAVE", 0)
    monkeypatch.setattr(Checkpoint, "_write", write_then_stop)
    model = ag.ANOVARegressor(checkpoint=tmp_path / "state")
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert relative_error(model.fit(X, y).predict(X), unbroken) < 1e-8
    assert calls.count("grow") == 2 * n_rounds


@pytest.mark.parametrize(
    ("rows", "told"),
    [
        (300, "300 were sampled and 300 searched, beside 1 held-out folds; a fringe is extended"),
        (3000, r"600 were sampled and 51\d searched, beside 1 held-out folds; a fringe is learned"),
    ],
)
def test_the_log_tells_which_way_a_fit_took(rng, caplog, rows, told):
    with caplog.at_level("INFO", "anova_gpu"):
        ag.ANOVARegressor(max_order=1).fit(*faint(rng, rows))
    assert re.search(told, caplog.text)


def exact_rows():
    X = np.arange(400).reshape(100, 4) ** 2 % 127 / 128  # the same bits on any machine
    return X, X[:, 0] * X[:, 1] + X[:, 2]


@pytest.mark.parametrize("release", ["453eba5", "a1d0a57", "c2e09a6"])
def test_the_search_of_an_earlier_release_starts_afresh(tmp_path, release):
    X, y = exact_rows()
    path = shutil.copy(FIXTURES / f"estimator-{release}.checkpoint", tmp_path)
    model = ag.ANOVARegressor(max_coefficients=60)
    expected = model.fit(X, y).predict(X)
    with pytest.warns(UserWarning, match="starts afresh"):
        assert np.array_equal(model.set_params(checkpoint=path).fit(X, y).predict(X), expected)


def test_a_solve_of_the_first_release_resumes(tmp_path):
    X, y = exact_rows()
    path = shutil.copy(FIXTURES / "approximate-453eba5.checkpoint", tmp_path)
    with pytest.warns(ag.ConvergenceWarning):
        resumed, fresh = (
            ag.approximate(
                X, y, ag.Terms.up_to(4, (4, 2)), solver="cgls", max_iter=n, checkpoint=own
            )
            for n, own in ((1, path), (3, None))
        )
    assert resumed.report.iterations == 3
    assert relative_error(resumed.coefficients, fresh.coefficients) < 1e-10
