"""Files as people save them must give the same values as the clean one, or a clear refusal."""

import bz2
import contextlib
import csv
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from anova_gpu.tables import delimited
from anova_gpu.tables.cells import HasteError
from anova_gpu.tables.delimited import DelimitedText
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


@pytest.fixture(params=["by line", "by Arrow", "in one pass"])
def read(request, tmp_path, monkeypatch):
    if request.param == "by line":
        monkeypatch.setattr(DelimitedText, "_by_arrow", lambda *_: None)
    else:  # in small blocks
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 701)
        monkeypatch.setattr(delimited, "_FOOT_BYTES", 300)

    def read(content, kinds=(), **options):
        path = tmp_path / "table"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        read.notes = []
        wanted = lambda columns, _: (dict.fromkeys(columns) | dict(kinds), ())  # noqa: E731
        for is_hasty in (request.param == "in one pass", False):
            with contextlib.suppress(HasteError):
                file = open_table(path, ReadOptions(read.notes.append, **options), wanted, is_hasty)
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
            "%d%b%Y",
            "%d%b%Y:%H:%M:%S",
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
        (b"\xd0\xcf\x11\xe0", "cannot be read as a workbook"),
        (b"PK\x03\x04junk", "truncated or damaged"),
    ],
)
def test_a_broken_file_is_refused_with_the_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_stray_word_far_down_is_still_found(read):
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


@settings(max_examples=15)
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


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


HALVES = CLEAN.encode()[:50], CLEAN.encode()[50:]
PACKED = {
    **{f"bzip2 -{level}": bz2.compress(CLEAN.encode(), level) for level in (1, 5, 9)},
    "gzip in two members": b"".join(map(gzip.compress, HALVES)),
    "padded xz streams": b"\0\0\0\0".join(map(lzma.compress, HALVES)),
    "zstd in two frames": b"".join(pa.compress(half, "zstd", True) for half in HALVES),
    "zstd after a frame to skip": b"P*M\x18\4\0\0\0skip"
    + pa.compress(CLEAN.encode(), "zstd", True),
    "zip from a Mac": zipped(**{"t.csv": CLEAN, "__MACOSX/._t.csv": "junk"}),
}


@pytest.mark.parametrize("form", PACKED)
def test_any_packing_is_undone(read, form):
    assert read(PACKED[form]) == VALUES


def test_a_zip_of_several_files_names_them(read):
    with pytest.raises(ValueError, match="ZIP archive of 'a', 'b'; unpack"):
        read(zipped(a=CLEAN, b=CLEAN))


ROWS = [(f"s{i % 4}", 3 * i % 17 + 0.5, 100 + i * i % 23) for i in range(40)]
BODY = "".join(f"{site},{a},{y}\n" for site, a, y in ROWS)
SITES, A, Y = map(list, zip(*ROWS, strict=True))
TABLE, SUMS, MEANS = (
    f"site,a,y\n{BODY}",
    f"{sum(A)},{sum(Y)}\n",
    f"{np.mean(A):.2f},{np.mean(Y):.2f}\n",
)
FRAMED = {
    "comments": "".join(f"# key {i}: a, b, c\n" for i in range(300)) + TABLE,
    "prose": "Measured at the station, by hand.\n" * 150 + "\n" + TABLE,
    "title with an open quote": 'The 5" pipes, a draft\n' + TABLE,
    "titles with commas": "Sales, by site, final\n" * 2 + TABLE.replace(",", ";").replace(".", ","),
    "units": f"site,a,y\n,m/s,kg\n{BODY}",
    "units in brackets": f"site,a,y\n[-],[mm],[mm]\n{BODY}",
    "one unit": f"site,a,y\n-,-,s\n{BODY}",
    "total": f"{TABLE}Total:,{SUMS}",
    "unnamed total": f"{TABLE},{SUMS}",
    "total in other words": f"{TABLE}Yhteensä,{SUMS}",
    "average": f"{TABLE}Average,{MEANS}",
    "unnamed average": f"{TABLE},{MEANS}",
    "several summaries": f"{TABLE},,\nSum,{SUMS}Mean,{MEANS}Median,8,110\nCounted by us,,\n",
    "source": f"{TABLE}Source: our own,,\n",
    "last comment": f"{TABLE}# end of data\n(40 rows)\n",
}


@pytest.mark.parametrize("form", FRAMED)
def test_what_stands_around_a_table_is_left_out_with_a_note(read, form):
    assert read(FRAMED[form]) == {"site": SITES, "a": A, "y": Y}
    assert read.notes


@pytest.mark.parametrize("last", ["Average,3.5,104", ",3.5,104", "Total Energies,3.5,104", "s1,,"])
def test_an_unusual_last_row_of_data_stays(read, last):
    assert len(read(f"{TABLE}{last}\n")["y"]) == 41


def test_subtotals_within_the_table_are_pointed_out(read):
    read(f"{TABLE}Total,{SUMS}{BODY}")
    assert "begin with a word such as 'Total'" in read.notes[0]


@pytest.mark.parametrize(
    ("text", "value"),
    {
        " $(1,200.00)": -1200,
        "($1,200.00)": -1200,
        "-$5": -5,
        "$-5": -5,
        "$ -   ": 0,
        "- €": 0,
        "(12.5%)": -0.125,
        "(12.5)%": -0.125,
        "12.5 %-": -0.125,
        "−3.5 €": -3.5,
        "+.5%": 0.005,
        "1e1%": 0.1,
        "US$ 7": 7,
        "7 EUR": 7,
        "(-4)": -4,
        "01:30": 5400,
        "1:30:15.5 PM": 48615.5,
        "-1 days +23:00:00": -3600,
    }.items(),
)
def test_marks_in_any_combination(read, text, value):
    assert read(f'a,b\n"{text}",1\n"{text}",2\n')["a"] == [value] * 2


@pytest.mark.parametrize("text", ["65+", "--5", "(5", "5%%", "1-2", "A1", "2024-13"])
def test_marks_that_spell_no_number(read, text):
    assert read(f'a,b\n"{text}",1\n"{text}",2\n')["a"] == [text] * 2


@pytest.mark.parametrize(
    "text", ["2024-04", "04/2024", "Apr 2024", "Apr-24", "2024m4", "2024Q2", "Q2 2024", "2024-W14"]
)
def test_a_period_is_its_first_day(read, text):
    assert read(f"a,b\n{text},1\n")["a"] == [datetime.datetime(2024, 4, 1)]


def test_a_time_zone_is_kept(read):
    instant = datetime.datetime(2024, 1, 31, 9, tzinfo=datetime.UTC)
    assert read("a,b\n31.01.2024 10:00 +0100,1\n")["a"] == [instant]


@settings(max_examples=12)
@given(
    st.lists(st.text('ab ,"\n', max_size=12).map(lambda s: f"x{s}x"), min_size=30, max_size=200),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_any_quoted_text_survives_the_cuts_between_blocks(read, texts, quoting):
    file = io.StringIO()
    csv.writer(file, quoting=quoting).writerows([("n", "text"), *enumerate(texts)])
    assert read(file.getvalue(), delimiter=",") == {"n": list(range(len(texts))), "text": texts}


@pytest.mark.parametrize("before", ["1,x\n" * 900, "1,x\n\n" * 450, '1,"x\ny"\n' * 450])
def test_messages_count_lines_as_an_editor_does(read, before):
    with pytest.raises(ValueError, match="line 902: column 'a'"):
        read(f"a,b\n{before}oops,x\n" + "1,x\n" * 300)
    with pytest.raises(ValueError, match="line 902: a quote is not closed"):
        read(f'a,b\n{before}1,"x\n2,y\n3,"z\n' + "1,x\n" * 300)


def test_a_late_decimal_comma_decides_for_the_rows_before_it(read):
    assert read("a\tb\n" + "1.234\t1\n" * 900 + "2,5\t1\n")["a"] == [1234] * 900 + [2.5]


def test_merged_cells_hold_for_all_their_rows_in_both_kinds_of_workbook(read, tmp_path):
    expected = {"site": sorted(SITES), "a": A, "y": Y}
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("rows", cell_overwrite_ok=True)
    rows = [
        ("Title",),
        tuple(expected),
        *zip(*expected.values(), strict=True),
        ("", sum(A), sum(Y)),
    ]
    for number, row in enumerate(rows):
        new.active.append([None, *row])
        for place, cell in enumerate(row):
            sheet.write(number, 1 + place, cell)
    for first, last, right in [(0, 0, 3), *((top, top + 9, 1) for top in range(2, 42, 10))]:
        new.active.merge_cells(None, first + 1, 2, last + 1, right + 1)
        sheet.merge(first, last, 1, right)
    for book in (new, old):
        book.save(str(tmp_path / "table"))
        assert read(None) == expected


def test_a_sheet_that_would_not_fit_in_memory_is_refused(read, tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "table")
    with pytest.raises(ValueError, match="span more than"):
        read(None)


def test_text_in_a_workbook_follows_its_decimal_mark_and_true_numbers_do_not(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b", "c"], ["1,5", "51.695", 1.234], ["2,25", "8.986", 5.678]):
        book.active.append(row)
    book.save(tmp_path / "table")
    assert read(None, decimal=None, kinds={"c": "text"})["b"] == [51695, 8986]
    assert read(None, kinds={"b": "text"})["c"] == [1.234, 5.678]
