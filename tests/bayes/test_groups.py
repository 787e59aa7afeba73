"""Random intercepts, against dense formulas and against the mixed models of statsmodels."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from extras import given, st
from scipy.special import expit, softmax

import anova_gpu as ag
from anova_gpu.backends import choose_backend
from anova_gpu.bayes.grouped_core import GroupedCore, GroupedRows
from anova_gpu.bayes.posterior import posterior_at
from anova_gpu.boundary.progress import SILENT
from anova_gpu.families.target import prepare_classification, prepare_regression
from anova_gpu.features.groups import Membership
from anova_gpu.fit.automatic import prepare_fit, search_terms
from anova_gpu.fit.completion import complete_model
from anova_gpu.fit.fringe.refinement import Refinement
from anova_gpu.fit.job import FitRequest, start_job
from anova_gpu.fit.journal import Journal
from anova_gpu.partitions.sources import open_rows
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes

POINTS, WEIGHTS = np.polynomial.hermite_e.hermegauss(30)  # for means over a normal law
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def check_generalised_least_squares(seed, ratio, device):
    rng, backend = np.random.default_rng(seed), choose_backend(device)
    angles, y, weights = np.pi * rng.random(30), rng.normal(size=30), rng.uniform(0.5, 2, 30)
    groups = np.unique(rng.integers(0, 6, 30) ** 2 // 9, return_inverse=True)[1]
    F = np.c_[np.ones(30), np.sqrt(2) * np.cos(np.outer(angles, [1, 2, 3]))]
    precision = np.linalg.inv(np.diag(1 / weights) + ratio * (groups == groups[:, None]))
    with backend.activate():
        nodes = Nodes(backend, backend.asarray(angles[None]), ("cos",))
        members = Membership(groups, groups.max() + 1)
        rows = GroupedRows(nodes, backend.asarray(weights), members, ratio)
        smaller = GroupedCore(rows, backend.asarray(y), {(0,): np.array([[0], [1]])})
        for previous in (None, smaller):
            core = GroupedCore(rows, smaller.y, {(0,): np.array([[0], [1], [2]])}, previous)
            assert backend.to_host(core.gram) == pytest.approx(F.T @ precision @ F)
        assert backend.to_host(core.target_sums[0]) == pytest.approx(F.T @ precision @ y)
        assert float(core.target_sums[1]) == pytest.approx(y @ precision @ y)
        spent = rows.between_df(core, np.ones(4), posterior_at(core, np.ones(4), 0.0).factor)
    totals = np.bincount(groups, weights)
    means = np.array([np.bincount(groups, weights * column) for column in F.T]) / totals
    covariance = np.linalg.inv(np.eye(4) + F.T @ precision @ F)
    assert spent == pytest.approx(np.sum(means * (covariance @ means) / (ratio + 1 / totals)))


@given(st.integers(0, 2**31), st.floats(0.01, 100))
def test_a_core_is_that_of_generalised_least_squares(seed, ratio):
    check_generalised_least_squares(seed, ratio, "cpu")


def test_a_group_may_straddle_the_spans_of_any_device(device, monkeypatch):
    monkeypatch.setattr(DirectEngine, "spans", lambda _: [(0, 4), (4, 7), (7, 19), (19, 30)])
    check_generalised_least_squares(1, 2.0, device)


def planted(rng, family, n_groups, size, spread):
    group = np.repeat(np.arange(n_groups), size)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, len(group)), "group": group})
    X["trait"] = rng.uniform(-1, 1, n_groups)[group]
    predictor = (X.x + 0.7 * X.trait + spread * rng.normal(size=n_groups)[group]).to_numpy()
    means = np.exp(predictor)
    return X, {
        "gaussian": lambda: predictor + rng.normal(size=len(X)),
        "poisson": lambda: rng.poisson(means),
        "gamma": lambda: rng.gamma(3, means / 3),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * means**0.5), means**0.5 / 2),
        "classes": lambda: 1 * (rng.random(len(X)) < expit(predictor)),
    }[family]()


def group_variance(X, y, family):
    """On the link's scale."""
    source = open_rows(X, y, None)
    parameters = ag.ANOVARegressor(device="cpu", group_on="group", max_order=1).get_params()
    if family == "classes":
        rows = prepare_classification(source, None)
    else:
        rows = prepare_regression(source, family, 1.5)
    job = start_job(FitRequest(*rows, parameters, choose_backend("cpu"), SILENT))
    prepared = prepare_fit(job)
    model = complete_model(prepared, search_terms(prepared, Journal(None))).model
    return model.group_variance * job.target.link_scale(job.scale)[1] ** 2


def peer(X, y, family):
    """The constant and the two slopes, and the groups' variance."""
    api = pytest.importorskip("statsmodels.api")
    design = np.c_[np.ones(len(X)), X.x, X.trait]
    if family == "gaussian":
        fit = api.MixedLM(y, design, X.group).fit()
        return fit.fe_params, np.asarray(fit.cov_re).item()
    kind = api.PoissonBayesMixedGLM if family == "poisson" else api.BinomialBayesMixedGLM
    members = pd.get_dummies(X.group).to_numpy(float)
    model = kind(y, design, members, np.zeros(members.shape[1], int), vcp_p=3, fe_p=10)
    size = 4 + members.shape[1]
    fit = model.fit_vb(np.zeros(size), np.full(size, 0.5), fit_method="L-BFGS-B")
    return fit.fe_mean, np.exp(2 * fit.vcp_mean.item())


@pytest.mark.parametrize("n_sampled", [8000, 3000])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "classes"])
def test_curves_and_variance_are_those_of_a_mixed_model(rng, plan, family, n_sampled):
    plan(sample_rows=(n_sampled, n_sampled), small_table=100)
    X, y = planted(rng, family, 200, 40, 0.8)
    coefficients, variance = peer(X, y, family)
    tolerance = 0.05 if n_sampled == len(X) else 0.2  # the sample has 15 of a group's 40 rows
    assert group_variance(X, y, family) == pytest.approx(variance, rel=tolerance)

    new = pd.DataFrame(rng.uniform(-0.9, 0.9, (500, 2)), columns=["x", "trait"])
    expected = np.c_[np.ones(len(new)), new] @ coefficients
    if family == "classes":
        found = ag.ANOVAClassifier(group_on="group").fit(X, y).predict_proba(new)[:, 1]
        expected = expit(expected[:, None] + variance**0.5 * POINTS) @ WEIGHTS
        assert np.sqrt(np.mean((found - expected) ** 2)) < 0.025
        return
    found = ag.ANOVARegressor(family=family, group_on="group").fit(X, y).predict(new)
    if family == "poisson":
        found = np.log(found) - variance / 2
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.1


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "tweedie"])
def test_the_variance_is_found_from_pairs_of_rows(rng, family):
    X, y = planted(rng, family, 4000, 2, 0.8)
    assert group_variance(X, y, family) == pytest.approx(0.64, rel=0.25)


def test_pairs_of_a_binary_target_give_the_true_chances(rng):
    """The joint mode would give the variance 0.7, and a slope a quarter too low."""
    X, y = planted(rng, "classes", 6000, 2, 1.5)
    assert 1.5 < group_variance(X, y, "classes") < 2.5
    found = ag.ANOVAClassifier(group_on="group").fit(X, y).predict_proba(X)[:, 1]
    expected = expit((X.x + 0.7 * X.trait).to_numpy()[:, None] + 1.5 * POINTS) @ WEIGHTS
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.02


def test_three_classes_get_the_chances_of_a_new_group(rng):
    X, _ = planted(rng, "classes", 2000, 4, 0)
    scores = np.c_[X.x, -X.trait, 0 * X.x]
    chances = softmax(scores + rng.normal(size=(2000, 3))[X.group], axis=1)
    y = (rng.random((len(X), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    assert group_variance(X, y, "classes") == pytest.approx(1, rel=0.25)
    expected = softmax(scores[:500] + rng.normal(size=(2000, 1, 3)), axis=2).mean(axis=0)
    found = ag.ANOVAClassifier(group_on="group").fit(X, y).predict_proba(X[:500])
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.025


@pytest.mark.parametrize("size", [3, 30])
@pytest.mark.parametrize("estimator", [ag.ANOVAClassifier, ag.ANOVARegressor])
def test_a_target_that_each_group_shares_counts_once(rng, estimator, size):
    X, _ = planted(rng, "classes", 500, size, 0)
    chances = expit(3 * X.trait)
    y = 1 * (rng.random(500)[X.group] < chances)
    model = estimator(group_on="group").fit(X, y)
    found = model.predict_proba(X)[:, 1] if estimator is ag.ANOVAClassifier else model.predict(X)
    assert np.sqrt(np.mean((found - chances) ** 2)) < 0.07


@pytest.mark.parametrize("option", ["group_on", "time_on"])
def test_all_rows_add_terms_and_detail_beside_large_intercepts(rng, plan, option):
    plan(sample_rows=(1200, 1200), core_size=60, small_table=100)
    X = pd.DataFrame(rng.random((40_000, 4)), columns=list("abcd"))
    X["key"] = rng.integers(0, 2000 if option == "group_on" else 24, len(X))
    truth = 4 * abs(X.a - X.b) + 0.03 * np.cos(np.pi * X.c) * np.cos(np.pi * X.d)
    y = truth + 3 * rng.normal(size=2000)[X.key] + 0.15 * rng.normal(size=len(X))
    model = ag.ANOVARegressor(**{option: "key"}).fit(X, y)
    assert ("c", "d") in model.term_importances_
    assert model.n_coefficients_ > 200
    assert np.std(model.predict(X.assign(key=0)) - truth) < 0.025


@pytest.mark.parametrize("family", ["gaussian", "poisson", "classes"])
def test_a_card_takes_the_same_passes(gpu, rng, plan, family):
    plan(sample_rows=(300, 300), small_table=10)
    X, y = planted(rng, family, 60, 15, 0.8)
    if family == "gaussian":  # so that the passes take Huber's loss
        y[::30] += 15 * (-1) ** np.arange(30)
    model = ag.ANOVAClassifier() if family == "classes" else ag.ANOVARegressor(family=family)
    model.set_params(group_on="group", terms=["x"], max_coefficients=6)
    here, there = (
        model.set_params(device=device).fit(X, y).contributions(X) for device in ("cpu", gpu.name)
    )
    assert np.array(there) == pytest.approx(np.array(here), abs=2e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fit_in_groups_resumes_in_its_passes(rng, plan, tmp_path, monkeypatch, family):
    plan(sample_rows=(1500, 1500), small_table=100)
    X, y = planted(rng, family, 600, 10, 0.8)
    model = ag.ANOVARegressor(family=family, group_on="group")
    unbroken = model.fit(X, y).predict(X)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Refinement, "solve", Mock(side_effect=KeyboardInterrupt))
        model.set_params(checkpoint=tmp_path / "run").fit(X, y)
    assert model.fit(X, y).predict(X) == pytest.approx(unbroken, abs=1e-3)


@pytest.mark.parametrize("n_sampled", [12_000, 3000])
def test_outliers_show_beside_larger_intercepts(rng, plan, n_sampled):
    plan(sample_rows=(n_sampled, n_sampled), small_table=100)
    X = pd.DataFrame({"x": rng.random(12_000), "group": rng.integers(0, 300, 12_000)})
    noise = rng.normal(size=len(X)) * np.where(rng.random(len(X)) < 0.01, 8, 0.2)
    y, errors = np.sin(9 * X.x) + 5 * rng.normal(size=300)[X.group] + noise, []
    for is_on in (True, False):
        plan(huber=is_on)
        model = ag.ANOVARegressor(group_on="group").fit(X, y)
        errors.append(np.std(model.predict(X) - np.sin(9 * X.x)))
    assert errors[0] < 0.6 * errors[1]
