"""What surveys, simulators and banks export gives the same values as the plain table."""

import pyarrow as pa
import pytest

from anova_gpu.tables.opening import open_table
from anova_gpu.tables.options import ReadOptions, find_column

ROWS = [(i + 0.5, 100 + 7 * i, ["red", "blue"][i % 2]) for i in range(40)]
VALUES = [list(column) for column in zip(*ROWS, strict=True)]


def lines(layout, rows=ROWS):
    return "".join(layout.format(*row) + "\n" for row in rows)


CSV, ALIGNED = "{},{},{}", "{:12}{:12}{:>12}"
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{i}""}}"' for i in range(3))
EXPORTS = {
    "Qualtrics": f"a,b,c\nHow satisfied are you with it all?,b,Colour\n{IMPORT_IDS}\n" + lines(CSV),
    "long questions": "a,b,c\nHow long have you lived at this address?,How old?,Why\n" + lines(CSV),
    "answer kinds": "a,b,c\nResponse,Response,Open-Ended Response\n" + lines(CSV),
    "three header lines": "a,b,c\nLength,Mass,Colour\nm,kg,\n" + lines(CSV),
    "dashes": "a,b,c\n-,-,-\n" + lines(CSV),
    "dashes in brackets": "a,b,c\n[-],[-],[-]\n" + lines(CSV),
    "units and dashes": "a,b,c\n-,kg,-\n" + lines(CSV),
    "a rule": "a      b      c\n-----  -----  -----\n" + lines(ALIGNED),
    "one long rule": "a | b | c\n---+---+---\n" + lines("{} | {} | {}"),
    "%": "%          a           b           c\n" + lines(ALIGNED),
    "% joined": "%a b c\n" + lines("{} {} {}"),
    "#": "# a b c\n" + lines("{} {} {}"),
    "% comments": "% Model: beam.mph\n% Version: COMSOL 6\n% a  b  c\n" + lines(ALIGNED),
    "% comments, commas": "% Model,beam.mph\n% Nodes,40\n% a,b,c\n" + lines(CSV),
    "# comments, commas": "# made by a solver\n# a,b,c\n" + lines(CSV),
    "units in a comment": "# a b c\n# [m] [kg] [-]\n" + lines("{} {} {}"),
    "a comment below the header": "a,b,c\n% first run\n" + lines(CSV),
    "comments among rows": "% a b c\n"
    + lines(ALIGNED, ROWS[:9])
    + "% restart\n% run goes on\n# 1 2 x\n"
    + lines(ALIGNED, ROWS[9:])
    + "% end of run\n",
    "tabs after cells": "Statement\n\na,b,c\n" + lines("{}\t,{}\t,{},"),
    "tabs before cells": "a,b,c\n" + lines("\t{},\t{},{}"),
    "tabs in quotes": '"a";"b";"c"\n' + lines('"{}\t";"\t{}";"{}\t"'),
    "formulas": '="a",="b",="c"\n' + lines('="{}",="{}",="{}"'),
    "formulas in quotes": "a;b;c\n" + lines('{};"=""{}""";"=""{}"""'),
}


def read(tmp_path, text):
    (tmp_path / "table").write_text(text)
    wanted = lambda columns, _: (dict.fromkeys(columns), ())  # noqa: E731
    file = open_table(tmp_path / "table", ReadOptions(print), wanted)
    return pa.concat_tables(table for table, *_ in file.batches()).to_pydict()


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_has_the_plain_values(tmp_path, name):
    assert read(tmp_path, EXPORTS[name]) == dict(zip("abc", VALUES, strict=True))


def test_a_question_over_several_columns_is_named_with_its_parts(tmp_path):
    text = "id,age,Rate us,,town\n,Response,speed,price,Open-Ended Response\n"
    table = read(tmp_path, text + lines("{1},{0},3,4,{2}"))
    assert list(table) == ["id", "age", "Rate us speed", "Rate us price", "town"]
    assert table["age"] == VALUES[0]


def test_a_formula_may_hold_the_delimiter(tmp_path):
    table = read(tmp_path, "a,b\n" + lines('{0},="Bonn, {2}"'))
    assert table["b"] == [f"Bonn, {colour}" for colour in VALUES[2]]


def test_a_name_or_a_label_may_begin_like_a_comment(tmp_path):
    assert list(read(tmp_path, "% change,b,c\n" + lines(CSV))) == ["% change", "b", "c"]
    assert read(tmp_path, "c,a\n" + lines("# {2},{0}"))["a"] == VALUES[0]


def test_a_marked_name_is_found_with_or_without_its_mark():
    assert find_column("%eval_id", ["eval_id", "x"]) == "eval_id"
    assert find_column("x", ["% x", "y"]) == "% x"
