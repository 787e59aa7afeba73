"""The table is the long run of like lines, whatever stands around it; and rarer spellings."""

import datetime
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from extras import given, settings, st

import anova_gpu as ag
from anova_gpu.features.labels import Matcher, label_of
from anova_gpu.tables import delimited
from anova_gpu.tables.opening import open_table
from anova_gpu.tables.options import ReadOptions

NAMES = ["site", "a", "b", "y"]
ROWS = [(f"s{i % 4}", i % 17 + 0.5, 7 * i % 11, 100 + i * i % 23) for i in range(150)]
VALUES = dict(zip(NAMES, map(list, zip(*ROWS, strict=True)), strict=True))
LINES = [",".join(map(str, row)) for row in ROWS]
HEADER = ",".join(NAMES)
ABOVE = [
    [],
    ["Results of the trial, March, final"],
    ["station,Oslo,Blindern,Norway", "latitude,59.94", "elevation,94", ""],
    ["latitude,59.94,,", "longitude,10.72,,", ",,,"],
    ["# made by hand", "# on a Monday, in a hurry"],
    ["town,lat,lon,height", "Oslo,59.9,10.7,94", ""],
]
BETWEEN = [
    [],
    ["text,float,int,float", ",,,measured power", ",m,kg,kW"],
    [",(m),(kg),(kW)", ""],
    ["(all figures are provisional)"],
]
BELOW = [
    [],
    ["", "Source: Office, 2021", "Notes:", "1. Figures are provisional.", "Updated,2021-03-03"],
    [",,,", "Yearly figures,,,", HEADER, "s1,900,900,900", "s2,901,901,901"],
    ["", "year,sum", *(f"{2000 + k},{k}" for k in range(40))],
    ["", "region,low,middle,high", "west,1,2,3"],
    ["End of report"],
]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        read.notes = []
        wanted = lambda columns, _: (dict.fromkeys(columns), ())  # noqa: E731
        file = open_table(tmp_path / "table", ReadOptions(read.notes.append, **options), wanted)
        return pa.concat_tables(table for table, *_ in file.batches()).to_pydict()

    return read


@settings(max_examples=40)
@given(
    above=st.sampled_from(ABOVE),
    between=st.sampled_from(BETWEEN),
    below=st.sampled_from(BELOW),
    ended=st.sampled_from([0, 1, 2, 7]),
    mark=st.sampled_from(["", "\ufeff"]),
    block_bytes=st.sampled_from([211, 2**23]),
)
def test_any_surroundings_give_the_table_and_a_note(
    read, monkeypatch, above, between, below, ended, mark, block_bytes
):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(delimited, "_FOOT_BYTES", 50)
    rows = [line + "," * bool(ended and i % ended == 0) for i, line in enumerate(LINES)]
    lines = [*above, HEADER, *between, *rows, *below]
    assert read("".join(f"{mark}{line}\n" for line in lines)) == VALUES
    notes = " ".join(read.notes)
    assert [word in notes for word in ("above the", "below the header", "has ended")] == [
        bool(part) for part in (above, between, below)
    ]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, *LINES[:9], "", "s1,oops,oops,oops", *LINES[9:]], "line 12: column 'a'"),
        ([HEADER, *LINES[:9], "", "Second part", *LINES[9:]], "line 12: 1 field"),
        ([HEADER, *LINES, "s1,4.5"], "line 152: 2 field"),
        ([HEADER, *LINES[:30], "", "Again", HEADER, *LINES], "line 33: the table ends, and more"),
        (["a,y", *LINES], "line 1: the header has 2 field"),
    ],
)
def test_where_rows_could_be_lost_the_line_is_named(read, lines, message):
    with pytest.raises(ValueError, match=message):
        read("\n".join(lines), named=["y"])


@pytest.mark.parametrize("last", ["s1,,,", ",NA,NA,NA"])
def test_a_sparse_last_row_stays_even_after_a_blank_line(read, last):
    assert read("\n".join([HEADER, *LINES, "", last]))["y"] == [*VALUES["y"], None]


@pytest.mark.parametrize(
    ("header", "line", "first"),
    [
        ("rooms,age", "{1},{2},{0}", 1),  # its first field repeats, so it holds no row names
        ("id,age", "{0},{2},{1}", 0),
        ("rooms,age", '"{0}",{1},{2}', 1),
    ],
)
def test_a_header_that_lacks_a_name(read, header, line, first):
    rows = [(k + 1, k % 5, k / 8 + 0.01) for k in range(40)]
    table = read("\n".join([header, *(line.format(*row) for row in rows)]))
    assert list(table.values()) == [[row[place] for row in rows] for place in (first, 2)]
    assert "lack a name" in read.notes[0]


@pytest.mark.parametrize(
    "texts",
    [
        ["3. März 2021", "Montag, 14. Dez. 2020"],
        ["3 mars 2021", "14 déc. 2020"],
        ["3 de marzo de 2021", "14-dic-2020"],
        ["03-mrt-2021", "14 december 2020"],
        ["3 de março de 2021", "14 DEZEMBRO 2020"],
        ["3 marca 2021 r.", "14 grudnia 2020"],
    ],
)
def test_months_in_other_languages(read, texts):
    days = read("n;day\n" + "".join(f"1;{text}\n" for text in texts))["day"]
    assert days == [datetime.datetime(2021, 3, 3), datetime.datetime(2020, 12, 14)]


@pytest.mark.parametrize("years", [(1940, 1999), (1935, 1960), (1995, 2024), (2025, 2055)])
def test_years_of_two_digits_keep_their_order(read, years):
    days = [datetime.datetime(year, 12, 31) for year in range(years[0], years[1] + 1)]
    assert read("born\n" + "".join(f"{day:%d/%m/%y}\n" for day in days))["born"] == days
    assert "read as {} to {}".format(*years) in read.notes[0]
    middle = {"born": sum(years) // 2}
    assert read(f"born\n{days[0]:%d/%m/%y}\n", known_years=middle)["born"] == days[:1]


def test_fortrans_exponents(read):
    table = read("x,code\n1.25D+02,3D2\n-.5d-1,1D4\n2D+1,5D5\n0.1234-100,7D1\n1.5E1,9D9\n")
    assert table["x"] == [125, -0.05, 20, 0.1234e-100, 15]
    assert table["code"][0] == "3D2"


CITIES = [name.encode("cp1251") for name in ("Москва", "Казань", "Самара")]
KEYS = [uuid.UUID(int=2**127 + k) for k in range(3)]
LABELS = {
    "bytes": pa.array(CITIES),
    "bytes called text": pa.array(CITIES).view(pa.string()),
    "uuid": pa.array([key.bytes for key in KEYS], pa.uuid()),
    "json": pa.array(['{"a": 1}', "[]", '"x"'], pa.json_()),
    "bool8": pa.array([0, 1, None], pa.bool8()),
    "old times": pa.array(np.array(["2020-01-01", "2021-01-01", "9999-12-31"], "M8[us]")),
    "keys": pa.array(["011", "11", "012"]),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", LABELS)
def test_parquets_rarer_columns(rng, tmp_path, kind):
    which = rng.integers(0, 3, 300)
    table = pa.table({"x": LABELS[kind].take(which), "y": which + rng.normal(0, 0.1, 300)})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": kind != "old times"}
    pq.write_to_dataset(table, tmp_path / "rows", ["x"] * (kind == "keys"), **options)
    model = ag.ANOVARegressor().fit(tmp_path / "rows", "y")
    new = list(map(str, KEYS)) if kind == "uuid" else LABELS[kind]
    assert model.predict(pa.table({"x": new})) == pytest.approx([0, 1, 2], abs=0.1)


def test_an_older_models_label_of_bytes_still_matches():
    assert Matcher(["Bonn", "K\ufffdln"])([label_of("Köln".encode("cp1252"))]) == [1]
