"""Classes, counts and indices from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag
from anova_gpu.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main([*command.split(), "--quiet"]) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def frame(rng):
    return pd.DataFrame(rng.random((400, 3)), columns=["a", "b", "c"])


@pytest.mark.parametrize(
    ("name", "labels"), [("rows.csv", ["=no", "<b>"]), ("rows.parquet", list("uvw"))]
)
def test_a_target_of_text_is_classified(run, frame, rng, name, labels):
    y = np.array(labels, object)[
        ((frame.a + 0.2 * rng.random(400)) / 1.2 * len(labels)).astype(int)
    ]
    y[::50] = None
    rows = frame.assign(y=pd.Categorical(y))
    (rows.to_csv if name == "rows.csv" else rows.to_parquet)(name, index=False)
    fitted = run(f"fit {name} --target y --max-order 1 --out model --report page.html")
    assert "8 row(s) are dropped" in fitted.err
    assert "log loss" in fitted.out
    page = Path("page.html").read_text()
    assert 'alt="calibration curve"' in page and 'alt="confusion matrix"' in page
    assert ('alt="ROC curve"' in page) == (len(labels) == 2)
    assert "add up to the log" in page and "<b>" not in page
    run(f"predict model {name} --out out.csv")
    out, model = pd.read_csv("out.csv"), ag.load("model")
    assert list(out) == ["prediction", *(f"probability_{label}" for label in sorted(labels))]
    assert out.iloc[:, 1:].to_numpy() == pytest.approx(model.predict_proba(frame))
    assert list(out.prediction) == [label.replace("=", "'=") for label in model.predict(frame)]
    assert "writes probabilities" in run(f"predict model {name} --std --out out.csv", 1).err


def test_zeros_and_ones_stay_numbers_unless_asked(run, frame):
    frame.assign(y=(frame.a > 0.5) * 1).to_csv("rows.csv", index=False)
    assert "add --family classes" in run("fit rows.csv --target y --max-order 1 --out model").err
    assert isinstance(ag.load("model"), ag.ANOVARegressor)
    run("fit rows.csv --target y --max-order 1 --family classes --out model")
    assert ag.load("model").classes_.tolist() == [0, 1]


def test_codes_and_extrapolation_reach_the_model(run, frame):
    frame.assign(
        y=frame.a + 5 * (frame.index % 5 == 0), b=np.where(frame.index % 5, frame.b, -1)
    ).to_csv("rows.csv", index=False)
    options = "--special-values b=-1,-2 c= --extrapolate linear"
    run(f"fit rows.csv --target y --out model {options}")
    model = ag.load("model")
    assert model.special_values == {"b": [-1, -2], "c": []}
    assert model.predict(frame[:1].assign(a=3, b=-1)) == pytest.approx(8, abs=0.05)


def test_counts_with_an_exposure_and_a_monotone_column(run, frame, rng):
    frame.assign(y=rng.poisson(frame.c * np.exp(3 * frame.a))).to_csv("rows.csv", index=False)
    options = "--family poisson --exposure c --monotone a=1"
    run(f"fit rows.csv --target y {options} --out model --report page.html")
    assert 'alt="lift chart"' in Path("page.html").read_text()
    run("predict model rows.csv --std --interval 0.8 --out out.csv")
    model = ag.load("model")
    assert (model.monotone, list(model.feature_names_in_)) == ({"a": 1}, ["a", "b"])
    expected = [*model.predict(frame, True), *model.predict_interval(frame, 0.8)]
    assert pytest.approx(np.array(expected)) == pd.read_csv("out.csv").to_numpy().T


def test_analyze(run, frame):
    frame.assign(u=frame.a + frame.b + frame.c, v=frame.c).to_csv("rows.csv", index=False)
    u, v = json.loads(run("analyze rows.csv --target u v --group ab=a,b --json").out)["outputs"]
    assert [own["name"] for own in u["inputs"]] == ["ab", "c"]
    assert u["inputs"][0]["total_interval"] == pytest.approx([2 / 3] * 2, abs=0.07)
    assert v["inputs"][0]["shapley"] == pytest.approx(1, abs=0.01)


def test_the_family_is_chosen_and_the_terms_are_limited(run, frame, rng):
    rows = frame.assign(y=np.exp(3 * frame.a + 2 * frame.b) * rng.gamma(400, 1 / 400, len(frame)))
    rows.to_csv("rows.csv", index=False)
    fitted = run("fit rows.csv --target y --family auto --max-terms 2 --out model")
    assert "logarithm of the prediction" in fitted.out
    assert list(ag.load("model").term_importances_) == [("a",), ("b",)]
