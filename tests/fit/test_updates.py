"""`partial_fit`, beside dense formulas and refits. test_every_option.py has each family."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from extras import given, settings, st
from mixed_table import mixed_table

import anova_gpu as ag
from anova_gpu.fit.update import procedure

FIXTURES = Path(__file__).parents[1] / "fixtures"
X_TEST, TRUTH = ag.datasets.friedman1(2000, noise=0, seed=99)


def error(model):
    return np.sqrt(np.mean((model.predict(X_TEST) - TRUTH) ** 2))


@pytest.fixture(scope="module")
def fitted():
    return ag.ANOVARegressor().fit(*ag.datasets.friedman1(1500, seed=0))


@pytest.fixture
def model(fitted):
    return copy.copy(fitted)


def test_more_rows_improve_a_model_and_keep_its_terms(model, fitted):
    X, y = ag.datasets.friedman1(2500, seed=1)
    assert model.partial_fit(X, y) is model
    assert error(model) < 0.85 * error(fitted)
    assert set(model.term_importances_) == set(fitted.term_importances_)
    assert model.feature_importances_ == pytest.approx(fitted.feature_importances_, abs=0.03)
    assert model.contributions(X).sum(axis=1) + model.intercept_ == pytest.approx(model.predict(X))
    both = np.vstack([ag.datasets.friedman1(1500, seed=0)[0], X])
    main_effects = [len(term) == 1 for term in model.term_importances_]
    assert model.contributions(both).mean(axis=0)[main_effects] == pytest.approx(0, abs=1e-9)
    low, high = model.predict_interval(X_TEST)
    observed = TRUTH + np.random.default_rng(0).normal(size=len(TRUTH))
    assert np.mean((low < observed) & (observed < high)) == pytest.approx(0.9, abs=0.03)


def test_the_new_rows_are_scored_before_they_are_learned(model, fitted):
    X, y = ag.datasets.friedman1(1500, seed=1)
    before = np.mean((fitted.predict(X) - y) ** 2) / y.var()
    model.partial_fit(X, y)
    assert model.history_[-1]["held_out_loss"] == pytest.approx(before, rel=0.01)
    pooled = (fitted.validation_score_ + 1 - before) / 2
    assert model.validation_score_ == pytest.approx(pooled, abs=1e-3)


def test_for_least_squares_it_is_the_fit_of_all_rows(rng):
    """With one column of labels and a faint prior, that is each label's weighted mean."""
    X = pd.DataFrame({"shop": rng.choice(list("abcd"), 6000)})
    y = X.shop.map(dict(zip("abcd", [0, 10, 30, 70], strict=True))) + rng.normal(size=6000)
    y[4000:] += 0.2 * (X.shop[4000:] == "a")
    model = ag.ANOVARegressor().fit(X[:4000], y[:4000]).partial_fit(X[4000:], y[4000:])
    means = y.groupby(X.shop).mean()
    assert model.predict(means.index.to_frame()) == pytest.approx(means.to_numpy(), abs=0.005)


@settings(max_examples=5)
@given(st.lists(st.integers(1, 599), min_size=1, max_size=4, unique=True))
def test_it_does_not_matter_how_the_rows_are_cut(fitted, cuts):
    X, y = ag.datasets.friedman1(600, seed=1)
    in_steps, at_once = copy.copy(fitted), copy.copy(fitted).partial_fit(X, y)
    for part in np.split(np.arange(600), sorted(cuts)):
        in_steps.partial_fit(X[part], y[part])
    assert np.std(in_steps.predict(X_TEST) - at_once.predict(X_TEST)) < 0.005
    assert in_steps.feature_importances_ == pytest.approx(at_once.feature_importances_, abs=0.01)


def test_a_saved_model_is_updated_alike_on_any_device(model, device, tmp_path):
    X, y = ag.datasets.friedman1(300, seed=1)
    model.save(tmp_path / "model")
    loaded = ag.load(tmp_path / "model").set_params(device=device).partial_fit(X, y)
    again = pickle.loads(pickle.dumps(loaded)).set_params(device="cpu")
    expected = model.partial_fit(X, y).predict(X_TEST, return_std=True)
    assert np.array(again.predict(X_TEST, True)) == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize("n_shops", [2, 5, 60, 700])
def test_a_new_label_gets_an_effect(rng, n_shops, tmp_path):
    def rows(n_rows, shops):
        X = pd.DataFrame({"shop": rng.choice(shops, n_rows), "x": rng.random(n_rows)})
        return X, X.shop.map(effects) + np.sin(5 * X.x) + 0.3 * rng.normal(size=n_rows)

    shops = [f"shop {number}" for number in range(n_shops)]
    effects = dict(zip(shops, 2 * np.cos(2 * np.arange(n_shops)), strict=True))
    effects |= {"new": 3, "newer": -2}
    model = ag.ANOVARegressor().fit(*rows(5000, shops))
    probe = pd.DataFrame({"shop": [*effects, "never"], "x": 0.3})
    before = model.predict(probe)
    for label in ("new", "newer"):
        with pytest.warns(UserWarning):  # the stale model is far off on these rows
            model.partial_fit(*rows(200, [label, shops[0]]))
        model.save(tmp_path / "model")
        model = ag.load(tmp_path / "model")
    after = model.predict(probe)
    assert after[-3:-1] == pytest.approx(np.sin(1.5) + np.array([3, -2]), abs=0.15)
    assert after[1:n_shops] == pytest.approx(before[1:n_shops], abs=0.1)
    assert after[-1] == pytest.approx(before[-1], abs=0.3)


def test_every_kind_of_column_is_learned_further():
    (X, y, _), (X_new, y_new, _), (X_test, _, truth) = map(mixed_table, (500, 900, 2000), range(3))
    stale = ag.ANOVARegressor(periodic={"hour": 24}).fit(X, y)
    model = copy.copy(stale).partial_fit(X_new[X_new.columns[::-1]].assign(y=y_new, id=0), "y")
    assert np.std(model.predict(X_test) - truth) < 0.9 * np.std(stale.predict(X_test) - truth)


@pytest.mark.filterwarnings("error")
def test_it_warns_only_when_a_fresh_search_is_due(model):
    for seed in range(1, 6):
        model.partial_fit(*ag.datasets.friedman1(40 * seed, seed=seed))
    X, y = ag.datasets.friedman1(500, seed=6)
    with pytest.warns(UserWarning, match="times the stated one; a fresh search is due"):
        copy.copy(model).partial_fit(X, y + 12 * (X[:, 7] - 0.5) * (X[:, 8] - 0.5))
    with pytest.warns(UserWarning, match="chosen on 1,500 of now 5,100 rows"):
        model.partial_fit(*ag.datasets.friedman1(3000, seed=7))


def test_a_failed_update_leaves_the_model_as_it_was(model, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (X, y), before = ag.datasets.friedman1(100, seed=1), pickle.dumps(model)
    with pytest.raises(ValueError, match="y"):
        model.partial_fit(X, np.append(y[1:], np.inf))
    with pytest.raises(ValueError, match="check its unit"):
        model.partial_fit(X, 1e6 + y)
    with pytest.raises(ValueError, match="9 features"):
        model.partial_fit(X[:, 1:], y)
    model.partial_fit(X[:0], y[:0])
    monkeypatch.setattr(procedure, "with_score", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(X, y)
    assert pickle.dumps(model) == before


def test_the_classes_are_those_of_the_first_rows(rng):
    X = rng.random((600, 2))
    y = np.where(X[:, 0] + 0.2 * rng.normal(size=600) > 0.5, "yes", "no")
    with pytest.raises(ValueError, match="start with rows of all of them"):
        ag.ANOVAClassifier().partial_fit(X, y, classes=["yes", "no", "maybe"])
    model = ag.ANOVAClassifier().partial_fit(X[:500], y[:500], classes=["yes", "no"])
    before = model.predict_proba(X)[:, 1].mean()
    model.partial_fit(X[500:520], ["yes"] * 20)
    assert before < model.predict_proba(X)[:, 1].mean() < before + 0.05
    with pytest.raises(ValueError, match="'maybe', but the model knows only"):
        model.partial_fit(X[:2], ["yes", "maybe"])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "classes"])
def test_a_model_without_the_record_of_its_fit_is_updated_nearly_alike(rng, family):
    """Format 4 lacks that record."""
    X = rng.random((3000, 2))
    means = np.exp(np.sin(5 * X[:, 0]) + X[:, 1] + 0.1 * (np.arange(3000) >= 2000))
    y = rng.gamma(4, means) if family == "gamma" else rng.poisson(means)
    y, model = (
        (y > 2, ag.ANOVAClassifier())
        if family == "classes"
        else (y, ag.ANOVARegressor(family=family))
    )
    older = copy.deepcopy(model.fit(X[:2000], y[:2000]))
    older._model.training = None
    predict = type(model).predict_proba if family == "classes" else type(model).predict
    before = predict(model, X)
    ours, theirs = (predict(own.partial_fit(X[2000:], y[2000:]), X) for own in (older, model))
    assert np.linalg.norm(ours - theirs) < 0.3 * np.linalg.norm(theirs - before)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_that_holds_too_little_is_refused_with_the_cure(version):
    model = ag.load(FIXTURES / f"model-format-{version}.anova")
    with pytest.raises(ValueError, match=r"earlier release.*call fit with the old and the new"):
        model.partial_fit(np.zeros((1, model.n_features_in_)), [0])


def test_the_papers_procedure_is_refused_by_name():
    X, y = ag.datasets.friedman1(200, seed=0)
    with pytest.raises(ValueError, match="given bandwidths"):
        ag.ANOVARegressor(bandwidths=(4,)).fit(X, y).partial_fit(X, y)
