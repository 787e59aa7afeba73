"""A query gives the scorecard's answer on the data as an engine really holds them."""

import datetime
import re
import warnings
from contextlib import nullcontext
from decimal import Decimal

import numpy as np
import onnxruntime
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import sql_engines
import sqlglot
from extras import given, settings, st

import anova_gpu as ag

N_ROWS = 400
TEXTS = ["a", "O'Hara", '"; DROP t', "back\\slash", "${x}", "7d", "Zürich", "100%", "b\nc", "NULL"]
DOUBLE = "DOUBLE PRECISION"
START = datetime.datetime(2021, 3, 1)


def decimals(places):
    return lambda value: Decimal(f"{float(value):.{places}f}")


NUMBER_FORMS = {DOUBLE: float, "REAL": float, "DECIMAL(9, 2)": decimals(2)}
# By the kind of a column: its values and their type in training, and the forms in a database.
COLUMNS = {
    "tenths": (np.arange(1, 20) / 10, float, NUMBER_FORMS),
    "single tenths": (np.arange(1, 20) / 10, np.float32, NUMBER_FORMS),
    "cents": (np.arange(300) / 100, float, NUMBER_FORMS),
    "codes": (np.r_[np.arange(40) / 10, [-99.9] * 8], float, NUMBER_FORMS),
    "counts": (
        np.arange(12),
        float,
        {"INTEGER": int, "TEXT": lambda v: f"{v:.0f}", **NUMBER_FORMS},
    ),
    "flags": (np.arange(2), float, {"BOOLEAN": bool, "INTEGER": int}),
    "texts": (TEXTS, object, {"TEXT": str, "CHAR(24)": lambda v: v.ljust(24)}),
    "padded texts": ([v.ljust(12) for v in TEXTS], object, {"TEXT": str.strip, "CHAR(24)": str}),
    "twin texts": (["a", "a ", "7", "007", "7.5", "x"], "category", {"TEXT": str}),
    "whole labels": (
        [7, 20, 45, 310],
        "category",
        {"INTEGER": int, "TEXT": lambda v: f"{int(v):04}", **NUMBER_FORMS},
    ),
    "zero-padded labels": (["007", "020", "310"], "category", {"INTEGER": int, **NUMBER_FORMS}),
    "long labels": ([2**60 + 1, 2**60 + 2, 2**60 + 3], "category", {"BIGINT": int, "TEXT": str}),
    "decimal labels": ([0.5, 1.2, 1.4, 100.0], "category", NUMBER_FORMS),
    "single labels": (np.float32([0.5, 1.2, 1.4, 2]), "category", NUMBER_FORMS),
    "truths": ([False, True], "category", {"BOOLEAN": bool, "INTEGER": int}),
    "durations": (
        [datetime.timedelta(minutes=37 * k**3) for k in range(30)],
        "timedelta64[us]",
        {"INTERVAL": lambda v: v, DOUBLE: datetime.timedelta.total_seconds},
    ),
    "clocks": ([datetime.time(h, 30) for h in range(24)], object, {"TIME": lambda v: v}),
    "times": (
        [START + datetime.timedelta(hours=7 * k) for k in range(100)],
        "datetime64[us]",
        {"TIMESTAMP": lambda v: v, "TEXT": str},
    ),
}
SERVERS = [pytest.param(name, marks=pytest.mark.server) for name in ("postgres", "spark")]


@pytest.fixture(scope="module", params=["duckdb", "sqlite", *SERVERS])
def engine(request):
    plain = getattr(sql_engines, f"in_{request.param}", None)
    with nullcontext(plain) if plain else getattr(sql_engines, request.param)() as run:
        yield run


def as_decimal(value):
    """The number that a float32 was made from."""
    return float(str(value)) if isinstance(value, np.float32) else value


def small_card(kinds, target, seed):
    """Give the card, its table, and each row's value as it was before any cast."""
    rng, table, plain, score = np.random.default_rng(seed), {}, {}, np.zeros(N_ROWS)
    for kind in kinds:
        values, dtype, _ = COLUMNS[kind]
        places = rng.integers(0, len(values), N_ROWS)
        score += np.sin(seed + 4 * places / len(values)) * (1 + 0.5 * np.tanh(score))
        has_gaps = "long" not in kind and seed % 2
        cells = [None if has_gaps and rng.random() < 0.1 else values[place] for place in places]
        table[kind] = pd.Series(cells, dtype=object).astype(dtype)
        plain[kind] = list(map(as_decimal, cells))
    X, y = pd.DataFrame(table), score + rng.normal(0, 0.3, N_ROWS)
    options = {"terms": [*kinds, *[tuple(kinds[:2])] * (len(kinds) > 1)], "max_coefficients": 60}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if target == "amounts":
            model = ag.ANOVARegressor(family="gamma", **options).fit(X, np.exp(y))
        else:
            classes = np.array(["low (0)", "Yes", "yes"])[pd.qcut(y, target, labels=False)]
            model = ag.ANOVAClassifier(**options).fit(X, classes)
        edges = {name: [0.3, 0.7, 1.1] for name in kinds if "tenths" in name and seed % 3}
        return model.scorecard(X, edges=edges, tolerance=0.05), X, plain


def stored(plain, pick, n_rows=60):
    """Give some rows, and one of gaps, in the form that `pick` chooses for each column."""
    columns = {}
    for name, cells in plain.items():
        forms = COLUMNS[name][2]
        kind = list(forms)[pick % len(forms)]
        columns[name] = (
            kind,
            [None if v is None else forms[kind](v) for v in [*cells[:n_rows], None]],
        )
    return columns


def with_row_of_gaps(X, n_rows=60):
    return X[:n_rows].reindex(range(n_rows + 1))


def assert_agrees(found, card, X):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if card.classes_ is None:
            np.testing.assert_allclose(found["prediction"].astype(float), card.predict(X), 1e-12)
        else:
            assert found["prediction"].tolist() == card.predict(X).tolist()
            chances = found.iloc[:, 1 : 1 + len(card.classes_)].astype(float)
            np.testing.assert_allclose(chances, card.predict_proba(X), atol=1e-12)


@pytest.mark.parametrize("kind", COLUMNS)
def test_each_kind_of_column_in_each_of_its_types(engine, kind):
    card, X, plain = small_card([kind], "amounts", seed=1)
    assert np.ptp(np.log(card.predict(X))) > 0.3
    for pick in range(len(COLUMNS[kind][2])):
        assert_agrees(engine(card, stored(plain, pick)), card, with_row_of_gaps(X))


SMALL_MODELS = given(
    kinds=st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=3, unique=True),
    target=st.sampled_from(["amounts", 2, 3]),
    seed=st.integers(0, 99),
)


@settings(max_examples=12)
@SMALL_MODELS
def test_random_models_and_types(engine, kinds, target, seed):
    card, X, plain = small_card(kinds, target, seed)
    adverse, rows = [None, "high", "low"][seed % 3], with_row_of_gaps(X)
    found = engine(card, stored(plain, seed // 2), points=target == 2, reasons=2, adverse=adverse)
    assert_agrees(found, card, rows)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        reasons = card.reasons(rows, top=2, adverse=adverse)
        if target == 2:
            np.testing.assert_allclose(found["points"].astype(float), card.points(rows), 1e-12)
    names = found[["reason_1", "reason_2"]].fillna("").to_numpy()
    assert names.tolist() == [[name or "" for name in row] for row in reasons.columns]
    amounts = found[["reason_1_amount", "reason_2_amount"]].astype(float)
    np.testing.assert_allclose(amounts, reasons.amounts, atol=1e-12)


@settings(max_examples=8)
@SMALL_MODELS
def test_random_models_in_onnx_and_in_their_files(tmp_path, kinds, target, seed):
    card, X, plain = small_card(kinds, target, seed)
    card.to_onnx(tmp_path / "card.onnx")
    session, feed = onnxruntime.InferenceSession(tmp_path / "card.onnx"), {}

    def number(value):
        if isinstance(value, datetime.time):
            value = datetime.datetime.combine(datetime.date(1970, 1, 1), value)
        if isinstance(value, datetime.datetime):
            value -= datetime.datetime(1970, 1, 1)
        if isinstance(value, datetime.timedelta):
            return value.total_seconds()
        return np.nan if value is None else np.float32(value)

    for entry in session.get_inputs():
        cells = plain[entry.name]
        if entry.type == "tensor(string)":
            feed[entry.name] = np.array(["" if v is None else str(v) for v in cells], object)
            if "twin" not in entry.name:
                feed[entry.name] = " " * (seed % 2) + feed[entry.name] + " " * (seed % 3)
        else:
            feed[entry.name] = np.array(list(map(number, cells)), float)
    wanted = card.predict(X) if card.classes_ is None else card.predict_proba(X)
    np.testing.assert_allclose(session.run(None, feed)[-1], wanted, 1e-12)
    for name in ("card.json", "card.xlsx"):
        card.save(tmp_path / name)
        again = ag.load(tmp_path / name)
        assert np.array_equal(again.decision_function(X), card.decision_function(X))
        assert again.summary() == card.summary()


@pytest.mark.parametrize("kind", ["tenths", "single tenths", "cents", "codes", "counts"])
def test_no_edge_lies_on_a_value_and_all_precisions_share_a_band(kind):
    free, _, plain = small_card([kind], "amounts", seed=0)
    values = np.array(plain[kind], float)
    assert not np.isclose(values[:, None], free.tables[kind,].edges[kind], 1e-6, 0).any()
    exact = pa.array(list(map(decimals(2), values)), pa.decimal128(9, 2))
    for card in (free, small_card([kind], "amounts", seed=2)[0]):  # the second has given edges
        forms = (pa.table({kind: form}) for form in (values, np.float32(values), exact))
        assert np.ptp([card.predict(form) for form in forms], axis=0).max() == 0


def test_a_blank_text_is_a_gap(engine):
    card, X, _ = small_card(["tenths", "texts", "times"], "amounts", seed=1)
    found = engine(card, {name: ("TEXT", ["", " ", None]) for name in X})
    assert_agrees(found, card, X[:0].reindex(range(3)))


@pytest.mark.parametrize("n_classes", [2, 100])
def test_many_classes_and_extreme_scores(engine, rng, n_classes):
    y = np.arange(max(200, 6 * n_classes)) % n_classes
    X = pd.DataFrame({"kind": np.where(y % 2, "a", "b"), "idle": rng.random(len(y))})
    card = ag.ANOVAClassifier(terms=["kind"]).fit(X, y).scorecard(X)
    values = card.tables["kind",].values
    values[...] = rng.normal(0, 2000, values.shape)
    assert len(card.to_sql("t")) < 3000 + 800 * n_classes
    assert_agrees(engine(card, {"kind": ("TEXT", ["a", "b"])}), card, X[1:3])


def test_times_with_and_without_a_zone(engine, request):
    X = pd.DataFrame({"t": pd.date_range("2021-03-20", periods=500, freq="h", tz="Europe/Oslo")})
    card = ag.ANOVARegressor(terms=["t"]).fit(X, np.sin(X.t.dt.hour / 4)).scorecard(X, tolerance=9)
    forms = {"TIMESTAMPTZ": X.t.dt.tz_convert("UTC"), "TIMESTAMP": X.t.dt.tz_localize(None)}
    is_followed = request.node.callspec.params["engine"] in ("duckdb", "postgres")
    for kind, times in forms.items():
        with nullcontext() if is_followed else pytest.raises(ValueError, match="Europe/Oslo"):
            assert_agrees(engine(card, {"t": (kind, list(times.dt.to_pydatetime()))}), card, X)


@pytest.mark.parametrize("dialect", ["postgres", "spark", "bigquery", "snowflake", "sqlite"])
def test_the_results_have_legal_names(dialect):
    labels = ["n/a", "n.a", "Yes", "yes", "${x}", "é" * 40 + "1", "é" * 40 + "2"]
    X = pd.DataFrame({"a": np.arange(70) % 7})
    card = ag.ANOVAClassifier(terms=["a"]).fit(X, labels * 10).scorecard(X)
    query = card.to_sql("t", dialect)
    names = sqlglot.parse_one(query, dialect).named_selects
    is_case_known = dialect in ("postgres", "snowflake")
    assert len({name if is_case_known else name.lower() for name in names}) == 8
    assert dialect != "postgres" or max(len(name.encode()) for name in names) <= 63
    assert dialect != "bigquery" or not re.search(r"[/.${}]", "".join(names))
    assert dialect != "spark" or "${" not in query


def test_edges_keep_their_unit_and_their_zone(rng):
    minutes = rng.uniform(0, 120, 500)
    days = pd.Timestamp("2021-01-01", tz="Asia/Tokyo") + pd.to_timedelta(rng.random(500), "D")
    X = pd.DataFrame({"wait": pd.to_timedelta(minutes, "min"), "at": days, "x": minutes[::-1]})
    model = ag.ANOVARegressor(terms=list(X)).fit(X, minutes / 40 + rng.normal(size=500))
    noon = pd.Timestamp("2021-01-01 03:00", tz="UTC")
    for wait in (np.array([30, 90], "m8[m]"), pd.to_timedelta(["30min", "1.5h"]), [1800, 5400]):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            card = model.scorecard(X, edges={"wait": wait, "at": [noon]})
        assert card.tables["wait",].bands["wait"][1:3] == ["from 0:30:00", "from 1:30:00"]
        assert card.tables["at",].bands["at"][1] == "from 2021-01-01 12:00:00"
    with pytest.raises(ValueError, match=r"edges\['x'\] must list rising numbers"):
        model.scorecard(X, edges={"x": np.array([30], "m8[m]")})


@pytest.mark.parametrize(
    ("label", "value", "shown", "is_same"),
    [
        ("10%", 0.1, "0%", False),
        ("(5)", -5, "General", False),
        ("12345678901234567", 12345678901234500, "0", False),
        ("007", 7, "General", True),
    ],
)
def test_a_retyped_label_matches_or_is_refused_by_its_cell(tmp_path, label, value, shown, is_same):
    X = pd.DataFrame({"offer": ["none", label, "other"] * 30})
    card = ag.ANOVARegressor().fit(X, [0.0, 5, -3] * 30).scorecard(X)
    card.save(path := tmp_path / "card.xlsx")
    book = openpyxl.load_workbook(path)
    (cell,) = (cell for row in book["offer"].iter_rows() for cell in row if cell.value == label)
    cell.value, cell.number_format = value, shown
    book.save(path)
    with nullcontext() if is_same else pytest.raises(ValueError, match=cell.coordinate):
        assert np.array_equal(ag.load(path).predict(X), card.predict(X))


def test_a_card_follows_the_fitted_model_alone_and_edges_stay_in_their_table(rng):
    X = pd.DataFrame(rng.random((2000, 2)), columns=["age", "power"])
    y = 8 * (X.age - 0.5) ** 2 + np.sin(3 * X.power) + rng.normal(0, 0.5, 2000)
    model = ag.ANOVARegressor().fit(X, y)
    card = model.scorecard(X)
    later = model.set_params(monotone={"age": 1}).scorecard(X)
    assert np.array_equal(later.predict(X), card.predict(X))
    with pytest.warns(UserWarning, match="finer edges"):
        coarse = model.scorecard(X, edges={"age": [0.5]})
    assert 0.5 < len(coarse.tables["power",]) / len(card.tables["power",]) < 1.3


def test_onnx_keeps_an_empty_label_apart_from_a_gap(tmp_path):
    X = pd.DataFrame({"coupon": pd.Series(["a", "", None] * 30, dtype=object)})
    card = ag.ANOVARegressor().fit(X, [0.0, 5, -5] * 30).scorecard(X)
    with pytest.warns(UserWarning, match=r"'coupon'.*'\(missing\)'"):
        card.to_onnx(tmp_path / "card.onnx")
    feed = {"coupon": np.array(["a", "", "(missing)"], object)}
    (found,) = onnxruntime.InferenceSession(tmp_path / "card.onnx").run(None, feed)
    assert found == pytest.approx(card.predict(X[:3]))


def test_the_deepest_query_runs(engine):
    """It has classes, reasons, cycles, a duration and a triple. SQLite's parser has little room."""
    card, X, plain = small_card(["times", "durations", "counts", "flags"], 3, seed=1)
    terms, y = [("durations", "counts", "flags"), "times"], card.predict(X)
    model = ag.ANOVAClassifier(terms=terms, periodic={"counts": 6, "durations": 86_400})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        card = model.fit(X, y).scorecard(X, tolerance=0.5)
    found = engine(card, stored(plain, 0), reasons=2, adverse="low")
    assert_agrees(found, card, with_row_of_gaps(X))
