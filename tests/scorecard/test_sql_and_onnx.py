"""SQL and ONNX, run by their own engines."""

import sqlite3

import duckdb
import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot
from mixed_table import mixed_table
from policies import KINDS, REGION, REGIONS, awkward_rows, card_of

import anova_gpu as ag

TABLE = 'my "policies"'


def in_duckdb(query, X):
    """Through Arrow, a gap in numbers arrives as NaN."""
    columns = {n: pa.array(X[n].to_numpy() if X[n].dtype == float else X[n]) for n in X}
    with duckdb.connect() as database:
        database.register(TABLE, pa.table(columns))
        return database.sql(query).df()


def in_sqlite(query, X):
    database = sqlite3.connect(":memory:")
    X.to_sql(TABLE, database)
    return pd.read_sql(query, database)


def in_onnx(card, X, path):
    card.to_onnx(path)
    onnx.checker.check_model(path, full_check=True)
    session, feed = onnxruntime.InferenceSession(path), {}
    for own in session.get_inputs():
        column = X[own.name]
        if own.type == "tensor(string)":
            feed[own.name] = np.array(["" if pd.isna(v) else str(v) for v in column], object)
        elif column.dtype.kind == "M":
            feed[own.name] = (column - pd.Timestamp(0)).dt.total_seconds().to_numpy()
        else:
            feed[own.name] = column.to_numpy(float)
    return dict(
        zip((own.name for own in session.get_outputs()), session.run(None, feed), strict=True)
    )


def assert_predicts(card, X, predictions, probabilities):
    if card.classes_ is None:
        np.testing.assert_allclose(predictions, card.predict(X), rtol=1e-12, atol=1e-12)
    else:
        assert list(predictions) == list(card.predict(X))
        np.testing.assert_allclose(probabilities, card.predict_proba(X), atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_databases_and_onnx_give_the_cards_predictions(kind, tmp_path):
    card = card_of(kind)
    X = awkward_rows(card)
    labels = [] if card.classes_ is None else card.classes_
    for dialect, run in (("duckdb", in_duckdb), ("sqlite", in_sqlite)):
        result = run(card.to_sql([TABLE], dialect, keep=[REGION]), X)
        assert list(result) == [REGION, "prediction", *(f"probability_{own}" for own in labels)]
        assert result[REGION].fillna("").tolist() == X[REGION].fillna("").tolist()
        assert_predicts(card, X, result["prediction"], result.iloc[:, 2:])
    outputs = in_onnx(card, X, tmp_path / "card.onnx")
    assert_predicts(card, X, outputs["prediction"], outputs.get("probabilities"))


def test_dates_and_cycles_are_exported(tmp_path):
    X, y, _ = mixed_table(1500)
    X["day"] += pd.to_timedelta(X["hour"].round(), "h")
    model = ag.ANOVARegressor(periodic={"hour": 24}, max_order=1)
    card = model.fit(X, y).scorecard(
        X, edges={"day": ["2021-01-01", "2021-07-01 12:00", "2023-01-01"]}, tolerance=0.5
    )
    new = pd.concat(
        [X, X.assign(day=X.day - pd.Timedelta(days=20_000), hour=-X.hour.round())],
        ignore_index=True,
    )
    new.loc[:2, "day"] = [pd.NaT, pd.Timestamp("2021-01-01"), pd.Timestamp("2021-07-01 11:59:59")]
    assert_predicts(card, new, in_duckdb(card.to_sql([TABLE]), new)["prediction"], None)
    assert_predicts(card, new, in_sqlite(card.to_sql([TABLE], "sqlite"), new)["prediction"], None)
    assert_predicts(card, new, in_onnx(card, new, tmp_path / "card.onnx")["prediction"], None)
    for name in ("card.xlsx", "card.json"):
        card.save(tmp_path / name)
        np.testing.assert_array_equal(ag.load(tmp_path / name).predict(new), card.predict(new))
    for dialect in ("postgres", "spark", "bigquery", "snowflake"):
        assert sqlglot.parse_one(card.to_sql("t", dialect), dialect).named_selects == ["prediction"]

    X["day"] = X["day"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    card = model.fit(X, y).scorecard(X)
    assert_predicts(card, X, in_duckdb(card.to_sql([TABLE]), X)["prediction"], None)
    with pytest.raises(ValueError, match="time zone Asia/Tokyo"):
        card.to_sql("t", "sqlite")


@pytest.mark.parametrize("dialect", ["postgres", "spark", "bigquery", "snowflake"])
def test_in_other_dialects_it_is_one_select_whose_texts_stay_texts(dialect):
    (query,) = sqlglot.parse(card_of("binary").to_sql("a.b`; DROP x", dialect), dialect)
    assert query.named_selects == ["prediction", "probability_pays", "probability_won't pay"]
    assert {own.this for own in query.find_all(sqlglot.exp.Literal)} >= set(REGIONS)
    assert REGION in {own.name for own in query.find_all(sqlglot.exp.Column)}
    assert [(own.db, own.name) for own in query.find_all(sqlglot.exp.Table)] == [
        ("a", "b`; DROP x")
    ]


def test_a_query_fails_where_it_lacks_a_column():
    card = card_of("poisson")
    with pytest.raises(pd.errors.DatabaseError):
        in_sqlite(card.to_sql([TABLE], "sqlite"), awkward_rows(card).drop(columns="age"))
    for given, message in [
        ({"dialect": "oracle"}, "dialect must be one of"),
        ({"keep": ["prediction"]}, "keep must"),
        ({"offset": 0}, "offset must be a column"),
    ]:
        with pytest.raises(ValueError, match=message):
            card.to_sql("t", **given)


def test_names_that_differ_only_in_case_are_refused_where_the_engine_ignores_it(rng):
    X = pd.DataFrame(rng.random((100, 3)), columns=["t", "T", "u"])
    card = ag.ANOVARegressor(terms=["T"]).fit(X, X["T"]).scorecard(X)
    for dialect in ("duckdb", "sqlite", "spark", "bigquery"):
        with pytest.raises(ValueError, match="'T' and 't' apart"):
            card.to_sql("runs", dialect)
    assert '"T"' in card.to_sql("runs", "postgres")
    card = ag.ANOVARegressor(terms=["u"]).fit(X, X.u).scorecard(X)
    assert '"u"' in card.to_sql("runs", "duckdb")
    with pytest.raises(ValueError, match="apart"):
        card.to_sql("runs", "duckdb", keep=["U"])
