"""Class labels go from a file to its predictions unchanged, and none is lost."""

import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag
from anova_gpu.cli import main

A = np.arange(120) * 37 % 120 / 120


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert main([*line.split(), "--quiet"]) == 0
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    "labels", [["01", "02"], ["FALSE", "TRUE"], ["9.5", "10.5"], ["1.0", "2.0"], ["2", "10"]]
)
def test_labels_come_out_as_the_file_spells_them(run, labels):
    y = np.array(labels, object)[(A > 0.5) * 1]
    pd.DataFrame({"a": A, "y": np.where(np.arange(120) == 7, "NA", y)}).to_csv("t.csv", index=False)
    assert "1 row(s) are dropped" in run("fit t.csv --target y --family classes --out m")
    run("predict m t.csv --out p.csv")
    written = pd.read_csv("p.csv", dtype=str)
    assert list(written) == ["prediction", *(f"probability_{label}" for label in labels)]
    assert np.mean(written.prediction == y) > 0.95


def test_plain_whole_numbers_stay_numbers(run):
    pd.DataFrame({"a": A, "y": (A > 0.5) * 1}).to_csv("t.csv", index=False)
    run("fit t.csv --target y --family classes --out m")
    assert ag.load("m").classes_.tolist() == [0, 1]


def test_labels_that_differ_only_in_case_get_a_warning(run):
    table = pd.DataFrame({"a": A, "y": np.array(["no", "yes", "Yes"])[(3 * A).astype(int)]})
    table.to_csv("t.csv", index=False)
    assert "'Yes', 'yes' differ only in letter case" in run("fit t.csv --target y --out m")
    with pytest.warns(UserWarning, match="differ only in letter case"):
        ag.ANOVAClassifier().fit(table, "y")


def test_a_class_is_not_lost_to_the_held_out_rows(run):
    y = np.where(A > 0.5, "pass", "fail").astype(object)
    y[:4] = ["p", "q", "r", "s"]
    pd.DataFrame({"a": A, "y": y}).to_csv("t.csv", index=False)
    run("fit t.csv --target y --out m --holdout 0.7")
    assert set(ag.load("m").classes_) == set(y)


def test_a_row_may_lack_both_target_and_exposure(run, rng):
    table = pd.DataFrame({"a": A, "years": 0.5 + A, "y": rng.poisson(3, 120)}).astype(float)
    table.loc[5, ["years", "y"]] = np.nan
    table.to_csv("t.csv", index=False)
    assert "1 row(s) are dropped" in run(
        "fit t.csv --target y --family poisson --exposure years --out m"
    )
