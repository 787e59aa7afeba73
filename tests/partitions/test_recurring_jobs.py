"""A folder that grows by a partition a day, and batches as jobs and services get them."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import anova_gpu as ag

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"a": RNG.random(1600), "b": RNG.random(1600), "id": np.arange(1600)})
ROWS["y"] = 10 * ROWS.a + ROWS.id // 400 + RNG.normal(0, 0.1, 1600)
X = ROWS[["a", "b"]]


@pytest.fixture(scope="module")
def model():
    return ag.ANOVARegressor().fit(X, ROWS.y)


def write_parts(folder, n_files, name="{}.parquet"):
    for number, part in enumerate(np.array_split(ROWS.index, n_files)):
        (path := folder / name.format(number)).parent.mkdir(exist_ok=True)
        ROWS.loc[part].to_parquet(path, index=False)


@pytest.mark.parametrize("key", ["date=2025-01-0{}", "shop=s{}", "month={}"])
def test_one_partition_is_scored_with_its_key(tmp_path, key):
    write_parts(tmp_path, 4, f"{key}/part.parquet")
    model, part = ag.ANOVARegressor(ignore=["id"]).fit(tmp_path, "y"), tmp_path / key.format(2)
    for source in (part, part / "part.parquet", [part], str(part / "*")):
        assert model.predict(source) == pytest.approx(ROWS.y[800:1200].to_numpy(), abs=0.5)
    assert list(ag.ANOVARegressor(ignore=["id"]).fit(part, "y").feature_names_in_) == ["a", "b"]


def test_a_new_column_stops_only_a_fit_that_would_read_it(tmp_path, model):
    write_parts(tmp_path, 2)
    ROWS[:5].assign(note="new").to_parquet(tmp_path / "2.parquet")
    assert model.predict(tmp_path)[:1600] == pytest.approx(model.predict(X))
    with pytest.raises(ValueError, match=r"2\.parquet.*'note'.*ignore"):
        ag.ANOVARegressor().fit(tmp_path, "y")
    fitted = ag.ANOVARegressor(ignore=["id", "note"]).fit(tmp_path, "y")
    assert list(fitted.feature_names_in_) == ["a", "b"]


@pytest.mark.parametrize("kind", [pd.DataFrame, np.asarray])
def test_an_ignored_column_is_never_read(model, kind):
    rows = kind(X.assign(junk=[np.inf, {}] * 800))
    fitted = ag.ANOVARegressor(ignore=[2]).fit(rows, ROWS.y)
    assert fitted.predict(rows) == pytest.approx(model.predict(X), abs=0.05)
    with pytest.raises(ValueError, match="ignore"):
        ag.ANOVARegressor(ignore=["c"]).fit(rows, ROWS.y)


def test_small_files_are_opened_twice_and_named_in_an_error(tmp_path, monkeypatch, plan):
    plan(sample_rows=(500, 500), small_table=300, core_size=100)
    write_parts(tmp_path, 40)
    opened, parquet_file = [], pq.ParquetFile
    monkeypatch.setattr(pq, "ParquetFile", lambda f, **k: opened.append(f) or parquet_file(f, **k))
    ag.ANOVARegressor().fit(tmp_path, "y")
    assert len(opened) == 2 * 40
    ROWS[:9].assign(a=[0.5] * 7 + [np.inf] * 2).to_parquet(tmp_path / "17.parquet", index=False)
    with pytest.raises(ValueError, match=r"/17\.parquet: .*row 7"):
        ag.ANOVARegressor().fit(tmp_path, "y")


def test_an_empty_batch_gives_an_empty_result(model, tmp_path):
    X[:0].to_parquet(tmp_path / "none.parquet")
    classifier = ag.ANOVAClassifier(max_order=1).fit(X, ROWS.y // 5)
    for empty in (X[:0], tmp_path / "none.parquet", []):
        assert model.predict(empty).shape == model.predict_interval(empty)[0].shape == (0,)
        assert model.shap_values(empty).shape == (0, 2)
        assert classifier.predict(empty).shape == (0,)
        assert classifier.predict_proba(empty).shape == (0, 4)
    assert model.scorecard(X).predict(X[:0]).shape == (0,)


def test_records_are_rows(model):
    expected = model.predict(pd.DataFrame({"a": [0.2, np.nan, np.nan, 0.7], "b": 0.5}))
    records = [{"b": 0.5, "a": 0.2, "id": "x"}, {"b": 0.5}, {"a": "", "b": 0.5}]
    assert model.predict([*records, {"a": "0.7", "b": 0.5}]) == pytest.approx(expected)
    assert model.predict(records[0]) == pytest.approx(expected[:1])
    assert model.predict({"a": [0.2, None], "b": [0.5, 0.5]}) == pytest.approx(expected[:2])


def test_lazy_predictions_attach_to_a_filtered_frame(model, tmp_path):
    write_parts(tmp_path, 8)
    rows = dd.read_parquet(tmp_path)
    rows = rows[(rows.b < 0.5) & (rows.id >= 200)]
    classifier = ag.ANOVAClassifier(max_order=1).fit(X, np.where(ROWS.y > 5, "high", "low"))
    lazy = model.predict(rows[["a", "b"]])
    columns = {
        "p": lazy,
        "low": model.predict_interval(rows)[0],
        "label": classifier.predict(rows),
        "chance": classifier.predict_proba(rows)[:, 1],
    }
    scored = rows.assign(**columns)[["id", *columns]].compute()
    kept = X.loc[scored.id]
    assert scored.p.to_numpy() == pytest.approx(model.predict(kept))
    assert scored.low.to_numpy() == pytest.approx(model.predict_interval(kept)[0])
    assert scored.label.tolist() == classifier.predict(kept).tolist()
    assert scored.chance.to_numpy() == pytest.approx(classifier.predict_proba(kept)[:, 1])
    assert isinstance(lazy, da.Array)
    assert np.sum(np.sqrt(lazy * lazy)).compute() == pytest.approx(scored.p.abs().sum())
