"""The model, its stated quality and its intervals hold for rows that it has not seen."""

import shlex

import numpy as np
import pandas as pd
import pytest
from extras import dd
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import log_loss

import anova_gpu as ag
from anova_gpu.cli import main
from anova_gpu.search.moves import Regression
from bench.problems.generated_problems import generate


def coverage(model, X, y):
    low, high = model.predict_interval(X)
    return np.mean((low <= y) & (y <= high))


def subjects(rng, count, rows_each=8):
    """Four numbers describe each subject, of which the first matters; `dose` varies within."""
    subject = np.repeat(np.arange(count), rows_each)
    X = pd.DataFrame(rng.normal(size=(count, 4))[subject], columns=list("abcd"))
    X = X.assign(dose=rng.normal(size=len(X)), patient=[f"p{number}" for number in subject])
    y = X.a + 0.5 * X.dose + 1.5 * rng.normal(size=count)[subject]
    return X, (y + 0.3 * rng.normal(size=len(X))).to_numpy()


def days(rng, count, memory=0.9):
    X = pd.DataFrame(
        {"day": pd.date_range("2020-01-01", periods=count), "x": rng.normal(size=count)}
    )
    return X, X.x.to_numpy() + 0.4 * lfilter([1], [1, -memory], rng.normal(size=count))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("count", "rows_each"), [(150, 8), (1600, 3)])
def test_a_model_for_new_groups(rng, tmp_path, count, rows_each):
    (X, y), (new, new_y) = subjects(rng, count, rows_each), subjects(rng, 3000, 1)
    ag.ANOVARegressor(group_on="patient").fit(X, y).save(tmp_path / "model")
    model, new = ag.load(tmp_path / "model"), new.drop(columns="patient")
    assert list(model.feature_names_in_) == list(X)
    importances = dict(zip(X, model.feature_importances_, strict=True))
    assert importances["patient"] == 0
    assert sum(importances[name] for name in "bcd") < 0.1
    assert model.score(new, new_y) > 1.25 / 3.59 - 0.06  # the best possible, less a little
    assert model.validation_score_ == pytest.approx(model.score(new, new_y), abs=0.13)
    assert coverage(model, new, new_y) == pytest.approx(0.9, abs=0.06)


def test_a_selector_takes_a_frame_with_its_groups(rng):
    X = pd.DataFrame(rng.random((800, 4)), columns=list("abcd"))
    X.insert(1, "subject", np.arange(800) // 8)
    y = 3 * X.b + 3 * X.d + rng.normal(0, 0.3, 100)[X.subject] + rng.normal(0, 0.3, 800)
    selector = SelectFromModel(ag.ANOVARegressor(group_on="subject"), threshold=0.1).fit(X, y)
    assert np.array_equal(selector.transform(X), X[["b", "d"]])


def test_classes_for_new_groups_in_an_array(rng):
    """The best possible share is 0.2. With 200 groups, one fit's has a spread of about 0.04."""
    explained, stated = np.empty((2, 4))
    for trial in range(4):
        (X, y), (new, new_y) = subjects(rng, 200), subjects(rng, 3000, 1)
        X, new = (own.assign(patient=own.patient.factorize()[0]).to_numpy() for own in (X, new))
        model = ag.ANOVAClassifier(group_on=5).fit(X, y > 0)
        explained[trial] = 1 - log_loss(new_y > 0, model.predict_proba(new)) / np.log(2)
        stated[trial] = model.validation_score_
        assert model.feature_importances_[5] == 0
    assert explained.mean() > 0.12
    assert stated.mean() == pytest.approx(explained.mean(), abs=0.06)


def test_groups_beyond_the_sample_and_on_dask(rng, plan):
    plan(sample_rows=(1000, 1000))
    (X, y), (new, new_y) = subjects(rng, 300, 20), subjects(rng, 3000, 1)
    model = ag.ANOVARegressor(group_on="patient").fit(X, y)
    assert model.score(new, new_y) > 0.28
    parted = ag.ANOVARegressor(group_on="patient").fit(dd.from_pandas(X.assign(y=y), 3), "y")
    assert parted.predict(new) == pytest.approx(model.predict(new), abs=1e-6)


def test_a_gpu_fits_groups_alike(gpu, rng):
    X, y = subjects(rng, 40, 4)
    options = {"group_on": "patient", "terms": ["a", "dose"], "max_coefficients": 8}
    here, there = (ag.ANOVARegressor(device=own, **options).fit(X, y) for own in ("cpu", gpu.name))
    assert there.predict(X) == pytest.approx(here.predict(X), abs=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_model_for_later_rows(rng):
    covered, gaps = [], []
    for _ in range(5):
        X, y = days(rng, 500)
        model = ag.ANOVARegressor(time_on="day").fit(X[:440], y[:440])
        covered.append(coverage(model, X[440:], y[440:]))
        gaps.append(model.validation_score_ - model.score(X[440:], y[440:]))
    assert np.mean(covered) > 0.8
    assert abs(np.mean(gaps)) < 0.35
    assert "day" in model.feature_names_in_


def test_a_trend_is_kept_only_if_later_rows_bear_it_out(rng):
    day, x = np.arange(2400), rng.normal(size=2400)
    X, y = pd.DataFrame({"day": day, "x": x}), x + 0.3 * rng.normal(size=2400)
    lasting = ag.ANOVARegressor(time_on="day").fit(X, y + day / 600)
    passing = ag.ANOVARegressor(time_on="day").fit(X, y + 2 * np.exp(-(((day - 1900) / 130) ** 2)))
    assert lasting.predict(pd.DataFrame({"day": [2500], "x": [0]})) == pytest.approx(4, abs=0.2)
    assert list(passing.term_importances_) == [("x",)]
    assert any(step["n_terms"] == 2 and not step["kept"] for step in passing.history_)


def test_dependent_rows_are_pointed_out(rng):
    X, y = subjects(rng, 100)
    with pytest.warns(UserWarning, match="rows repeat.*group_on"):
        ag.ANOVARegressor().fit(X.drop(columns="patient"), y)
    with pytest.warns(UserWarning, match="along 'day'.*time_on"):
        ag.ANOVARegressor().fit(*days(rng, 400))


def test_analyze_names_a_cure_for_dependent_rows_that_works(rng):
    X, y = subjects(rng, 100)
    with pytest.warns(UserWarning, match="fit an ANOVARegressor that names the column in group_on"):
        ag.analyze(X.drop(columns="patient"), y)
    with pytest.warns(UserWarning, match="unexplained"):  # of new subjects, which is the truth
        result = ag.ANOVARegressor(group_on="patient").fit(X, y).analyze(X)
    assert result.shapley.sum() == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("error::UserWarning")
def test_independent_rows_get_no_warning(rng):
    X, y = days(rng, 600, memory=0)
    hour = rng.integers(0, 24, 600)
    X = X.assign(hour=hour, wave=np.sin(hour / 3), age=rng.integers(20, 60, 600))
    ag.ANOVARegressor().fit(X, y + np.arange(600) / 300 + np.cos(hour))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_on": "ward"}, "group_on: there is no column 'ward'"),
        ({"group_on": ["a"]}, "name or position of one column"),
        ({"group_on": "one"}, "one group"),
        ({"time_on": "one"}, "one time"),
        ({"time_on": "patient"}, "holds labels"),
        ({"time_on": "a", "group_on": "patient"}, "keep group_on if"),
        ({"time_on": "a", "bandwidths": 3}, "holds out no rows"),
    ],
)
def test_bad_columns_are_named(rng, options, message):
    X, y = subjects(rng, 5)
    with pytest.raises((TypeError, ValueError), match=message):
        ag.ANOVARegressor(**options).fit(X.assign(one=1), y)


def test_the_command_line_holds_out_groups_or_the_latest_rows(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = subjects(rng, 50)
    X.assign(y=y).sample(frac=1, random_state=0).to_csv("t.csv", index=False)
    assert main(shlex.split("fit t.csv --target y --out m --group-on patient --quiet")) == 0
    assert "on 80 rows of other groups" in capsys.readouterr().out
    assert len(np.unique(ag.load("m")._model.encoder.variables[0].knots)) <= 40
    assert main(shlex.split("predict m t.csv --out p.csv --quiet")) == 0
    X, y = days(rng, 200)
    X.assign(y=y).sample(frac=1, random_state=0).to_csv("t.csv", index=False)
    assert main(shlex.split("fit t.csv --target y --out m --time-on day --quiet")) == 0
    assert ag.load("m")._model.encoder.features[0].high == X.day[159].timestamp()


def test_overdispersed_counts_are_not_learned_by_heart(rng):
    X = rng.normal(size=(2000, 6))
    y = rng.poisson(np.exp(2 + X[:, 0]) * rng.gamma(0.3, 1 / 0.3, 2000))
    model = ag.ANOVARegressor(family="poisson").fit(X, y)
    assert model.feature_importances_[0] > 0.95
    assert np.std(np.log(model.predict(X)) - X[:, 0]) < 0.2
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.01)


def test_flipped_labels_do_not_inflate_the_stated_quality(rng):
    """One fit's estimate has a standard error of about 0.04."""
    explained, stated = np.empty((2, 4))
    for trial in range(4):
        X = rng.normal(size=(23_000, 4))
        y = rng.random(len(X)) < np.where(X[:, 0] + X[:, 1] > 0, 0.9, 0.1)
        model = ag.ANOVAClassifier().fit(X[:3000], y[:3000])
        explained[trial] = 1 - log_loss(y[3000:], model.predict_proba(X[3000:])) / np.log(2)
        stated[trial] = model.validation_score_
    assert explained.min() > 0.47
    assert stated.mean() == pytest.approx(explained.mean(), abs=0.05)


@pytest.mark.parametrize("sample_size", [6000, 2500])
def test_the_held_out_rows_are_fitted_in_the_end(rng, plan, sample_size):
    plan(sample_rows=(sample_size, sample_size))
    codes = np.repeat(np.arange(300), 20)
    y = 3 * rng.normal(size=300)[codes] + rng.normal(size=6000)
    model = ag.ANOVARegressor(categorical=[0]).fit(codes[:, None], y)
    means = np.bincount(codes, y) / 20
    # Without a seventh of its rows, a label's mean would be off by 0.09.
    assert np.std(model.predict(np.arange(300)[:, None]) - means) < 0.06


def test_the_history_tells_each_step(rng, tmp_path):
    X = rng.normal(size=(2000, 3))
    model = ag.ANOVAClassifier().fit(X, rng.random(2000) < expit(X[:, 0] + 2 * X[:, 1] * X[:, 2]))
    constant, mains, pairs, *_ = model.history_
    assert (constant["n_terms"], constant["held_out_loss"]) == (0, pytest.approx(1, abs=0.01))
    assert pairs["kept"]
    assert pairs["gain"] > 100 < 1000 * (mains["held_out_loss"] - pairs["held_out_loss"])
    model.save(tmp_path / "model")
    loaded = ag.load(tmp_path / "model")
    assert (loaded.history_, loaded.validation_score_) == (model.history_, model.validation_score_)


def test_both_searches_in_time_resume_from_a_checkpoint(rng, tmp_path, monkeypatch):
    X, y = days(rng, 200)
    model = ag.ANOVARegressor(time_on="day", checkpoint=tmp_path / "run")
    first = model.fit(X, y + np.arange(200) / 50).predict(X)
    assert any(step["step"].endswith("no trend") for step in model.history_)
    monkeypatch.delattr(Regression, "grow")
    assert model.fit(X, y + np.arange(200) / 50).predict(X) == pytest.approx(first)


def test_classes_whose_signal_is_spread_over_many_pairs(rng):
    X, mix = rng.normal(size=(6000, 12)), rng.normal(size=(12, 12))
    y = ((X @ mix) * X).sum(axis=1) > np.trace(mix)
    model = ag.ANOVAClassifier().fit(X[:600], y[:600])
    *_, core, fringe = model.history_
    assert fringe["kept"]
    assert fringe["n_terms"] == 12 + 66 > core["n_terms"]
    assert log_loss(y[600:], model.predict_proba(X[600:])) < 0.45


@pytest.mark.parametrize("rows", [500, 2500])
def test_the_stated_quality_of_nearly_separable_classes_with_a_fringe(rng, rows):
    X, mix = rng.normal(size=(rows + 10_000, 14)), rng.normal(size=(14, 14))
    y = 30 * X[:, 0] + ((X @ mix) * X).sum(axis=1) > np.trace(mix)
    model = ag.ANOVAClassifier().fit(X[:rows], y[:rows])
    unexplained = log_loss(y[rows:], model.predict_proba(X[rows:])) / np.log(2)
    assert 1 - model.validation_score_ == pytest.approx(unexplained, rel=0.3)


def test_a_held_out_row_where_the_model_was_wild_does_not_derail_the_last_solve():
    problem = generate(256)  # no noise, and a gap in one column's tail
    columns = problem.X.columns[~problem.idle]
    model = ag.ANOVARegressor().fit(problem.X[columns], problem.y)
    errors = np.abs(model.predict(problem.X[columns]) - problem.y)
    assert np.quantile(errors, 0.99) < 2e-3 and errors.std() < 0.02
