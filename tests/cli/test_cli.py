import base64
import csv
import json
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from mixed_table import mixed_table

import anova_gpu as ag
from anova_gpu.cli import main
from anova_gpu.partitions import sources
from anova_gpu.tables import delimited, holdout

TABLE, Y, TRUTH = mixed_table(400)
FRAME = TABLE.assign(y=Y)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("rows.csv", index=False)

    def run(command, *more, status=0):
        assert main([*command.split(), *more]) == status
        return capsys.readouterr()

    return run


def test_fit_rank_and_predict_agree_with_the_library(run):
    fitted = run("fit rows.csv --target y --out model --periodic hour=24 --holdout 0")
    assert "400 training rows" in fitted.out
    assert "read as categories: 'colour'" in fitted.err
    model = ag.ANOVARegressor(periodic={"hour": 24}).fit(TABLE, Y)
    ranking = json.loads(run("rank model --json").out)
    assert set(ranking) == {"features", "terms"}
    shares = {entry["name"]: entry["importance"] for entry in ranking["features"]}
    assert shares == pytest.approx(
        dict(zip(TABLE, model.feature_importances_, strict=True)), abs=1e-6
    )
    assert "size & flag" in run("rank model").out

    TABLE[TABLE.columns[::-1]].rename(columns=str.upper).assign(id=range(400)).to_csv(
        "new.csv", sep=";", decimal=","
    )
    for name, reader in (
        ("out.csv", pd.read_csv),
        ("out.csv.gz", pd.read_csv),
        ("out.parquet", pd.read_parquet),
    ):
        run("predict model new.csv --std --keep id --out", name)
        result = reader(name)
        assert list(result.id.astype(int)) == list(range(400))
        assert (
            pytest.approx(np.array(model.predict(TABLE, True)), abs=1e-5)
            == result[["prediction", "std"]].to_numpy().T
        )


def test_the_held_out_error_is_that_of_unseen_rows(run):
    out = run("fit rows.csv --target y --out model").out
    held = np.random.default_rng(0).choice(400, 400, False)[:80]
    model = ag.ANOVARegressor().fit(TABLE.drop(held), np.delete(Y, held))
    rmse = np.sqrt(np.mean((model.predict(TABLE.iloc[held]) - Y[held]) ** 2))
    assert float(re.search(r"on 80 rows: RMSE ([\d.]+)", out)[1]) == pytest.approx(rmse, rel=1e-3)


def test_other_files_with_the_same_rows_give_the_same_model(run, monkeypatch, tmp_path):
    def model_of(name, *options):
        messages = run(f"fit {name} --target y --out model", *options).err
        return ag.load("model").predict(TABLE), messages

    clean, _ = model_of("rows.csv")
    gappy = pd.concat(
        [FRAME[:3].assign(y=np.nan), FRAME[:200], FRAME[:4].assign(y=np.nan), FRAME[200:]]
    )
    gappy.assign(junk=1).to_parquet("rows.parquet")
    FRAME.to_excel("rows.xlsx", index=False)
    predictions, messages = model_of("rows.parquet", "--ignore", "JUNK")
    assert "7 row(s) are dropped because the target 'y' is missing" in messages
    assert predictions == pytest.approx(clean, abs=1e-6)
    # A workbook rounds the last digit, which gives the rows other random numbers.
    assert model_of("rows.xlsx")[0] == pytest.approx(clean, abs=0.02)

    monkeypatch.setattr(holdout, "MEMORY_BYTES", 2000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(sources, "BLOCK_VALUES", 1000)
    assert model_of("rows.csv", "--checkpoint", "state")[0] == pytest.approx(clean, abs=1e-6)
    assert not list(tmp_path.glob(".*"))


def test_files_without_names_are_matched_by_position(run):
    X, y = ag.datasets.friedman2(100, seed=0)
    np.save("rows.npy", np.c_[y, X])
    run("fit rows.npy --target 0 --ignore -1 --out model")
    expected = ag.load("model").predict(X[:, :3])
    for columns in (np.c_[y, X], X, X[:, :3]):
        np.savetxt("new.txt", columns)
        run("predict model new.txt --out out.csv")
        assert pd.read_csv("out.csv").prediction.to_numpy() == pytest.approx(expected)
    np.savetxt("new.txt", X[:, :2])
    assert "expects 3 or 4 or 5" in run("predict model new.txt --out out.csv", status=1).err


def test_labels_that_look_like_numbers_keep_their_level(run):
    pd.DataFrame({"code": ["01", "02", "A", "B", "C"] * 30, "y": [1, 2, 3, 4, 5] * 30}).to_csv(
        "codes.csv", index=False
    )
    run("fit codes.csv --target y --out model")
    pd.DataFrame({"code": ["02", "01", "03"]}).to_csv("new.csv", index=False)
    assert "1 row(s) have a label" in run("predict model new.csv --out out.csv").err
    assert list(pd.read_csv("out.csv").prediction[:2]) == pytest.approx([2, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv --target y --out model", "there is no file absent.csv"),
        (
            "fit rows.csv --target color --out model",
            "--target: there is no column 'color'; the table has 'colour'",
        ),
        ("fit rows.csv --target 6 --out model", "positions run from 0 to 5"),
        (
            "fit rows.csv --target colour --family gamma --out model",
            "line 2: column 'colour' should hold numbers",
        ),
        ("fit rows.csv --target y --out model --exposure hour", "needs --family poisson"),
        ("fit rows.csv --target y --out model --monotone hour", "COLUMN=1 or COLUMN=-1"),
        (
            "fit rows.csv --target y --out model --family classes",
            "is continuous, fit it as numbers",
        ),
        ("analyze rows.csv --target y --group hour", "NAME=COLUMN,COLUMN"),
        ("fit rows.csv --target y --out absent/model", "create the folder"),
        ("fit rows.csv --target y --out rows.csv", "would be overwritten"),
        ("fit rows.csv --target y --out model --ignore y", "no other option"),
        ("fit rows.csv --target y --out model --ignore 0,1,2,3,4", "no column besides the target"),
        ("fit rows.csv --target y --out model --periodic hour", "COLUMN=PERIOD"),
        ("fit rows.csv --target y --out model --holdout 1", "--holdout must be at most"),
        ("fit rows.csv --target y --out model --device gpu", "device must be"),
        (
            "fit rows.csv --target y --out model --scheduler absent.json",
            "start the scheduler first",
        ),
        ("rank rows.csv", "not an anova-gpu model"),
        ("predict absent rows.csv --out out.xlsx", "end --out in .csv"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(run, tmp_path, command, message):
    result = run(command, status=1)
    assert message in result.err.splitlines()[-1]
    assert result.out == ""
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_users_text_stays_text(run, tmp_path):
    script, formula = '"><script>$x^{$</script>', "=SUM(A1)"
    frame = FRAME.rename(columns={"size": script, "colour": formula, "y": "<b>y\x1b[2J"})
    frame.replace({formula: {"red": "@red", "blue": "青<i>"}}).assign(constant=1).to_csv(
        "odd.csv", index=False
    )
    result = run("fit odd.csv --target 5 --out model --report page.html")
    assert "\x1b" not in result.out + result.err

    page = Page((tmp_path / "page.html").read_text())
    assert not page.tags & {"script", "b", "i", "link"}
    assert script in page.text
    assert "'constant': constant" in page.text
    assert all(source.startswith("data:image/svg+xml;base64,") for source in page.sources)
    pictures = [
        ElementTree.fromstring(base64.b64decode(source.split(",")[1])) for source in page.sources
    ]
    labels = {text.strip() for picture in pictures for text in picture.itertext()}
    assert {script, "青<i>", "extra effect on the prediction"} <= labels

    run("predict model odd.csv --out out.csv --keep", formula)
    with (tmp_path / "out.csv").open(newline="") as file:
        assert {row[0] for row in csv.reader(file)} == {"'=SUM(A1)", "'@red", "青<i>", "green"}


@pytest.mark.parametrize("command", ["fit", "predict", "rank", "demo", "doctor"])
def test_every_command_has_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: anova-gpu {command}")


def test_the_demo_runs_as_a_program():
    result = subprocess.run(
        [sys.executable, "-m", "anova_gpu", "demo"], capture_output=True, text=True, check=True
    )
    assert float(re.search(r"test MSE ([\d.]+)", result.stdout)[1]) < 2
    assert "x0 & x1" in result.stdout
    assert "bmi" in result.stdout


def test_the_garbage_collector_runs_again_after_the_imports():
    code = "import gc, anova_gpu.cli as cli; cli.main(); print(gc.isenabled())"
    command = [sys.executable, "-c", code, "rank", "no-such-model"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "True\n"


def test_without_arrow_the_error_gives_the_install_command(run):
    code = "import sys; sys.modules['pyarrow'] = None; import anova_gpu.__main__"
    command = [sys.executable, "-c", code, *["fit", "rows.csv", "--target", "y", "--out", "model"]]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert 'pip install ".[tables]"' in result.stderr
