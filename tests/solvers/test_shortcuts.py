"""Scaling, starts and large means shorten an iteration, and never change its solution."""

import warnings

import dense
import numpy as np
import pytest
from dense import random_like, relative_error
from extras import da, given, st

import anova_gpu as ag

TERMS = ag.Terms.up_to(3, (6, 4))
WIDE = ag.Terms.up_to(3, (48, 10))
ITERATIVE = [{"solver": "cgls"}, {"solver": "lsqr"}, {"regularizer": "group-lasso"}]


def kinked(rng, rows):
    X = rng.random((rows, 3))
    return X, abs(X[:, 0] - 0.3) * abs(X[:, 1] - 0.6) + 0.5 * X[:, 2]


@pytest.mark.parametrize("options", ITERATIVE, ids=str)
@pytest.mark.parametrize("alpha", [0, 1e-3, 1])
def test_a_penalty_takes_about_the_iterations_of_the_plain_ridge(rng, options, alpha):
    (X, y), penalty = kinked(rng, 4000), ag.sobolev_weights(WIDE, 1.5)
    plain = ag.approximate(X, y, WIDE, alpha=alpha, **options)
    smooth = ag.approximate(X, y, WIDE, alpha=alpha, penalty=penalty, **options)
    assert smooth.report.iterations <= 1.5 * plain.report.iterations
    if "solver" in options:
        expected = dense.ridge(dense.matrix(X, WIDE), y, alpha, penalty=penalty)
        assert relative_error(smooth.coefficients, expected) < 1e-9


def test_a_scaled_group_lasso_meets_the_conditions_of_its_minimum(device, rng):
    (X, y), penalty, alpha = kinked(rng, 300), ag.sobolev_weights(TERMS, 2), 0.5
    options = {"regularizer": "group-lasso", "penalty": penalty, "device": device}
    c, D = ag.approximate(X, y, TERMS, alpha=alpha, **options).coefficients, dense.matrix(X, TERMS)
    z, pull = c * penalty**0.5, 2 * D.T @ (y - D @ c) / penalty**0.5 / alpha
    groups = [TERMS.slice(term) for term in [(), *TERMS]]
    assert 0 < sum(z[own].any() for own in groups) < len(groups)
    for own in groups:
        if z[own].any():
            assert np.allclose(pull[own], z[own] / np.linalg.norm(z[own]), atol=1e-5)
        else:
            assert np.linalg.norm(pull[own]) <= 1


@pytest.mark.parametrize("solver", ["cgls", "lsqr"])
@pytest.mark.parametrize("defect", ["twin columns", "three levels", "few rows"])
@pytest.mark.parametrize("alpha", [0, 1e-9, 1e-3])
@pytest.mark.filterwarnings("ignore:the penalty covers the constant")
@pytest.mark.parametrize("shortcut", ["penalty", "start", "mean"])
def test_what_the_rows_cannot_see_gets_the_least_penalty(rng, solver, defect, alpha, shortcut):
    X = rng.random((20 if defect == "few rows" else 150, 3))
    if defect == "twin columns":
        X[:, 1] = X[:, 0]
    elif defect == "three levels":
        X[:, 2] = rng.choice([0.1, 0.4, 0.8], len(X))
    y = rng.normal(size=len(X)) + 1e4 * (shortcut == "mean")
    penalty = ag.sobolev_weights(TERMS, 0.5 * (shortcut == "penalty"))
    start = rng.normal(size=TERMS.size) if shortcut == "start" else None
    f = ag.approximate(X, y, TERMS, alpha=alpha, solver=solver, penalty=penalty, start=start)
    left, values, right = np.linalg.svd(dense.matrix(X, TERMS) / penalty**0.5, False)
    gains = np.where(values > 1e-10, values / (values**2 + alpha + 1e-300), 0)
    assert relative_error(f.coefficients, right.T @ (gains * (left.T @ y)) / penalty**0.5) < 1e-5


@pytest.mark.parametrize("solver", ["auto", "cgls", "lsqr"])
def test_a_scaled_path_matches_dense_solves(device, rng, solver):
    X, y, penalty = rng.random((99, 3)), rng.normal(size=(99, 2)), ag.sobolev_weights(TERMS)
    options = {"solver": solver, "penalty": penalty, "device": device}
    for f in ag.regularization_path(X, y, TERMS, [10, 0, 0.1], **options):
        expected = dense.ridge(dense.matrix(X, TERMS), y, f.alpha, penalty=penalty)
        assert relative_error(f.coefficients, expected) < 1e-8


@pytest.mark.parametrize("options", [*ITERATIVE, {}, {"solver": "direct"}], ids=str)
@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, -101_325), (np.float64, 1e9)])
@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_a_constant_in_the_target_changes_only_the_constant(
    device, rng, options, dtype, mean, basis
):
    (X, y), weights = kinked(rng, 400), rng.random(400)
    options = {"alpha": 0, "sample_weight": weights, "dtype": dtype, "device": device, **options}
    plain = ag.approximate(X, y, TERMS, basis, **options)
    both = ag.approximate(X, np.column_stack([y + mean, y]), TERMS, basis, **options)
    assert np.allclose(both.coefficients[1:].T, plain.coefficients[1:], atol=2e-5)
    assert np.allclose(both.constant, plain.constant + np.array([mean, 0]), 2e-7, 2e-5)
    assert np.allclose(both.ranking().T, plain.ranking(), atol=1e-4)
    assert both.report.iterations <= 1.5 * plain.report.iterations + 8
    rounding = np.finfo(dtype).eps * abs(mean) + 1e-4
    assert np.allclose(both(X)[:, 0].astype(complex) - mean, plain(X), 0, rounding)


def test_a_large_mean_is_harmless_in_blocks_and_in_cross_validation(rng):
    X, y = kinked(rng, 900)
    X, alphas = X.astype(np.float32), [0, 1e-9]
    plain = ag.cross_validate(X, y, TERMS, alphas, solver="cgls")
    shifted = ag.cross_validate(X, y + 1e5, TERMS, alphas, solver="cgls")
    assert np.allclose(shifted.errors, plain.errors, rtol=1e-3)
    blocks = da.from_array(X, chunks=(250, 3))
    streamed = ag.approximate(blocks, y + 1e5, TERMS, alpha=0, solver="cgls")
    assert np.allclose(streamed.coefficients[1:], plain.best.coefficients[1:], atol=1e-5)


def test_a_mean_that_the_penalty_shrinks_is_warned_of_and_the_advice_works(rng):
    X, y = kinked(rng, 500)
    pressure = y + 101_325
    with pytest.warns(UserWarning, match="Subtract the mean"):
        f = ag.approximate(X, pressure, TERMS, solver="cgls")
    assert relative_error(f.coefficients, dense.ridge(dense.matrix(X, TERMS), pressure, 1)) < 1e-10
    with warnings.catch_warnings(action="error"):
        centred = ag.approximate(X, pressure - pressure.mean(), TERMS)
    assert np.std(centred(X) + pressure.mean() - pressure) < 0.1 * np.std(y)
    with pytest.warns(UserWarning, match="Subtract the mean"):  # a pair of twins can be constant
        ag.approximate(X[:, [0, 0, 2]], pressure, TERMS, alpha=0)


@pytest.mark.parametrize("options", ITERATIVE, ids=str)
@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_a_start_saves_iterations(device, rng, options, basis):
    X, y = rng.random((400, 3)), random_like(rng, (400, 2), "solver" in options)
    cold = ag.approximate(X, y, TERMS, basis, device=device, **options)
    for start in (cold, cold.coefficients):
        before = cold.coefficients.copy()
        warm = ag.approximate(X, y, TERMS, basis, start=start, device=device, **options)
        assert warm.report.iterations == 0 < cold.report.iterations
        assert relative_error(warm.coefficients, before) < 1e-12
        assert np.array_equal(cold.coefficients, before)


@given(st.sampled_from(["cos", "exp"]), st.integers(0, 2), st.integers(0, 2))
def test_a_start_with_other_terms_is_carried_over_by_frequency(basis, first, second):
    choices = [
        ag.Terms({(0,): 4, (0, 1): (6, 4)}),
        ag.Terms({(0,): 8, (2,): 4, (0, 1): 4}),
        ag.Terms.hyperbolic_cross(3, 5, basis=basis),
    ]
    rng, old, new = np.random.default_rng(0), choices[first], choices[second]
    X, k = (
        rng.random((600, 3)),
        ag.Expansion(old, np.zeros(old.size), basis, dimension=3).frequencies,
    )
    shared = set(map(tuple, ag.GroupedTransform(X, new, basis).frequencies.tolist()))
    is_shared = np.array([tuple(own) in shared for own in k.tolist()])
    start = ag.Expansion(old, rng.normal(size=old.size), basis, dimension=3)
    y = dense.at_frequencies(X, k, basis) @ (start.coefficients * is_shared)
    assert ag.approximate(X, y, new, basis, 0, "cgls", start=start).report.iterations == 0


@pytest.mark.parametrize("options", ITERATIVE, ids=str)
def test_a_bad_start_still_ends_at_the_solution(rng, options):
    X, y = rng.random((200, 3)), rng.normal(size=(200, 2)) * [0, 1]
    warm = ag.approximate(X, y, TERMS, start=100 * rng.normal(size=(TERMS.size, 2)), **options)
    cold = ag.approximate(X, y, TERMS, **options)
    assert relative_error(warm.coefficients, cold.coefficients) < 1e-7


def test_a_start_that_does_not_suit_is_refused(rng):
    X, y = kinked(rng, 60)
    for start, message in [
        (np.zeros(5), r"start must have shape \(43,\)"),
        (np.zeros((43, 2)), "same outputs"),
        (np.full(43, np.nan), "start contains NaN"),
        (ag.approximate(X, y, TERMS, "cheb"), "same basis"),
    ]:
        with pytest.raises(ValueError, match=message):
            ag.approximate(X, y, TERMS, start=start)


@pytest.mark.parametrize("solver", ["cgls", "lsqr"])
def test_the_report_has_each_iterations_residual(device, rng, solver):
    X, y = rng.random((99, 3)), rng.normal(size=99)
    report, D = (
        ag.approximate(X, y, TERMS, solver=solver, device=device).report,
        dense.matrix(X, TERMS),
    )
    assert len(report.residuals) == report.iterations and report.residuals[-1] == report.residual
    for count in (1, 4):
        with pytest.warns(ag.ConvergenceWarning):
            c = ag.approximate(X, y, TERMS, solver=solver, max_iter=count).coefficients
        expected = np.linalg.norm(D.T @ (y - D @ c) - c) / np.linalg.norm(D.T @ y)
        assert report.residuals[count - 1] == pytest.approx(expected)
    assert ag.approximate(X, y, TERMS, solver="direct").report.residuals == ()


def test_a_resumed_run_keeps_its_residuals(rng, tmp_path):
    X, y = kinked(rng, 200)
    options = {"solver": "cgls", "penalty": ag.sobolev_weights(TERMS)}
    with pytest.warns(ag.ConvergenceWarning):
        ag.approximate(X, y, TERMS, max_iter=3, checkpoint=tmp_path / "state", **options)
    resumed = ag.approximate(X, y, TERMS, checkpoint=tmp_path / "state", **options)
    assert resumed.report == ag.approximate(X, y, TERMS, **options).report


@pytest.mark.parametrize("method", ["grid", "nufft"])
def test_accuracy_reaches_the_fit_and_stays_with_the_expansion(rng, method):
    terms, X = ag.Terms({(0, 1): 40}), rng.random((30_000, 2))
    c, new = rng.normal(size=terms.size), X[:20_000]
    y = ag.GroupedTransform(X, terms, method="direct") @ c
    usual, fine = (
        ag.approximate(X, y, terms, "cos", 0, "cgls", method=method, **own)
        for own in ({}, {"accuracy": 1e-14})
    )
    assert relative_error(fine.coefficients, c) < 1e-13 < relative_error(usual.coefficients, c)
    assert fine.accuracy == 1e-14 and relative_error(fine(new), y[:20_000]) < 1e-13
    with pytest.raises(ValueError, match="accuracy must be at most"):
        ag.approximate(X, y, terms, accuracy=1)


def test_cross_validation_takes_the_group_lasso(rng):
    (X, y), alphas = kinked(rng, 120), [3, 0.3]
    options = {"regularizer": "group-lasso"}
    found = ag.cross_validate(X, y, TERMS, alphas, folds=2, **options)
    halves = np.array_split(np.random.default_rng(0).permutation(120), 2)
    for alpha, error in zip(alphas, found.errors[0], strict=True):
        fits = [ag.approximate(X[own], y[own], TERMS, alpha=alpha, **options) for own in halves]
        misses = [f(X[own]) - y[own] for f, own in zip(fits, halves[::-1], strict=True)]
        assert error == pytest.approx(np.mean(np.square(misses)), rel=1e-5)
    assert found.best.report.solver == "fista"
    assert len(found.best.report.residuals) == found.best.report.iterations
