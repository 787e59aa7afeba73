"""Several outputs share their work, and get what each would get alone."""

import numpy as np
import pandas as pd
import pytest
from extras import da, dd
from scipy import stats

import anova_gpu as ag
from anova_gpu.features import scan
from anova_gpu.fit import shared_search

LAWS = [stats.uniform(-1, 2)] * 4


@pytest.fixture
def own_searches(monkeypatch):
    """Gains an entry for each search that starts from nothing."""
    started, prepare = [], shared_search.prepare_fit
    monkeypatch.setattr(
        shared_search, "prepare_fit", lambda job: started.append(job) or prepare(job)
    )
    return started


def totals(*terms):
    """From terms as (inputs, variance)."""
    sums = [sum(variance for inputs, variance in terms if i in inputs) for i in range(4)]
    return np.array(sums) / sum(variance for _, variance in terms)


def test_an_output_inherits_terms_and_finds_its_own(rng, own_searches, device):
    X = rng.uniform(-1, 1, (1600, 4))
    a, b, c, d = X.T
    Y = np.transpose([a + b, 3 * a - b, 3 * a + 3 * b * c * d]) + 0.1 * rng.normal(size=(1600, 3))
    result = ag.analyze(X, Y, LAWS, device=device)
    expected = [
        totals(([0], 1 / 3), ([1], 1 / 3)),
        totals(([0], 3), ([1], 1 / 3)),
        totals(([0], 3), ([1, 2, 3], 1 / 3)),
    ]
    assert result.total == pytest.approx(np.array(expected), abs=0.01)
    assert result.unexplained == pytest.approx(0.01 / Y.var(axis=0), rel=0.2)
    assert len(own_searches) == 1


def test_outputs_that_differ_in_kind_get_their_own_search(rng, own_searches):
    X = rng.uniform(-1, 1, (1600, 4))
    a, b, c, _ = X.T
    Y = np.transpose([a, b + c, b + np.sign(c), 0 * a, b + np.sign(c)])
    Y = Y + 0.02 * rng.normal(size=Y.shape) * [1, 1, 1, 0, 1]
    Y[7, 4] = 1e9
    with pytest.warns(UserWarning, match="taken for errors"):
        result = ag.analyze(X, Y, LAWS)
    with_jump = totals(([1], 1 / 3), ([2], 1))
    expected = [[1, 0, 0, 0], [0, 0.5, 0.5, 0], with_jump, [0] * 4, with_jump]
    assert result.total == pytest.approx(np.array(expected), abs=0.005)
    assert result.unexplained[2] < 1e-3  # cosines alone would ring at the jump
    assert len(own_searches) == 5


def test_repeated_runs_keep_their_own_weights(rng, own_searches):
    """Each run is made twice, and the one that counts for nearly nothing has another effect."""
    X, weights = np.tile(rng.uniform(-1, 1, (1600, 4)), (2, 1)), np.repeat([1, 1e-3], 1600)
    a, b, c, _ = X.T
    Y = np.transpose([a + b, a - np.where(weights == 1, b, 2 * c)])
    result = ag.analyze(X, Y + 0.1 * rng.normal(size=Y.shape), LAWS, sample_weight=weights)
    assert result.total == pytest.approx(np.array([[0.5, 0.5, 0, 0]] * 2), abs=0.01)
    assert len(own_searches) == 1


@pytest.mark.parametrize("kind", ["names", "parquet", "dask names", "dask frame", "dask array"])
def test_the_rows_are_scanned_once_however_they_come(kind, rng, tmp_path, monkeypatch):
    runs = pd.DataFrame(rng.uniform(-1, 1, (320, 2)), columns=["a", "b"])
    noise = 0.03 * rng.normal(size=320)
    runs = runs.assign(u=runs.a + runs.b + noise, v=runs.b - noise)
    runs.to_parquet(tmp_path / "runs.parquet")
    lazy = dd.from_pandas(runs, npartitions=2)
    X, y = {
        "names": (runs, ["u", "v"]),
        "parquet": (tmp_path / "runs.parquet", ["u", "v"]),
        "dask names": (lazy, ["u", "v"]),
        "dask frame": (lazy[["a", "b"]], lazy[["u", "v"]]),
        "dask array": [da.from_array(own, (160, 1)) for own in np.hsplit(runs.to_numpy(), 2)],
    }[kind]
    read, scan_chunk = [], scan._scan_chunk
    monkeypatch.setattr(
        scan, "_scan_chunk", lambda *own: read.append(len(own[-1].X)) or scan_chunk(*own)
    )
    result = ag.analyze(X, y, LAWS[:2])
    assert result.total == pytest.approx(np.array([[0.5, 0.5], [0, 1]]), abs=0.01)
    assert sum(read) == len(runs)


def test_a_bad_output_is_named_before_any_search(rng, own_searches):
    runs = pd.DataFrame(rng.random((50, 4)), columns=["a", "b", "u", "v"])
    runs.loc[9, "v"] = np.nan
    with pytest.raises(ValueError, match="the output 'v' contains NaN at row 9"):
        ag.analyze(runs, ["u", "v"])
    with pytest.raises(ValueError, match="the output 'v' contains NaN at row 9"):
        ag.analyze(runs[["a", "b"]], runs[["u", "v"]])
    assert not own_searches
