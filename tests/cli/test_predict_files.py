"""`predict` reads as `fit` did, copies exactly, and harms no file."""

import csv
import errno
import json
import os
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import anova_gpu as ag
from anova_gpu.cli import main
from anova_gpu.tables import delimited

ROWS = pd.DataFrame({"a": np.arange(60.0), "y": 2.0 * np.arange(60)})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("rows.csv", index=False)
    ag.ANOVARegressor().fit(ROWS, "y").save("model")

    def run(command, status=0):
        assert main([*command.split(), "--quiet"]) == status
        return capsys.readouterr().err

    return run


def predictions(run, text, encoding="utf-8"):
    Path("new.txt").write_text(text, encoding)
    run("predict model new.txt --out out.csv")
    return list(pd.read_csv("out.csv").prediction)


def test_the_conventions_of_training_settle_what_a_file_leaves_open(run):
    days = pd.date_range("2024-01-01", periods=60)
    lines = (
        f"{1 + i % 7}.020:{day:%m/%d/%Y}:{'žš'[i % 2]}:{10 * (i % 7) + i + 100 * (i % 2)},5\n"
        for i, day in enumerate(days)
    )
    Path("de.txt").write_text("area:day:kind:y\n" + "".join(lines), "iso8859-2")
    run("fit de.txt --target y --out model --holdout 0 --delimiter : --encoding iso8859-2 --na x")
    text = "area:day:kind\n3.020:02/03/2024:š\nx:02/03/2024:š\n"
    assert predictions(run, text, "iso8859-2")[0] == pytest.approx(153.5, abs=1)
    assert predictions(run, "area,day,kind\n3020.0,2024-02-03,š\n") == pytest.approx([153.5], abs=1)


def test_labels_that_spell_one_number_stay_apart(run):
    codes = ["1.1", "1.10", "01.1", "1234567890123456701", "1234567890123456702"]
    Path("codes.csv").write_text("c,y\n" + "".join(f"{c},{i}\n" for i, c in enumerate(codes)) * 20)
    run("fit codes.csv --target y --categorical c --out model")
    assert predictions(run, "c\n" + "\n".join(codes)) == pytest.approx(range(5), abs=0.01)


def test_a_file_in_another_time_zone(run):
    hours = pd.date_range("2023-03-01", periods=400, freq="h", tz="America/New_York")
    rows = pd.DataFrame({"t": hours, "y": np.sin(2 * np.pi * hours.hour / 24)})
    rows.to_parquet("rows.parquet")
    run("fit rows.parquet --target y --out model")
    for zone in ("UTC", "Europe/Oslo", hours.tz):
        text = rows.assign(t=hours.tz_convert(zone)).to_csv(index=False)
        assert predictions(run, text) == pytest.approx(list(rows.y), abs=0.01)


@pytest.mark.parametrize("block_bytes", [200, 2**23])
def test_keep_copies_cells_exactly(run, monkeypatch, block_bytes):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(delimited, "_FOOT_BYTES", 100)
    numbers = ["007", "1234567890123456789", "1.50", "NA", "?", " 3 ", "-1,000", "1e3"] * 30
    texts = ["NA", " x ", 'say "a", or\nb', "", "?", "-", "é\xa0", "#N/A"] * 30
    with Path("new.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("a", "id"), *zip(numbers, texts, strict=True)])
    for name in ("out.csv", "out.parquet"):
        run(f"predict model new.csv --keep a id --out {name}")
    for result in (
        pd.read_csv("out.csv", dtype=str, na_filter=False),
        pd.read_parquet("out.parquet"),
    ):
        assert (list(result.a), list(result.id)) == (numbers, texts)


@pytest.mark.parametrize(
    "parts",
    [
        (["u", "v"] * 15, np.nan),
        (None, ["u", "v"] * 15),
        (pd.Categorical(["u", "v"] * 15), "u"),
        (2**60 + 1, 1.5),
        (True, 2),
        (pd.Timestamp("2024-01-01").date(), pd.Timestamp("2024-01-02 10:00")),
    ],
)
def test_parts_may_differ_in_storage_type(run, parts):
    Path("parts").mkdir()
    for index, values in enumerate(parts):
        ROWS[index::2].assign(c=values).to_parquet(f"parts/{index}.parquet")
    run("fit parts --target y --out model")
    run("predict model parts --keep c --out out.parquet")
    assert list(pd.read_parquet("out.parquet").c.isna()[::30]) == [
        np.all(pd.isna(p)) for p in parts
    ]


@pytest.mark.parametrize(
    "ending", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "tsv", "out", "csv.zst"]
)
def test_an_output_is_what_its_ending_says(run, ending):
    run(f"predict model rows.csv --keep y --out p.{ending}")
    source = pa.input_stream(f"p.{ending}") if ending.endswith("zst") else f"p.{ending}"
    result = pd.read_csv(source, sep="\t" if ending == "tsv" else ",")
    assert list(result.prediction) == pytest.approx(list(result.y), abs=0.1)


def test_no_output_harms_a_file(run):
    Path("parts").mkdir()
    ROWS.to_parquet("parts/0.dat")
    os.mkfifo("pipe")
    for command, message in {
        "predict model parts --out parts/0.dat": "would be overwritten",
        "predict model parts --out parts/new.parquet": "a part of the input",
        "predict model rows.csv --out pipe": "pipe or device",
        "predict model rows.csv --out p.feather": "cannot write .feather",
        "predict model rows.csv --out p.parquet.gz": "cannot write .parquet.gz",
        "fit rows.csv --target y --out other.csv": "--out writes no .csv",
        "fit rows.csv --target y --out m --report r.pdf": "--report writes no .pdf",
    }.items():
        assert message in run(command, status=1)
    Path("private.csv").touch(0o640)
    run("predict model rows.csv --out private.csv")
    assert stat.S_IMODE(Path("private.csv").stat().st_mode) == 0o640


def test_a_failed_write_names_the_file(run, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", fail)
    assert "cannot write p.csv: No space left" in run("predict model rows.csv --out p.csv", 1)
    assert sorted(path.name for path in Path().iterdir()) == ["model", "rows.csv"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda header: header["variables"][0].update(knots=[1]),
        lambda header: header["variables"][0]["knots"].reverse(),
        lambda header: header["variables"][0].update(part="other"),
        lambda header: header["variables"][0].update(fill="0"),
        lambda header: header["features"][0].update(kind="other"),
        lambda header: header["features"][0].update(name=None),
        lambda header: header["predictors"][0].update(noise=None),
        lambda header: header["predictors"][0].update(bounds=[1, 0]),
        lambda header: header.update(groups=[[0, 7]]),
        lambda header: header.update(power=0.5),
        lambda header: header.update(origin={"target": "y", "columns": ["b"], "has_header": True}),
    ],
)
def test_a_damaged_model_is_not_blamed_on_the_data(run, damage):
    with np.load("model") as archive:
        members = dict(archive)
    damage(header := json.loads(members["header"].tobytes()))
    np.savez("edited.npz", **members | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    assert "edited.npz is damaged" in run("predict edited.npz rows.csv --out p.csv", status=1)
