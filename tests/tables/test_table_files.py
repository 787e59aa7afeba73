"""Files as people save them must give the same values as the clean one, or a clear refusal."""

import datetime
import gzip

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anova_gpu.tables.opening import open_table
from anova_gpu.tables.options import ReadOptions

CLEAN = """\
größe,town,day,price
1234.5,Köln,2024-01-31,10
-0.25,"Bonn, Rhein",2024-02-01,20
,NA,2023-12-05,3000
7,Köln,2024-03-04,40
"""
VALUES = {
    "größe": [1234.5, -0.25, None, 7],
    "town": ["Köln", "Bonn, Rhein", "NA", "Köln"],
    "day": [
        datetime.datetime(*day)
        for day in ((2024, 1, 31), (2024, 2, 1), (2023, 12, 5), (2024, 3, 4))
    ],
    "price": [10, 20, 3000, 40],
}
HEADER, *LINES = CLEAN.splitlines()


@pytest.fixture(params=["by line", "by Arrow"])
def read(request, tmp_path, monkeypatch):
    if request.param == "by Arrow":
        monkeypatch.setattr("anova_gpu.tables.cells.FAST_BYTES", 0)

    def read(content, kinds=(), **options):
        path = tmp_path / "table"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        read.notes = []
        wanted = lambda columns, _: dict.fromkeys(columns) | dict(kinds)  # noqa: E731
        file = open_table(path, ReadOptions(read.notes.append, **options), wanted)
        return pa.concat_tables(table for table, *_ in file.batches()).to_pydict()

    return read


def separated(delimiter):
    return CLEAN.replace(",", delimiter).replace(f"Bonn{delimiter}", "Bonn,")


def dated(layout):
    text = CLEAN
    for day in VALUES["day"]:
        text = text.replace(f"{day:%Y-%m-%d}", f'"{day.strftime(layout)}"')
    return text


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "Windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "Mac lines": CLEAN.replace("\n", "\r"),
    "tabs": separated("\t"),
    "bars": separated("|"),
    "decimal commas": separated(";")
    .replace(".", ",")
    .replace("1234", "1.234")
    .replace("3000", "3.000"),
    "stated delimiter": "sep=:\n" + separated(":"),
    "aligned": separated("   ").replace("\n   ", "\n?   "),
    "title": "Prices, 2024\n\n" + CLEAN,
    "padded title": "Prices,,,\nYear:,2024,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n7", "\n\n,,,\n  \n7") + ",,,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , ").replace("Bonn , ", "Bonn,").replace('" ,', '",'),
    "question mark": CLEAN.replace("\n,", "\n?,"),
    "NA": CLEAN.replace("\n,", "\nNA,"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"'),
    "spaced thousands": CLEAN.replace("1234", "1\u202f234").replace("3000", "3 000"),
    "accounting": CLEAN.replace("-0.25", "(0.25)")
    .replace(",10", ",$10")
    .replace("\n7,", "\n700%,"),
    "pasted twice": "\n".join([HEADER, *LINES[:2], HEADER, *LINES[2:]]),
    "no-break space": CLEAN.replace(", Rhein", ",\xa0Rhein"),
    "totals": CLEAN + "Total,,,3070\n",
    "pandas index": "\n".join([f",{HEADER}", *(f"{i},{line}" for i, line in enumerate(LINES))]),
    "R row names": "\n".join([HEADER, *(f'"{i}",{line}' for i, line in enumerate(LINES))]),
    **{
        layout: dated(layout)
        for layout in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%SZ",
            "%a %m/%d/%Y %I:%M %p",
        )
    },
}
SAME["spaces"] = SAME["spaces"].replace("Bonn, ", "Bonn,").replace("Bonn,", "Bonn, ")


@pytest.mark.parametrize("form", SAME)
def test_the_same_values_come_out(read, form):
    assert read(SAME[form]) == VALUES


def test_an_empty_column_is_missing_values(read):
    assert read("a,b,c\n1,,3\n4,,6\n") == {"a": [1, 4], "b": [None, None], "c": [3, 6]}


def test_no_header(read):
    assert read("\n".join(LINES)) == dict(
        zip(("x0", "x1", "x2", "x3"), VALUES.values(), strict=True)
    )
    assert "no header" in read.notes[0]


def test_aligned_columns_with_quoted_names_after_a_tab(read):
    table = read(
        '18.0   8   ?  \t"chevy malibu"\n15.0   12   3.5\t"buick"\n9.0   4   2.\t"ford pinto"\n'
    )
    assert table == {
        "x0": [18, 15, 9],
        "x1": [8, 12, 4],
        "x2": [None, 3.5, 2],
        "x3": ["chevy malibu", "buick", "ford pinto"],
    }


@pytest.mark.parametrize(
    ("content", "message", "cure", "expected"),
    [
        (
            "a,b\n1,2\n3,oops\n5,6\n",
            "line 3: column 'b' should hold numbers, but has 'oops'",
            {"missing": ["oops"]},
            [2, None, 6],
        ),
        (
            "a,b\n1,2\n\n3,4x\n5,6\n",
            "line 4.*--categorical",
            {"kinds": {"b": "category"}},
            ["2", "4x", "6"],
        ),
        ("a;b\n1;1.234\n2;5.678\n", "line 2.*two ways.*--decimal", {"decimal": ","}, [1234, 5678]),
        ("a\tb\n1\t1,234\n2\t5,678\n", "--decimal", {"decimal": ","}, [1.234, 5.678]),
        (
            "a,b\n1,01/02/2024\n",
            "two ways.*--date-order",
            {"date_order": "mdy"},
            [datetime.datetime(2024, 1, 2)],
        ),
        ("a,b\n1,2\n3,inf\n", "line 3.*infinite", {"missing": ["inf"]}, [2, None]),
        ("7,b,8\n1,2,3\n4,5,6\n", "--header or --no-header", {"header": True}, [2, 5]),
        (
            "a,b\n1,ŝ\n".encode("iso8859-3") + b"2,\x81\n",
            "--encoding",
            {"encoding": "iso8859-3"},
            ["ŝ", "\x81"],
        ),
    ],
)
def test_an_unclear_file_names_the_option_that_settles_it(read, content, message, cure, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **cure)["b"] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("a,b\n1,é\n2,é\n3,".encode() + b"\xe9\n", "UTF-8 except for 1 stray byte"),
        ("a,a\n1,2\n", "more than one column is named 'a'"),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", "line 3: 2 field"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: 3 field"),
        ('a,b\n1,x\n2,y\n3,"z\n4,u\n5,v\n', "line 4: a quote is not closed"),
        ("a;b\n1;2,5\n2;3.5\n3;4,5\n", "line 3.*'3.5'"),
        ("a,b\n1,2024-01-31\n2,2024-02-30\n3,2024-03-01\n", "line 3.*should hold dates"),
        (gzip.compress(CLEAN.encode())[:-12], "truncated"),
        (b"\x7fELF\x02\x01\x01\x00\x00\x00", "not text"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (b"PK\x03\x04junk", "cannot be read as an xlsx"),
    ],
)
def test_a_broken_file_is_refused_with_the_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_stray_word_far_down_is_still_found(read, monkeypatch):
    monkeypatch.setattr("anova_gpu.tables.cells._BATCH_CELLS", 500)
    with pytest.raises(ValueError, match="line 3002: column 'b'"):
        read("a,b\n" + "1,2.5\n" * 3000 + "1,none given\n" + "1,2\n" * 300)


def test_binary_formats(read, tmp_path):
    pq.write_table(pa.table(VALUES), tmp_path / "table")
    assert read(None) == VALUES

    book = openpyxl.Workbook()
    for row in (["Prices"], [], list(VALUES), *zip(*VALUES.values(), strict=True)):
        book.active.append(row)
    book.create_sheet("other").append([1.234, 2])
    book.save(tmp_path / "table")
    assert read(None) == VALUES
    book.move_sheet("other", -1)
    book.save(tmp_path / "table")
    assert read(None, named=["Price"]) == VALUES
    assert read(None, sheet="other") == {"x0": [1.234], "x1": [2]}

    with (tmp_path / "table").open("wb") as file:
        np.save(file, np.arange(4.0).reshape(2, 2).astype(">f4"))
    assert read(None) == {"x0": [0, 2], "x1": [1, 3]}


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=20),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]),
    st.sampled_from(";\t|"),
)
def test_any_numbers_in_any_locale(read, numbers, marks, delimiter):
    spelled = (
        f"{n:,.2f}".translate(str.maketrans({",": marks[0], ".": marks[1]})) for n in numbers
    )
    table = read(f"n{delimiter}m\n" + "".join(f"{text}{delimiter}1\n" for text in spelled))
    assert table["n"] == [float(f"{n:.2f}") for n in numbers]
