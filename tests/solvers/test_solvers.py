import dense
import numpy as np
import pytest
from dense import random_like, relative_error
from extras import given, st

import anova_gpu as ag

SOLVERS = ["auto", "lsqr", "cgls", "direct"]
TERMS = ag.Terms.up_to(3, (6, 4))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("basis", ["cos", ("exp", "cheb", "exp")], ids=str)
@pytest.mark.parametrize("rows", [25, 120])
def test_solvers_match_a_dense_solve(device, rng, solver, basis, rows):
    X, y = rng.random((rows, 3)), random_like(rng, (rows, 2), basis != "cos")
    weights, penalty = rng.random(rows), ag.sobolev_weights(TERMS, 0.5, basis)
    weights[3] = 0
    f = ag.approximate(
        X, y, TERMS, basis, 0.3, solver, sample_weight=weights, penalty=penalty, device=device
    )
    expected = dense.ridge(dense.matrix(X, TERMS, basis), y, 0.3, weights, penalty)
    assert relative_error(f.coefficients, expected) < 1e-8
    assert f.report.converged
    assert f.report.residual < 1e-10
    if solver == "direct":
        assert f.report.solver == ("dual" if rows < TERMS.size else "direct")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", ["direct", "nufft"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_every_engine_and_precision_fits(device, rng, solver, method, dtype, tolerance):
    X, y = rng.random((150, 3)).astype(dtype), rng.normal(size=150)
    f = ag.approximate(X, y, TERMS, solver=solver, method=method, device=device)
    assert f.coefficients.dtype == f(X).dtype == dtype
    assert relative_error(f.coefficients, dense.ridge(dense.matrix(X, TERMS), y, 1)) < tolerance


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("basis", ["cos", "exp"])
@pytest.mark.parametrize("defect", ["twin columns", "three levels", "few rows", "twin rows"])
def test_rank_deficiency_gets_the_minimum_norm(device, rng, solver, basis, defect):
    X = rng.random((20 if "rows" in defect else 90, 3))
    if defect == "twin columns":
        X[:, 1] = X[:, 0]
    elif defect == "three levels":
        X[:, 2] = rng.choice([0.1, 0.4, 0.8], len(X))
    elif defect == "twin rows":
        X[:5] = X[5:10]
    y = rng.normal(size=len(X))
    f = ag.approximate(X, y, TERMS, basis, 0, solver, device=device)
    expected = np.linalg.pinv(dense.matrix(X, TERMS, basis), rcond=1e-11) @ y
    assert relative_error(f.coefficients, expected) < 1e-6


def test_a_nearly_singular_problem_is_solved_beyond_the_normal_equations(device, rng):
    X, terms = 0.45 * rng.random((200, 1)), ag.Terms({(0,): 12})
    D = dense.matrix(X, terms)
    assert np.linalg.cond(D) > 1e8
    c = rng.normal(size=terms.size)
    f = ag.approximate(X, D @ c, terms, alpha=0, device=device)
    assert relative_error(f.coefficients, c) < 1e-5


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("rows", "count"), [(100, 3), (100, 15), (30, 3), (30, 15)])
def test_a_path_matches_separate_solves(device, rng, solver, rows, count):
    X, y, alphas = rng.random((rows, 3)), rng.normal(size=(rows, 2)), np.logspace(0, 2, count)
    path = ag.regularization_path(X, y, TERMS, alphas, basis="exp", solver=solver, device=device)
    D = dense.matrix(X, TERMS, "exp")
    assert [f.alpha for f in path] == list(alphas)
    for f in path:
        assert relative_error(f.coefficients, dense.ridge(D, y, f.alpha)) < 1e-8


def test_lsqr_makes_no_more_products_for_many_alphas(rng):
    X, y = rng.random((200, 3)), rng.normal(size=200)
    one = ag.approximate(X, y, TERMS, alpha=0.1, solver="lsqr")
    path = ag.regularization_path(X, y, TERMS, [0.1, 1, 10], solver="lsqr")
    assert path[0].report.iterations == one.report.iterations


@pytest.mark.parametrize("solver", ["lsqr", "cgls"])
def test_stopping_short_warns_and_is_reported(device, rng, solver):
    X, y = rng.random((99, 3)), rng.normal(size=99)
    with pytest.warns(ag.ConvergenceWarning, match="raise max_iter") as caught:
        f = ag.approximate(X, y, TERMS, solver=solver, max_iter=3, device=device)
    assert caught[0].filename == __file__
    assert (f.report.converged, f.report.iterations) == (False, 3)
    D = dense.matrix(X, TERMS)
    gradient = D.T @ (y - D @ f.coefficients) - f.coefficients
    assert f.report.residual == pytest.approx(np.linalg.norm(gradient) / np.linalg.norm(D.T @ y))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_zero_output_stays_zero_beside_another(device, rng, solver):
    X, y = rng.random((80, 3)), rng.normal(size=(80, 2)) * [0, 1]
    f = ag.approximate(X, y, TERMS, solver=solver, device=device)
    assert not f.coefficients[:, 0].any()
    assert relative_error(f.coefficients, dense.ridge(dense.matrix(X, TERMS), y, 1)) < 1e-8


def test_a_real_basis_fits_complex_values(device, rng):
    X, y = rng.random((80, 3)), random_like(rng, 80, True)
    f = ag.approximate(X, y, TERMS, device=device)
    assert relative_error(f.coefficients, dense.ridge(dense.matrix(X, TERMS), y, 1)) < 1e-10


@pytest.mark.parametrize("basis", ["cos", "exp"])
@pytest.mark.parametrize(("rows", "alpha"), [(30, 1), (200, 1), (200, 0)])
def test_dense_solvers_work_in_small_blocks(device, rng, monkeypatch, basis, rows, alpha):
    backend = ag.backends.choose_backend(device)
    monkeypatch.setattr(type(backend), "spare_bytes", lambda self: 20_000)
    X, y = rng.random((rows, 3))[:, [0, 1, 1]], rng.normal(size=rows)
    f = ag.approximate(X, y, TERMS, basis, alpha, "direct", device=device)
    assert (
        relative_error(f.coefficients, dense.ridge(dense.matrix(X, TERMS, basis), y, alpha)) < 1e-8
    )


@pytest.mark.parametrize(("power", "route"), [(1, "cgls"), (5, "preconditioned cgls")])
def test_auto_picks_its_route_by_the_conditioning(rng, power, route):
    terms = ag.Terms.up_to(6, (10, 12))
    X, y = rng.random((250_000, 6)) ** power, rng.normal(size=250_000)
    f = ag.approximate(X, y, terms, alpha=10, device="cpu")
    F = ag.GroupedTransform(X, terms)
    assert f.report.solver.endswith(route)
    assert relative_error(F.normal(f.coefficients) + 10 * f.coefficients, F.H @ y) < 1e-9


@given(st.integers(1, 60), st.floats(1e-3, 1e3), st.sampled_from(SOLVERS))
def test_integer_weights_equal_repeated_rows(rows, alpha, solver):
    rng = np.random.default_rng(rows)
    X, y, counts = rng.random((rows, 3)), rng.normal(size=rows), rng.integers(1, 4, rows)
    f = ag.approximate(X, y, TERMS, alpha=alpha, solver=solver, sample_weight=counts)
    expected = dense.ridge(dense.matrix(X.repeat(counts, 0), TERMS), y.repeat(counts), alpha)
    assert relative_error(f.coefficients, expected) < 1e-6
