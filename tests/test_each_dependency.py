"""A short way through all that a dependency does. `make test-lowest` takes it with the oldest."""

import sqlite3

import dask.dataframe as dd
import deltalake
import numpy as np
import onnx
import pandas as pd
import pyarrow as pa
import pytest
from mixed_table import mixed_table

import anova_gpu as ag
from anova_gpu.cli import main

X, Y, TRUTH = mixed_table(400)
ROWS = X.assign(y=Y)
SHORT = {"max_order": 1, "periodic": {"hour": 24}}


@pytest.fixture(scope="module")
def model():
    return ag.ANOVARegressor(**SHORT).fit(X, Y)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_fit_its_update_and_its_report(model):
    assert np.std(model.predict(X) - TRUTH) < 0.6
    model.save("memory://each-dependency/model.anova")
    updated = ag.load("memory://each-dependency/model.anova").partial_fit(*mixed_table(200, 1)[:2])
    assert np.std(updated.predict(X) - TRUTH) < 0.6
    assert "colour" in ag.explain(model, X, Y)._repr_html_()


def test_each_source_gives_the_same_predictions(model):
    ROWS.to_parquet("rows.parquet")
    deltalake.write_deltalake("delta", pa.Table.from_pandas(ROWS))
    for source in ("rows.parquet", "delta", X.to_dict("records")):
        assert model.predict(source) == pytest.approx(model.predict(X))
    frame = dd.from_pandas(ROWS, 2)
    lazy = model.predict(frame)
    assert frame.assign(p=lazy).p.compute().to_numpy() == pytest.approx(model.predict(X))
    assert np.mean(lazy + lazy).compute() == pytest.approx(2 * model.predict(X).mean())


def test_the_nufft_equals_direct_sums():
    nodes, terms = np.random.default_rng(0).random((50, 2)), ag.Terms.up_to(2, (6, 4))
    fast, direct = (
        ag.GroupedTransform(nodes, terms, method=engine) @ np.ones(terms.size)
        for engine in ("nufft", "direct")
    )
    assert fast == pytest.approx(direct, abs=1e-5)


def test_the_command_line_reads_workbooks_and_times_with_offsets():
    times = X.day.dt.strftime("%Y-%m-%dT%H:%M:%S+01:00")
    ROWS.assign(day=times).to_csv("rows.csv", index=False)
    ROWS.assign(day=times).to_excel("rows.xlsx", index=False)
    assert main(["fit", "rows.csv", "--target=y", "--max-order=1", "--out=model"]) == 0
    assert main(["predict", "model", "rows.xlsx", "--out=out.parquet"]) == 0
    expected = ag.load("model").predict(X.assign(day=pd.to_datetime(times)))
    assert pd.read_parquet("out.parquet").prediction.to_numpy() == pytest.approx(expected)


def test_a_scorecard_of_classes_goes_to_a_workbook_sqlite_and_onnx():
    rows = X[["hour", "colour"]]
    card = ag.ANOVAClassifier(**SHORT).fit(rows, Y.round().clip(2, 4)).scorecard(rows)
    card.save("card.xlsx")
    assert ag.load("card.xlsx").predict_proba(rows) == pytest.approx(card.predict_proba(rows))
    with sqlite3.connect(":memory:") as database:
        rows.to_sql("cases", database, index=False)
        scored = pd.read_sql(card.to_sql("cases", dialect="sqlite"), database)
    assert scored.prediction.tolist() == card.predict(rows).tolist()
    card.to_onnx("card.onnx")
    onnx.checker.check_model("card.onnx")
