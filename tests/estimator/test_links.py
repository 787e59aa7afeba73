"""What a link changes: averages over unknown values, exposures, and log probabilities."""

import numpy as np
import pandas as pd
import pytest
from extras import dd
from scipy.special import expit, softmax
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score

import anova_gpu as ag


def fitted(kind, rng, n_rows=2000, **options):
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["a", "b"])
    X["k"] = rng.choice(["low", "high"], n_rows, p=[0.8, 0.2])
    signal = (X.a + 0.4 * X.a * X.b + 2 * (X.k == "high")).to_numpy()
    if kind == "poisson":
        model = ag.ANOVARegressor(family="poisson", **options).fit(X, rng.poisson(np.exp(signal)))
        return X, model, model.predict, lambda rows: np.log(model.predict(rows))
    chances = softmax(np.outer(2 * signal - 4, np.arange(kind)), axis=1)
    model = ag.ANOVAClassifier(**options).fit(X, rng.multinomial(1, chances).argmax(axis=1))
    return X, model, model.predict_proba, model.decision_function


@pytest.mark.parametrize("kind", ["poisson", 2, 3])
def test_an_unknown_value_gets_the_mean_response(kind, rng):
    X, model, respond, add_up = fitted(kind, rng)
    for blank in ({"a": np.nan}, {"k": "new"}, {"a": np.nan, "k": None}):
        rows = pd.concat([X[:1].assign(**blank), X[1:2]])
        by_hand = respond(X.assign(**X.drop(columns=list(blank)).iloc[0])).mean(axis=0)
        assert respond(rows)[0] == pytest.approx(by_hand, rel=0.08, abs=0.01)
        assert respond(rows)[1] == pytest.approx(respond(X[1:2])[0])
        for parts in (model.contributions(rows), model.shap_values(rows)):
            assert np.asarray(parts).sum(axis=1) + model.intercept_ == pytest.approx(add_up(rows))


def test_a_gpu_averages_alike(gpu, rng):
    X, model, respond, _ = fitted(2, rng, 300, max_order=1)
    rows = X[:3].assign(a=[np.nan, 0, np.nan])
    expected = respond(rows)
    model.set_params(device=gpu.name)
    assert respond(rows) == pytest.approx(expected)


def test_log_probabilities(rng):
    X, model, respond, _ = fitted(3, rng, 300)
    assert model.predict_log_proba(X) == pytest.approx(np.log(respond(X)))


@pytest.fixture
def policies(rng):
    X = pd.DataFrame({"x": rng.normal(size=400), "years": rng.uniform(0.05, 1, 400)})
    return X, rng.poisson(X.years * np.exp(2 + 0.6 * X.x))


def test_a_named_exposure_is_found_again(policies, tmp_path):
    X, y = policies
    ag.ANOVARegressor(family="poisson").fit(X, y, exposure="years").save(tmp_path / "model")
    model = ag.load(tmp_path / "model")
    X.to_parquet(tmp_path / "rows")
    expected = np.array(model.predict_interval(X, exposure=X.years))
    for rows in (X, tmp_path / "rows", dd.from_pandas(X, 2)):
        assert model.score(rows, y) == pytest.approx(r2_score(y, model.predict(X) * X.years))
        ends = [np.asarray(end) for end in model.predict_interval(rows, exposure="years")]
        assert np.array_equal(ends, expected)
    assert cross_val_score(model, X, y, cv=2, params={"exposure": "years"}).min() > 0.6


def test_a_missing_exposure_is_pointed_out(policies):
    X, y = policies
    model = ag.ANOVARegressor(family="poisson")
    with pytest.warns(UserWarning, match="X has no column 'years'"):
        model.fit(X, y, exposure="years").score(X[["x"]], y)
    with pytest.warns(UserWarning, match="none is given here.*pass exposure="):
        model.fit(X[["x"]], y, exposure=X.years).score(X[["x"]], y)


def test_an_ordered_categorical_can_be_monotone(rng, tmp_path):
    grades = pd.CategoricalDtype(["poor", "fair", "good", "fine", "superb", "best"], ordered=True)
    codes = rng.choice([0, 1, 2, 4, 5], 600)
    X = pd.DataFrame({"grade": pd.Categorical.from_codes(codes, dtype=grades)})
    y = rng.random(600) < expit(np.array([-2, 0.3, -0.3, 0, 1, 2])[codes])
    ag.ANOVAClassifier(monotone={"grade": 1}).fit(X, y).save(tmp_path / "model")
    model = ag.load(tmp_path / "model")
    logs = model.decision_function(pd.DataFrame({"grade": grades.categories}))
    assert np.diff(logs).min() >= 0
    assert logs[[0, -1]] == pytest.approx([-2, 2], abs=0.6)
    assert ag.plots.main_effect(model, "grade", X).figure
    with pytest.raises(ValueError, match="ordered categorical"):
        ag.ANOVAClassifier(monotone={"grade": 1}).fit(X.astype(str), y)
