"""Drift between two sets of rows, for models and scorecards."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from extras import dd

import anova_gpu as ag
from anova_gpu.cli import main
from anova_gpu.partitions import sources

HOSTILE = "<script>x</script>"


def book(n_rows, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n_rows),
            "ratio": rng.integers(1, 20, n_rows) / 10,
            HOSTILE: rng.choice(list("abcde"), n_rows),
            "agent": [f"agent {k}" for k in rng.zipf(1.3, n_rows)],
            "idle": np.where(rng.random(n_rows) < 0.05, np.nan, rng.normal(size=n_rows)),
            "years": rng.uniform(0.2, 1, n_rows),
        }
    )
    score = (X.age - 50) / 30 * X.ratio + 0.5 * (X[HOSTILE] == "a")
    return X.assign(claims=rng.poisson(X.years * np.exp(score)))


@cache
def fitted(kind):
    rows, terms = book(3000, 0), ["age", "ratio", HOSTILE, "agent", ("age", "ratio")]
    if kind == "classes":
        X = rows.drop(columns=["years", "claims"])
        return ag.ANOVAClassifier(terms=terms).fit(X, rows.claims.clip(0, 2))
    model = ag.ANOVARegressor(family="poisson", terms=terms).fit(rows, "claims", exposure="years")
    return model.scorecard(rows) if kind == "card" else model


def scores(model, X):
    return model.decision_function(X) if hasattr(model, "classes_") else np.log(model.predict(X))


def moved():
    rows = book(4000, 1)
    rows.loc[:399, "ratio"], rows.loc[400:599, HOSTILE] = np.nan, "<b>new"
    return rows.assign(age=rows.age + 10, idle=rows.idle + 3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["model", "card", "classes"])
def test_the_figures_are_those_of_their_definitions(kind):
    model, before, after = fitted(kind), book(5000, 2), moved()
    drift = ag.drift(model, before, after)
    change = scores(model, after).mean(axis=0) - scores(model, before).mean(axis=0)
    assert sum(drift.shift.values()) == pytest.approx(change) == drift.score_shift
    assert next(iter(drift.shift)) == "age" and not np.any(drift.shift["idle"])
    edges = np.r_[-np.inf, before.age.quantile(np.arange(1, 10) / 10), np.inf]
    p, q = (np.histogram(rows.age, edges)[0] / len(rows) for rows in (before, after))
    q = np.maximum(q, 0.5 / len(after))
    assert drift.psi["age"] == pytest.approx((q - p) @ np.log(q / p), rel=0.02)
    assert drift.gaps["ratio"] == (0, 0.1)
    assert drift.out_of_range["age"] == pytest.approx(np.mean(after.age > before.age.max()))
    assert (drift.new_labels[HOSTILE], drift.out_of_range[HOSTILE]) == (["<b>new"], 0.05)
    alarms = " ".join(drift.alarms)
    assert "'age'" in alarms and "'ratio'" in alarms and "'idle'" not in alarms
    assert drift.actual_over_expected is None


@pytest.mark.parametrize("kind", ["model", "card"])
def test_actual_over_expected_counts_the_exposure(kind):
    model, before, after = fitted(kind), book(500, 2), book(800, 3)
    after["claims"] *= 2
    drift = ag.drift(model, before, after, "claims", "claims")
    expected = after.claims.sum() / (model.predict(after) @ after.years)
    assert drift.actual_over_expected == pytest.approx(expected)
    assert f"new rows is {expected:.3f}" in drift.summary()


def test_weights_count_as_copies_and_an_offset_has_its_part():
    rows = book(1500, 0).drop(columns=["agent", "claims"])
    model = ag.ANOVAClassifier(terms=["age"]).fit(rows, rows.age > 40, offset="years")
    later, counts = rows.assign(years=rows.years + 1), 1 + (rows.age > 60).to_numpy()
    weighed = ag.drift(model, rows, later, None, later.age > 40, sample_weight=(None, counts))
    copies = later.loc[later.index.repeat(counts)]
    copied = ag.drift(model, rows, copies, y_new=copies.age > 40)
    assert weighed.shift == pytest.approx(copied.shift)
    assert weighed.shift["offset"] == pytest.approx(copies.years.mean() - rows.years.mean())
    chances = model.predict_proba(copies)[:, 1]
    assert weighed.actual_over_expected == pytest.approx(np.mean(copies.age > 40) / chances.mean())


@pytest.mark.parametrize("n_rows", [8, 40, 200, 2000])
def test_two_samples_of_one_table_raise_no_alarm(n_rows):
    model, training = fitted("model"), book(3000, 0)
    for seed in range(1, 13):
        new = book(n_rows, seed).astype({"ratio": np.float32})
        assert not ag.drift(model, book(n_rows, 100 + seed), new).alarms
        assert not ag.drift(model, training, new).alarms


def test_a_column_whose_labels_are_all_new_raises_one():
    before, after = book(1000, 1), book(1000, 2)
    drift = ag.drift(fitted("model"), before, after.assign(agent=after.agent.str.upper()))
    assert any("'agent'" in alarm for alarm in drift.alarms)
    assert drift.new_labels["agent"][0] == "AGENT 1"


def test_files_and_partitions_give_the_same(tmp_path, monkeypatch):
    model, before, after = fitted("model"), book(3000, 2), moved()
    whole = ag.drift(model, before, after, "claims", "claims")
    before.to_parquet(tmp_path / "before.parquet")
    monkeypatch.setattr(sources, "BLOCK_VALUES", 4000)
    parted = ag.drift(
        model, tmp_path / "before.parquet", dd.from_pandas(after, 5), "claims", "claims"
    )
    for name in ("psi", "shift", "out_of_range", "score_psi", "actual_over_expected"):
        assert getattr(parted, name) == pytest.approx(getattr(whole, name), abs=1e-6)


@pytest.mark.parametrize("kind", ["model", "card"])
def test_the_command_writes_its_files_and_can_fail_a_pipeline(kind, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fitted(kind).save(saved := "card.json" if kind == "card" else "model.anova")
    for name, rows in {"before": book(3000, 2), "same": book(900, 3), "after": moved()}.items():
        rows.to_csv(f"{name}.csv", index=False)
    assert main(f"drift {saved} before.csv same.csv --max-psi 0.1".split()) == 0
    assert "stable" in capsys.readouterr().out
    line = f"drift {saved} before.csv after.csv --target claims --json --out d.html --out d.json"
    assert main(line.split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found == json.loads((tmp_path / "d.json").read_text())
    wanted = ag.drift(fitted(kind), book(3000, 2), moved(), "claims", "claims")
    assert found["score"]["shift"] == pytest.approx(wanted.score_shift)
    ratio = found["targets"]["new"]["actual_over_expected"]
    assert ratio == pytest.approx(wanted.actual_over_expected)
    page = (tmp_path / "d.html").read_text()
    assert "&lt;b&gt;new" in page and "<script" not in page and "<b>" not in page
    assert main([*line.split(), "--max-psi", "0.25"]) == 3


def test_mistakes_are_named():
    model, rows = fitted("model"), book(50, 1)
    with pytest.raises(TypeError, match="or a Scorecard"):
        ag.drift(rows, rows, rows)
    with pytest.raises(ValueError, match="sample_weight must name a column of both"):
        ag.drift(model, rows, rows, sample_weight=np.ones(50))
    with pytest.raises(ValueError, match="none of the new rows has any weight"):
        ag.drift(model, rows, rows, sample_weight=(None, np.zeros(50)))
    with pytest.raises(ValueError, match=r"\.html or \.json"):
        ag.drift(model, rows, rows).save("drift.pdf")
