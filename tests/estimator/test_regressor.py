"""What the estimator learns, and how it explains it."""

import itertools
import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from dense import relative_error
from extras import given, settings, st
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, minmax_scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import anova_gpu as ag
from anova_gpu.boundary import progress as boundary_progress


def rmse(a, b):
    return np.sqrt(np.mean((np.asarray(a) - b) ** 2))


@pytest.fixture(scope="module")
def friedman():
    X, y = ag.datasets.friedman1(600, seed=0)
    table = pd.DataFrame(X, columns=list("abcdefghij"), index=np.arange(600) * 2)
    return table, y, ag.ANOVARegressor(device="cpu").fit(table, y)


@parametrize_with_checks([ag.ANOVARegressor(device="cpu")])
@pytest.mark.filterwarnings("ignore:alpha is ignored")
def test_scikit_learn_conventions(estimator, check, monkeypatch, plan):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    plan(most_folds=1)  # for speed
    check(estimator)


def test_it_finds_the_function_and_its_terms(friedman):
    model = friedman[2]
    X, truth = ag.datasets.friedman1(2000, noise=0, seed=1)
    assert rmse(model.predict(X), truth) < 0.35
    assert set(list(model.term_importances_)[:6]) == {*zip("abcde"), ("a", "b")}
    assert model.feature_importances_[5:].max() < 0.005
    assert model.noise_std_ == pytest.approx(1, abs=0.1)
    assert ["a", "&", "b", f"{model.term_importances_['a', 'b']:.2%}"] in map(
        str.split, model.summary().splitlines()
    )


def test_every_device_gives_the_same_model(device):
    X, y = ag.datasets.friedman3(150, seed=0)
    X[::7, 0] = np.nan
    options = {"max_coefficients": 120, "periodic": {3: 1.0}}
    expected = ag.ANOVARegressor(device="cpu", **options).fit(X, y)
    model = ag.ANOVARegressor(device=device, **options).fit(X, y)
    X[3, 1] = np.nan
    assert relative_error(model.feature_importances_, expected.feature_importances_) < 1e-2
    for method in ("contributions", "shap_values"):
        assert (
            relative_error(
                getattr(model, method)(X).sum(axis=1) + model.intercept_, model.predict(X)
            )
            < 1e-9
        )
    for ours, theirs in zip(model.predict(X, True), expected.predict(X, True), strict=True):
        assert relative_error(ours, theirs) < 1e-2


def test_device_arrays_go_in_and_come_out(gpu):
    X, y = ag.datasets.friedman2(100, seed=0)
    nodes = gpu.asarray(X)
    model = ag.ANOVARegressor(max_coefficients=60).fit(nodes, gpu.asarray(y), gpu.asarray(X[:, 0]))
    for result in (model.predict(nodes), *model.predict(nodes, True), model.shap_values(nodes)):
        assert isinstance(result, gpu.xp.ndarray)
    copy = pickle.loads(pickle.dumps(model)).set_params(device="cpu")
    assert relative_error(model.predict(nodes).get(), copy.predict(X)) < 1e-9
    assert copy.score(X, y) > 0.8


def test_importances_match_sobol_indices_of_skewed_inputs(rng):
    a, b, c = rng.exponential(size=6000), rng.normal(1, 1, 6000), rng.random(6000) < 0.2
    y = a + a * b / 2 + 3 * c + 0.1 * rng.normal(size=6000)
    model = ag.ANOVARegressor().fit(np.column_stack([a, b, c]), y)
    variances = {(0,): 1.5**2, (1,): 0.25, (2,): 9 * 0.16, (0, 1): 0.25}
    for term, variance in variances.items():
        assert model.term_importances_[term] == pytest.approx(
            variance / sum(variances.values()), abs=0.015
        )
    assert model.intercept_ == pytest.approx(2.1, abs=0.06)


def test_shap_values_match_the_definition(rng):
    """By brute force: other columns are averaged over their own training values."""
    table = pd.DataFrame(
        {
            "x": rng.choice([0, 1, 5, np.nan], 400, p=[0.5, 0.2, 0.2, 0.1]),
            "kind": rng.choice(["u", "v", "w"], 400, p=[0.6, 0.3, 0.1]),
            "z": rng.choice([1.0, 2, 3], 400),
        }
    )
    y = table.x.fillna(-3) * table.z * (table.kind == "v") + table.z + 0.05 * rng.normal(size=400)
    model = ag.ANOVARegressor().fit(table, y)
    assert ("x", "kind", "z") in model.term_importances_
    row = table[table.x.isna()].iloc[:1]

    def worth(known):
        laws = [
            [(row[name].iloc[0], 1)]
            if name in known
            else table[name].value_counts(True, dropna=False).items()
            for name in table
        ]
        cells = list(itertools.product(*laws))
        points = pd.DataFrame(
            [[value for value, _ in cell] for cell in cells], columns=table.columns
        )
        return model.predict(points) @ [np.prod([p for _, p in cell]) for cell in cells]

    expected = dict.fromkeys(table, 0)
    for order in itertools.permutations(table):
        for i, name in enumerate(order):
            expected[name] += (worth(order[: i + 1]) - worth(order[:i])) / 6
    assert model.shap_values(row).iloc[0].to_dict() == pytest.approx(expected, abs=1e-8)
    assert model.intercept_ == pytest.approx(worth(()))
    assert model.predict(row.assign(kind="never seen"))[0] == pytest.approx(worth(("x", "z")))


def test_contributions_add_up_and_carry_names(friedman):
    table, _, model = friedman
    parts = model.contributions(table)
    assert list(parts) == [" & ".join(term) for term in model.term_importances_]
    assert parts.index.equals(table.index)
    assert (
        relative_error(parts.sum(axis=1).to_numpy() + model.intercept_, model.predict(table))
        < 1e-10
    )
    assert list(parts.var() / parts.var().sum()) == pytest.approx(
        list(model.term_importances_.values())
    )


def test_intervals_cover_new_rows_and_widen_for_unknown_values(friedman):
    model = friedman[2]
    X, y = ag.datasets.friedman1(4000, seed=2)
    mean, std = model.predict(X, return_std=True)
    assert 0.85 < np.mean(abs(y - mean) < 1.645 * std) < 0.95
    X[:, 3] = np.nan
    mean, std = model.predict(X, return_std=True)
    assert std.min() > 2.8
    assert 0.85 < np.mean(abs(y - mean) < 1.645 * std) < 0.97


def test_the_band_of_a_main_effect_is_that_of_linear_regression(rng):
    x = rng.random(300)
    model = ag.ANOVARegressor(bandwidths=(4,), alpha=1e-6).fit(x[:, None], x + rng.normal(size=300))
    D = dense.matrix(minmax_scale(x)[:, None], ag.Terms({(0,): 4}))
    centred = D - D.mean(axis=0)
    expected = model.noise_std_ * np.sqrt(np.diag(centred @ np.linalg.inv(D.T @ D) @ centred.T))
    effect = model.effect(0)
    reach = np.interp(x, effect.at, effect.upper - effect.value)
    assert reach == pytest.approx(stats.t.ppf(0.95, 296) * expected, rel=5e-3)


def test_the_papers_procedure_is_a_dense_ridge_fit(device, rng):
    X, y, weights = rng.normal(size=(90, 3)), rng.normal(5, 1, 90), rng.random(90)
    model = ag.ANOVARegressor(bandwidths=(6, 4), alpha=2, device=device).fit(X, y, weights)
    D = dense.matrix(minmax_scale(X).clip(0, 1), ag.Terms.up_to(3, (6, 4)))
    assert relative_error(model.predict(X), D @ dense.ridge(D, y, 2, weights)) < 1e-8


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"max_order": 1}, lambda term: len(term) == 1),
        ({"exclude": [("b", "a")]}, lambda term: not {"a", "b"} <= set(term)),
        ({"exclude": ["a"]}, lambda term: "a" not in term or len(term) == 1),
        ({"terms": ["d", ("a", 1)]}, lambda term: term in {("a",), ("b",), ("d",), ("a", "b")}),
        ({"terms": {("d",): 6}}, lambda term: term == ("d",)),
    ],
)
def test_limits_on_the_terms_hold(friedman, options, allowed):
    model = ag.ANOVARegressor(**options).fit(*friedman[:2])
    assert ("d",) in model.term_importances_
    assert all(map(allowed, model.term_importances_))


def test_a_fixed_term_stays_though_it_is_useless(friedman):
    assert ("i", "j") in ag.ANOVARegressor(terms=["d", ("i", "j")]).fit(
        *friedman[:2]
    ).term_importances_


@pytest.mark.parametrize("budget", [2, 9, 40])
def test_the_budget_holds(friedman, budget):
    model = ag.ANOVARegressor(max_coefficients=budget).fit(*friedman[:2])
    assert 2 <= model.n_coefficients_ <= budget


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_order": 7}, "max_order must be at most 6"),
        ({"max_coefficients": 1}, "max_coefficients must be at least 2"),
        ({"terms": ["zz"]}, "terms: there is no column 'zz'"),
        ({"terms": [("a", "b")], "max_order": 1}, "forbids"),
        ({"exclude": [("a", "a")]}, "repeated column"),
        ({"categorical": "a"}, "categorical must list columns"),
        ({"periodic": ["a"]}, "periodic must map columns to periods"),
        ({"periodic": {"a": 0}}, "period of 'a'"),
        ({"bandwidths": (4,), "alpha": -1}, "alpha must not be negative"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_parameters_are_named(friedman, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ag.ANOVARegressor(**options).fit(*friedman[:2])


def test_an_alpha_that_has_no_effect_is_pointed_out(friedman):
    with pytest.warns(UserWarning, match="give bandwidths"):
        ag.ANOVARegressor(alpha=5).fit(*friedman[:2])


def test_it_works_in_a_pipeline_and_a_grid_search(friedman):
    table, y, model = friedman
    pipeline = make_pipeline(StandardScaler(), clone(model))
    search = GridSearchCV(pipeline, {"anovaregressor__max_order": [1, 2]}, cv=2).fit(table, y)
    assert search.best_params_ == {"anovaregressor__max_order": 2}


@settings(max_examples=6)
@given(st.floats(-200, 200), st.integers(0, 2**31))
def test_units_and_the_order_of_rows_do_not_matter(exponent, seed):
    X, y = ag.datasets.friedman2(60, seed=0)
    expected = ag.ANOVARegressor(device="cpu").fit(X, y).predict(X, True)
    order, unit = np.random.default_rng(seed).permutation(60), 10**exponent
    model = ag.ANOVARegressor(device="cpu").fit(X[order] / unit + 3 / unit, y[order] * unit)
    for ours, theirs in zip(model.predict(X / unit + 3 / unit, True), expected, strict=True):
        assert relative_error(ours / unit, theirs) < 1e-2


def test_copies_and_large_weights_do_not_pass_for_precision(friedman):
    table, y, model = friedman
    tripled = clone(model).fit(pd.concat([table] * 3), np.tile(y, 3))
    weighted = clone(model).fit(table, y, np.full(600, 1e6))
    for other in (tripled, weighted):
        assert relative_error(other.predict(table), model.predict(table)) < 1e-6


def test_repeats_of_a_few_coarse_rows_do_count(rng):
    X = rng.integers(0, 2, (500, 3))
    assert rmse(ag.ANOVARegressor().fit(X, X.sum(axis=1) % 2).predict(X), X.sum(axis=1) % 2) < 1e-3


def test_a_rare_event_keeps_its_probability(rng):
    X = rng.random((3000, 2))
    y = rng.random(3000) < 0.1 * X[:, 0]
    assert ag.ANOVARegressor().fit(X, y).predict(X).mean() == pytest.approx(y.mean(), rel=0.1)


def test_a_heavy_tail_keeps_its_mean(rng):
    X = rng.random((3000, 3))
    y = (rng.random(3000) < 0.1 * X[:, 0]) * rng.lognormal(0, 1.5, 3000)
    assert ag.ANOVARegressor().fit(X, y).predict(X).mean() == pytest.approx(y.mean(), rel=0.02)


def test_pure_noise_is_not_fitted(rng):
    models = [
        ag.ANOVARegressor().fit(rng.random((300, 10)), rng.normal(size=300)) for _ in range(8)
    ]
    assert np.mean([model.predict(rng.random((500, 10))).var() for model in models]) < 0.04


def test_a_long_fit_shows_progress(friedman, monkeypatch, capsys):
    ag.ANOVARegressor().fit(*friedman[:2])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(boundary_progress, "DELAY_SECONDS", 0)
    ag.ANOVARegressor(progress=True).fit(*friedman[:2])
    assert "measuring the terms" in capsys.readouterr().err
