"""`fit --json`, `evaluate` and `update`, beside scikit-learn's metrics and the library."""

import json

import numpy as np
import pandas as pd
import pytest
from mixed_table import mixed_table
from sklearn import metrics

import anova_gpu as ag
from anova_gpu.cli import main

(X, Y, _), (X_NEW, Y_NEW, _) = mixed_table(600), mixed_table(200, seed=1)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 600)
FIT = "fit old.csv --target y --max-order 1 --out model"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in command else out

    return run


def write(old, new, **others):
    X.assign(y=old, **others).to_csv("old.csv", index=False)
    X_NEW.assign(y=new, **{n: own[:200] for n, own in others.items()}).to_csv(
        "new.csv", index=False
    )


def test_weights_count_in_the_fit_the_metrics_and_the_update(run):
    write(Y, Y_NEW, w=WEIGHTS)
    run(f"{FIT} --weight w --holdout 0")
    model = ag.ANOVARegressor(max_order=1).fit(X, Y, WEIGHTS)
    predicted, weighted = model.predict(X_NEW), {"sample_weight": WEIGHTS[:200]}
    assert ag.load("model").predict(X_NEW) == pytest.approx(predicted, abs=1e-5)
    found = run("evaluate model new.csv --json")["metrics"]
    assert [found["rmse"], found["mae"], found["r2"]] == pytest.approx(
        [
            metric(Y_NEW, predicted, **weighted)
            for metric in (
                metrics.root_mean_squared_error,
                metrics.mean_absolute_error,
                metrics.r2_score,
            )
        ],
        rel=1e-4,
    )
    assert run("update model new.csv --out model --json")["metrics"] == found
    expected = model.partial_fit(X_NEW, Y_NEW, **weighted).predict(X)
    assert ag.load("model").predict(X) == pytest.approx(expected, abs=1e-4)
    assert run("evaluate model new.csv --json")["metrics"]["rmse"] < found["rmse"]


@pytest.mark.parametrize("labels", [("no", "yes"), (0, 1), (False, True)])
def test_classes_are_measured_and_updated(run, labels):
    old, new = (np.take(labels, 1 * (own > 2)) for own in (Y, Y_NEW))
    write(old, new)
    fitted = run(f"{FIT} --family classes --json")
    assert (fitted["rows"], fitted["held_out_rows"]) == (480, 120)
    assert fitted["metrics"]["accuracy"] > fitted["metrics"]["majority_accuracy"]
    chances = ag.load("model").predict_proba(X_NEW)[:, 1]
    found = run("evaluate model new.csv --json")["metrics"]
    assert found["log_loss"] == pytest.approx(metrics.log_loss(new, chances))
    assert found["roc_auc"] == pytest.approx(metrics.roc_auc_score(new, chances))
    assert "before they were learned" in run("update model new.csv --out newer")
    assert run("evaluate newer new.csv --json")["metrics"]["log_loss"] < found["log_loss"]
    X_NEW.assign(y=7).to_csv("odd.csv", index=False)
    assert "knows only" in run("update model odd.csv --out newer", status=1)


def test_totals_are_measured_with_their_exposure(run, rng):
    old, new = (rng.poisson(np.exp(own / 4) * WEIGHTS[: len(own)]) for own in (Y, Y_NEW))
    write(old, new, years=WEIGHTS, shop=np.arange(600) % 50)
    run(f"{FIT} --family poisson --exposure years --group-on shop")
    rates, years = ag.load("model").predict(X_NEW), WEIGHTS[:200]
    expected = metrics.mean_poisson_deviance(new / years, rates, sample_weight=years)
    found = run("update model new.csv --out model --json")["metrics"]
    assert found["mean_deviance"] == pytest.approx(expected)
    assert run("evaluate model new.csv --json")["metrics"]["mean_deviance"] < expected


@pytest.mark.parametrize("name", ["none.csv", "none.parquet"])
def test_a_quiet_day_breaks_no_job(run, name):
    write(Y, Y_NEW)
    run(FIT)
    none = X.assign(y=Y)[:0]
    none.to_csv(name, index=False) if name.endswith("csv") else none.to_parquet(name)
    for rows in (name, "new.csv"):
        run(f"predict model {rows} --std --reasons 1 --keep colour --out {rows}.parquet")
    empty, usual = (pd.read_parquet(f"{rows}.parquet") for rows in (name, "new.csv"))
    pd.testing.assert_frame_equal(empty, usual[:0])
    assert run(f"update model {name} --out model --json")["rows"] == 0
    assert "no rows" in run(f"evaluate model {name}", status=1)
