"""Workbooks and JSON: as they were saved, as people edit them, and with their mistakes."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from policies import KINDS, REGION, awkward_rows, card_of

import anova_gpu as ag
from anova_gpu.scorecard.workbook.workbook_layout import escape, unescape

FIXTURES = Path(__file__).parents[1] / "fixtures"
PAIR, LABELS = "age & the region --", "the region --"


@pytest.mark.parametrize("kind", KINDS)
def test_files_and_pickles_give_the_same_answers(kind, tmp_path):
    card = card_of(kind)
    X = awkward_rows(card)
    for name in ("card.xlsx", "card.json"):
        card.save(tmp_path / name)
    for own in (*map(ag.load, sorted(tmp_path.iterdir())), pickle.loads(pickle.dumps(card))):
        np.testing.assert_array_equal(own.decision_function(X), card.decision_function(X))
        np.testing.assert_array_equal(own.predict(X), card.predict(X))
        np.testing.assert_allclose(own.reasons(X).amounts, card.reasons(X).amounts, atol=1e-12)
        assert own.summary() == card.summary()
    book = openpyxl.load_workbook(tmp_path / "card.xlsx")
    assert not [c for sheet in book for row in sheet.iter_rows() for c in row if c.data_type == "f"]
    assert set(re.findall(rb"anova_gpu[\w.]*", pickle.dumps(card))) == {b"anova_gpu"}


@pytest.mark.parametrize("name", ["xlsx", "json", "pkl"])
@pytest.mark.parametrize("version", [1, 2])
def test_scorecards_of_each_format_still_open(version, name):
    path = FIXTURES / f"scorecard-{version}.{name}"
    rows = pd.read_csv(path.with_suffix(".csv"))
    card = pickle.loads(path.read_bytes()) if name == "pkl" else ag.load(path)
    np.testing.assert_allclose(card.predict_proba(rows)[:, 1], rows["chance"], rtol=1e-12)
    np.testing.assert_allclose(card.points(rows), rows["points"], rtol=1e-12)


def edited(kind, tmp_path, edit):
    card_of(kind).save(path := tmp_path / "card.xlsx")
    edit(book := openpyxl.load_workbook(path))
    book.save(path)
    return ag.load(path)


def test_edited_values_factors_and_points_are_honoured(tmp_path):
    def edit(book):
        book["age"]["C2"] = book["age"]["C2"].value + 0.5
        book[LABELS]["D2"] = book[LABELS]["D2"].value * 1.25
        book["intercept"]["A2"], book["intercept"]["B2"] = None, book["intercept"]["B2"].value * 2
        book["age"].insert_rows(1, 2)
        book["age"]["A1"], book["age"]["H4"] = "Filed in May", "raised for young drivers"

    before, after = card_of("poisson"), edited("poisson", tmp_path, edit)
    X = awkward_rows(before)
    is_young = X["age"] < before.tables["age",].edges["age"][0]
    is_first = X[REGION] == before.tables[REGION,].bands[REGION][0]
    np.testing.assert_allclose(
        after.predict(X) / before.predict(X), 2 * np.exp(0.5 * is_young) * 1.25**is_first
    )
    assert "edited" in after.summary() and "edited" not in before.summary()

    def more_points(book):
        book["intercept"]["B2"] = book["intercept"]["B2"].value + 10
        book["garage"]["D2"] = book["garage"]["D2"].value - 3

    gains = edited("binary", tmp_path, more_points).points(X) - card_of("binary").points(X)
    np.testing.assert_allclose(gains, 10 - 3 * (X["garage"] < 0.5))


def test_edges_rows_labels_and_tables_may_change(tmp_path):
    before = card_of("gaussian")
    first, second, *_ = before.tables["age", REGION].edges["age"]

    def edit(book):
        for row in book[PAIR].iter_rows(min_row=2):
            row[1].value = (first + second) / 2 if row[1].value == first else row[1].value
        book["history 2"].append(["From ", 100, 7])  # Excel reserves the plain name
        book["class"].append(["is", 9, -3])
        book["scorecard"].append(["loading"])
        sheet = book.create_sheet("loading")
        for row in (
            ["idle", "edge", "Value"],
            ["lowest", None, 0],
            ["from", 2, 0.25],
            ["missing", None, 0],
        ):
            sheet.append(row)

    after, X = (
        edited("gaussian", tmp_path, edit),
        awkward_rows(before)[:1].assign(history=50.0, age=second),
    )
    assert after.tables["age", REGION].edges["age"][:2] == ((first + second) / 2, second)
    gains = [
        (after.predict(own) - before.predict(own))[0]
        for own in (X, X.assign(history=100), X.assign(**{"class": 9}), X.assign(idle=2))
    ]
    last_band, other = before.tables["history",].values[-3], before.tables["class",].values[-2]
    np.testing.assert_allclose(gains, [0, 7 - last_band, -3 - other, 0.25], atol=1e-12)


@pytest.mark.parametrize(
    ("sheet", "changes", "cell", "message"),
    [
        ("age", {"C3": "1,5"}, "C3", "'1,5' is no number"),
        ("age", {"D3": -1}, "D3", "must be positive"),
        ("age", {"C3": 1, "D3": 5}, "D3", "disagree"),
        ("age", {"C3": None, "D3": None}, "C3", "it is empty"),
        ("age", {"D3": "=D4*2"}, "D3", "no stored result"),
        ("age", {"B4": 1}, "B4", "edges must rise.*B3"),
        ("age", {"B3": 5, "B4": 5}, "B4", "an earlier row"),
        ("age", {"B2": 18}, "B2", "must stay empty"),
        ("age", {"A3": "above"}, "A3", "write one of"),
        ("age", {"A2": "exactly", "B2": 3}, "A1", "needs a row for 'lowest'"),
        ("age", {"A1": "aeg"}, "A1", "no input 'aeg'"),
        (PAIR, {"D2": "south"}, "D2", "in every row"),
        ("intercept", {"A3": 1}, "A1", "one row"),
        ("scorecard", {"A40": "gone"}, "A40", "no sheet 'gone'"),
    ],
)
def test_a_mistake_is_named_by_sheet_and_cell(sheet, changes, cell, message, tmp_path):
    def edit(book):
        for place, value in changes.items():
            book[sheet][place] = value

    with pytest.raises(ValueError, match=f"sheet '{sheet}', cell {cell}: .*{message}"):
        edited("poisson", tmp_path, edit)


def test_json_may_be_edited_and_names_its_mistakes(tmp_path):
    card, path = card_of("gaussian"), tmp_path / "card.json"
    card.save(path)
    saved, X = path.read_text(), awkward_rows(card)

    def loaded(change, encoding="utf-8"):
        change(entries := json.loads(saved))
        path.write_text(json.dumps(entries, ensure_ascii=False), encoding)
        return ag.load(path)

    for encoding in ("utf-8-sig", "utf-16"):
        raised = loaded(lambda own: own.update(intercept=own["intercept"] + 1), encoding)
        np.testing.assert_allclose(raised.predict(X), card.predict(X) + 1)
    number = list(card.tables).index(("age",))
    for change, message in [
        (lambda own: own.update(version=3), "upgrade anova-gpu"),
        (lambda own: own.pop("format"), "not an anova-gpu"),
        (lambda own: own.pop("link"), "'link' is missing"),
        (lambda own: own["tables"][1]["values"].pop(), r"tables\[1\]: values must be"),
        (lambda own: own["tables"][number]["axes"][0]["edges"].reverse(), "must rise"),
        (lambda own: own["tables"].append(own["tables"][0]), "the same inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded(change)


def test_changes_in_python_count_and_are_checked(tmp_path):
    card = pickle.loads(pickle.dumps(card_of("gaussian")))
    X = awkward_rows(card)
    card.intercept += 1
    card.tables["age",].values += 2
    np.testing.assert_allclose(card.predict(X), card_of("gaussian").predict(X) + 3)
    card.tables["age",].values[0] = np.nan
    with pytest.raises(ValueError, match="the values of 'age' must be"):
        card.save(tmp_path / "card.json")
    with pytest.raises(ValueError, match=r"\.xlsx or \.json"):
        card.save(tmp_path / "card.csv")
    openpyxl.Workbook().save(tmp_path / "other.xlsx")
    with pytest.raises(ValueError, match="not an anova-gpu scorecard"):
        ag.load(tmp_path / "other.xlsx")


@given(st.lists(st.sampled_from([*"_x\\u \x01\r", "0041", "005F_"])).map("".join))
def test_any_text_survives_its_escapes(text):
    assert unescape(escape(text)) == text and escape(text).isprintable()
    assert not re.search("_x0041_|x005F_|^ | $", escape(text))


@pytest.mark.parametrize(
    ("old", "new", "is_taken"),
    [
        (["bad", "good"], ["grade A", "grade B"], True),
        ([0, 1], [3, 7], True),
        ([0, 1], [0.5, 1.5], False),
        ([False, True], [1, 2], False),
        ([0, 1], ["no", "yes"], False),
    ],
)
def test_renamed_classes_come_back_as_written_or_are_refused(rng, tmp_path, old, new, is_taken):
    X, path = rng.normal(size=(100, 1)), tmp_path / "card.json"
    ag.ANOVAClassifier().fit(X, np.array(old)[1 * (X[:, 0] > 0)]).scorecard(X).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"classes": new}))
    if is_taken:
        assert ag.load(path).predict([[-2.0], [2.0]]).tolist() == new
    else:
        with pytest.raises(ValueError, match="class_type"):
            ag.load(path)
