"""From a claims file to a scorecard, and back to predictions."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from policies import fitted, policies

import anova_gpu as ag
from anova_gpu.cli import main


def run(*words):
    return main([*map(str, words), "--quiet"])


def test_fit_export_and_predict_with_an_offset(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.chdir(tmp_path)
    X, score = policies(1500)
    X = X[["age", "value", "garage"]].assign(
        years=rng.uniform(1, 2, 1500), bonus=rng.normal(size=1500)
    )
    X["claims"] = rng.poisson(np.exp(score + X["bonus"]) * X["years"]).astype(float)
    X.assign(claims=X.claims.where(X.index > 0), bonus=X.bonus.where(X.index > 0)).to_csv(
        "fit.csv", index=False
    )
    X.to_csv("claims.csv", sep=";", decimal=",", index=False)
    roles = "--target", "claims", "--exposure", "years", "--offset", "bonus", "--family", "poisson"
    assert run("fit", "fit.csv", *roles, "--max-order", 1, "--out", "m.anova") == 0
    assert (
        run("export", "m.anova", "claims.csv", "--edges", "age=25,40,65", "--out", "card.xlsx") == 0
    )
    assert run("export", "card.xlsx", "--table", "X", "--keep", "age", "--out", "card.sql") == 0
    model, card = ag.load("m.anova"), ag.load("card.xlsx")
    assert card.tables["age",].edges == {"age": (25, 40, 65)}
    assert card.tables["age",].weights.sum() == pytest.approx(X["years"].sum())
    with duckdb.connect() as database:
        database.register("X", X)
        found = database.sql((tmp_path / "card.sql").read_text()).df()
    np.testing.assert_allclose(found["prediction"], card.predict(X))

    for name, own in (("card.xlsx", card), ("m.anova", model)):
        assert run("predict", name, "claims.csv", "--reasons", 2, "--out", "out.csv") == 0
        out, reasons = pd.read_csv("out.csv"), own.reasons(X, top=2)
        np.testing.assert_allclose(out["prediction"], own.predict(X))
        np.testing.assert_array_equal(out[["reason_1", "reason_2"]], reasons.columns)
        np.testing.assert_allclose(out["reason_2_value"], reasons.values[:, 1].astype(float))
        np.testing.assert_allclose(out["reason_2_amount"], reasons.amounts[:, 1])

    X.rename(columns={"bonus": "other"}).to_csv("renamed.csv", index=False)
    capsys.readouterr()
    assert run("predict", "m.anova", "renamed.csv", "--out", "out.csv") == 1
    assert "no column 'bonus'; name one in --offset" in capsys.readouterr().err
    assert (
        run(
            "predict",
            "m.anova",
            "renamed.csv",
            "--offset",
            "other",
            "--interval",
            0.8,
            "--out",
            "out.csv",
        )
        == 0
    )
    np.testing.assert_allclose(
        pd.read_csv("out.csv")[["low", "high"]].T, model.predict_interval(X, 0.8)
    )


def test_points_and_mistakes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fitted("binary").save("m.anova")
    policies(500)[0].to_parquet("rows.parquet")
    assert (
        run("export", "m.anova", "rows.parquet", "--points-for", "pays", "--out", "card.json") == 0
    )
    assert "odds of 50 to 1 for 'pays'" in capsys.readouterr().out
    for words, message in [
        (["export", "m.anova", "--out", "a.xlsx"], "give FILE"),
        (["export", "m.anova", "rows.parquet", "--out", "a.csv"], "must end in .xlsx"),
        (["export", "card.json", "--out", "a.sql"], "give --table"),
        (["export", "card.json", "--max-cells", 9, "--out", "a.onnx"], "--max-cells is for making"),
        (["export", "card.json", "--out", "card.json"], "would be overwritten"),
        (["predict", "card.json", "rows.parquet", "--std", "--out", "a.csv"], "no --std"),
    ]:
        assert run(*words) == 1
        assert message in capsys.readouterr().err
