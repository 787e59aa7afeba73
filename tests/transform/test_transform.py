import dense
import numpy as np
import pytest
from dense import random_like, relative_error
from extras import given, settings, st
from products import check_products
from scipy.sparse.linalg import lsmr, lsqr

import anova_gpu as ag
from anova_gpu.transform.nodes import place_nodes
from anova_gpu.transform.operator import Operator

BASES = ["cos", "cheb", "exp", ("cos", "exp", "cheb", "exp")]
TERMS = ag.Terms(
    {(0,): 30, (1,): 4, (0, 1): (4, 12), (1, 3): (4, 2), (1, 2, 3): (6, 4, 2), (0, 1, 2, 3): 4}
)


@pytest.mark.parametrize("basis", BASES, ids=str)
@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_products_match_the_dense_formula(device, rng, basis, method, dtype, columns):
    X = rng.random((150, 4))
    X[:2] = [[0], [1]]
    tolerance = 3e-5 if dtype == np.float32 else 1e-13 if method == "direct" else 1e-9
    F = check_products(
        X, TERMS, basis, tolerance, columns, method=method, device=device, dtype=dtype
    )
    assert np.finfo(F.dtype).dtype == dtype
    assert F.methods == {u: method if len(u) <= 3 else "direct" for u in TERMS}


@pytest.mark.parametrize("rows", [1, 2, 31, 33, 257, 1025])
@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
def test_awkward_numbers_of_rows(device, rng, rows, method):
    terms = ag.Terms.up_to(3, (2, 2, 2))
    check_products(rng.random((rows, 3)), terms, "cos", 1e-9, method=method, device=device)


@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_order_seven(device, rng, basis):
    terms = ag.Terms({(0,): 4, tuple(range(6)): (2, 4, 2, 2, 4, 2), tuple(range(7)): 2})
    check_products(rng.random((40, 7)), terms, basis, 1e-13, device=device)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-12), (np.float32, 5e-4)])
def test_high_frequencies_lose_only_what_the_rounding_of_the_nodes_costs(device, dtype, tolerance):
    X = np.linspace(0, 1, 65)[:, None] ** 4
    terms = ag.Terms({(0,): 3000})
    check_products(X, terms, "cos", tolerance, method="direct", device=device, dtype=dtype)


def test_float32_sums_stay_accurate_over_many_rows(device):
    X = np.full((200_000, 1), 0.3, np.float32)
    y = np.full(len(X), 0.1, np.float32)
    terms = ag.Terms({(0,): 3})
    sums = ag.GroupedTransform(X, terms, device=device).H @ y
    assert relative_error(sums, 20_000 * dense.matrix(X[:1], terms)[0]) < 3e-6


def test_only_the_constant(device, rng):
    check_products(rng.random((9, 2)), ag.Terms({}), "cos", 1e-14, device=device)


def test_many_wide_terms(device, rng):
    terms = ag.Terms({**ag.Terms.up_to(12, (40, 5)), (0, 1): (70, 45), (2, 3, 4): (9, 12, 3)})
    check_products(rng.random((70, 12)), terms, "cos", 1e-13, method="direct", device=device)


@st.composite
def models(draw):
    bases = draw(st.lists(st.sampled_from(["cos", "cheb", "exp"]), min_size=1, max_size=5))
    variables = st.frozensets(st.integers(0, len(bases) - 1), min_size=1, max_size=4)
    chosen = {}
    for term in draw(st.lists(variables, max_size=6, unique=True)):
        widths = [draw(st.integers(2, 24 // len(term))) for _ in term]
        chosen[tuple(term)] = [
            n + n % 2 * (bases[v] == "exp") for v, n in zip(term, widths, strict=True)
        ]
    return bases, ag.Terms(chosen)


@pytest.mark.parametrize("method", ["auto", "direct", "grid", "nufft"])
@settings(max_examples=12)
@given(models(), st.integers(1, 140))
def test_any_model_matches_the_dense_formula(device, method, model, rows):
    bases, terms = model
    X = np.random.default_rng(rows).random((rows, len(bases)))
    check_products(X, terms, bases, 1e-9, method=method, device=device)


@given(models(), st.integers(0, 2**31), st.sampled_from(["direct", "grid"]))
def test_any_subset_of_the_coefficients_matches_the_dense_formula(device, model, seed, method):
    terms, rng = model[1], np.random.default_rng(seed)
    X, columns = rng.random((40, 5)), rng.permutation(terms.size)[: 1 + seed % terms.size]
    nodes, D = place_nodes(X, "cos", device), dense.matrix(X, terms)[:, columns]
    backend, c = nodes.backend, rng.normal(size=(1, len(columns)))
    with backend.activate():
        operator = Operator(nodes, terms, method, columns=columns)
        assert relative_error(backend.to_host(operator.direct.block(0, 40)), D.T) < 1e-13
        normal = backend.to_host(operator.pull_back(backend.asarray(c)))
    assert relative_error(normal, c @ D.T @ D) < (1e-12 if method == "direct" else 3e-9)


def test_a_real_transform_takes_complex_vectors(device, rng):
    X, c = rng.random((30, 4)), random_like(rng, TERMS.size, True)
    F = ag.GroupedTransform(X, TERMS, device=device)
    assert relative_error(F @ c, dense.matrix(X, TERMS) @ c) < 1e-12


def test_fourier_nodes_are_periodic(device, rng):
    X, terms = rng.integers(0, 64, (20, 2)) / 64, ag.Terms.up_to(2, (6, 4))
    c = rng.normal(size=terms.size)
    F = ag.GroupedTransform(X + [1e6, -3], terms, "exp", device=device)  # noqa: RUF005
    assert relative_error(F @ c, dense.matrix(X, terms, "exp") @ c) < 1e-13


def test_auto_picks_an_engine_for_each_term(rng):
    terms = ag.Terms({(2,): 4, (0, 1): 100, (2, 3): 4, (0, 1, 2, 3): 3})
    F = ag.GroupedTransform(rng.random((50_000, 4)), terms, device="cpu")
    assert F.methods == {u: "grid" if u == (0, 1) else "direct" for u in terms}


@pytest.mark.parametrize("solver", [lsqr, lsmr])
@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_scipy_solvers_accept_it(rng, solver, basis):
    X, terms = rng.random((200, 3)), ag.Terms.up_to(3, (6, 4))
    y = random_like(rng, 200, basis == "exp")
    c = solver(ag.GroupedTransform(X, terms, basis), y, damp=2.0, atol=1e-13, btol=1e-13)[0]
    assert relative_error(c, dense.ridge(dense.matrix(X, terms, basis), y, 4.0)) < 1e-9
