"""Hyperbolic crosses and sets of any frequencies, wherever terms go."""

import itertools
import pickle

import dense
import numpy as np
import pytest
from dense import random_like, relative_error
from extras import da, given, st

import anova_gpu as ag

MIXED = ("exp", "cos", "cheb")


def by_brute_force(dimension, bandwidth, order, bases):
    axes = [range(1 - bandwidth if basis == "exp" else 0, bandwidth) for basis in bases]
    return {
        k
        for k in itertools.product(*axes)
        if np.count_nonzero(k) <= order and np.prod(np.maximum(np.abs(k), 1)) < bandwidth
    }


def frequencies_of(terms, basis="cos", dimension=3):
    return ag.Expansion(terms, np.zeros(terms.size), basis, dimension=dimension).frequencies


@pytest.mark.parametrize("bases", [("cos",) * 3, ("exp",) * 3, MIXED], ids=str)
@pytest.mark.parametrize(("bandwidth", "order"), [(2, 3), (9, 3), (12, 2), (7, 1), (5, 0)])
def test_a_cross_has_the_frequencies_whose_product_is_below_the_bandwidth(bases, bandwidth, order):
    terms = ag.Terms.hyperbolic_cross(3, bandwidth, order=order, basis=bases)
    listed = frequencies_of(terms, bases)
    assert set(map(tuple, listed.tolist())) == by_brute_force(3, bandwidth, order, bases)
    assert len(listed) == len(np.unique(listed, axis=0)) == terms.size
    assert terms == ag.Terms.from_frequencies(listed[::-1])


def test_a_cross_takes_a_bandwidth_for_each_order():
    terms = ag.Terms.hyperbolic_cross(3, (9, 4))
    assert (terms.order, terms.size) == (2, 1 + 3 * 8 + 3 * 5)


def test_a_set_is_sorted_and_gains_the_constant():
    given_set = np.array([[1, 5, 0], [0, 0, 2], [3, 0, 0], [1, 2, 0], [3, 0, 0]])
    terms, before = ag.Terms.from_frequencies(given_set), given_set.copy()
    assert frequencies_of(terms).tolist() == [[0, 0, 0], [3, 0, 0], [0, 0, 2], [1, 2, 0], [1, 5, 0]]
    assert terms.slice((0, 1)) == slice(3, 5)
    assert np.array_equal(given_set, before)
    assert ag.Terms.from_frequencies(np.zeros((0, 3))) == ag.Terms.from_frequencies([[0]]) == {}


def test_a_set_is_not_its_box():
    cross = ag.Terms.hyperbolic_cross(2, 8)
    box = ag.Terms(dict(cross))
    assert box == ag.Terms.up_to(2, (8, 8)) != cross != box
    assert ag.Terms(cross) == pickle.loads(pickle.dumps(cross)) == cross
    assert len({cross, ag.Terms.hyperbolic_cross(2, 8), box}) == 2
    assert repr(cross) != repr(box)


def check_set(X, terms, basis, tolerance, **options):
    rng, F = np.random.default_rng(1), ag.GroupedTransform(X, terms, basis, **options)
    D = dense.at_frequencies(X, F.frequencies, basis)
    c, y = (random_like(rng, (n, 2), np.iscomplexobj(D)) for n in F.shape[::-1])
    assert relative_error(F @ c, D @ c) < tolerance
    assert relative_error(F.H @ y, D.conj().T @ y) < tolerance
    assert relative_error(F.normal(c), D.conj().T @ (D @ c)) < tolerance
    return F


@pytest.mark.parametrize("basis", ["cos", "normal", "exp", MIXED], ids=str)
@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 3e-5)])
def test_every_engine_serves_a_cross(device, rng, basis, method, dtype, tolerance):
    terms = ag.Terms.hyperbolic_cross(3, (30, 19, 7), basis=basis)
    options = {"method": method, "device": device, "dtype": dtype}
    F = check_set(rng.random((90, 3)), terms, basis, tolerance, **options)
    assert set(F.methods.values()) == {method}


@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
@given(
    st.lists(st.sampled_from(["cos", "cheb", "exp"]), min_size=1, max_size=5),
    st.integers(1, 60),
    st.integers(1, 25),
)
def test_every_engine_serves_any_set(method, bases, count, reach):
    rng = np.random.default_rng(count)
    k = rng.integers(-reach, reach + 1, (count, len(bases))) * (
        rng.random((count, len(bases))) < 0.6
    )
    k = np.where(np.array(bases) == "exp", k, abs(k))
    terms = ag.Terms.from_frequencies(k, basis=bases)
    F = check_set(rng.random((40, len(bases))), terms, bases, 2e-9, method=method)
    assert {*map(tuple, F.frequencies.tolist())} == {(0,) * len(bases), *map(tuple, k.tolist())}


@pytest.mark.parametrize("basis", ["cos", "exp"])
@pytest.mark.parametrize("method", ["auto", "grid"])
def test_a_set_costs_no_memory_for_its_box(device, rng, basis, method):
    k = np.vstack([rng.integers(1, 900, (20, 8)), [[700, 800, 900, 0, 0, 0, 0, 0]]])
    terms = ag.Terms.from_frequencies(k)
    check_set(rng.random((20, 8)), terms, basis, 1e-11, method=method, device=device)


@pytest.mark.parametrize("solver", ["auto", "direct", "cgls", "lsqr"])
@pytest.mark.parametrize("rows", [20, 200])
def test_every_solver_and_index_takes_a_cross(device, rng, solver, rows):
    X, y, terms = rng.random((rows, 3)), rng.normal(size=rows), ag.Terms.hyperbolic_cross(3, 7)
    k = frequencies_of(terms)
    penalty = ag.sobolev_weights(terms, 0.5)
    assert np.array_equal(penalty, np.prod(1 + k, axis=1))
    f = ag.approximate(X, y, terms, solver=solver, penalty=penalty, device=device)
    c = dense.ridge(dense.at_frequencies(X, k), y, 1, penalty=penalty)
    assert relative_error(f.coefficients, c) < 1e-8
    assert np.allclose(f.total_indices(), c**2 @ (k > 0) / np.sum(c[1:] ** 2))
    assert np.allclose(f.constant + sum(f.term_values(X).values()), f(X))


def test_active_sets_keep_their_frequencies():
    X, y = ag.datasets.friedman1(600, seed=0)
    f = ag.approximate(X, y, ag.Terms.hyperbolic_cross(10, 6, order=2))
    kept = ag.drop_variables(f, 0.02)
    assert kept == ag.Terms.hyperbolic_cross(5, 6, order=2)
    assert f.active_terms(0.02).size == 1 + 5 * 5 + 10
    larger = ag.expand_terms(f, 0.02, order=3, bandwidths=3)
    assert larger.size == f.terms.size + 10 * 8
    check_set(X[:30], larger, "cos", 1e-12)
    lasso = ag.approximate(X, y, f.terms, alpha=400, regularizer="group-lasso")
    assert lasso.active_terms(0).variables == (0, 1, 2, 3, 4)


@pytest.mark.parametrize("basis", ["exp", MIXED], ids=str)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_symmetric_set_gives_real_values_for_real_data(device, rng, basis, dtype):
    X, y = rng.random((90, 3)).astype(dtype), rng.normal(size=(90, 2))
    terms = ag.Terms.hyperbolic_cross(3, (4, 3), basis=basis)
    f = ag.approximate(X, y, terms, basis, solver="cgls", device=device)
    D = dense.at_frequencies(X, f.frequencies, basis)
    assert f(X).dtype == f.gradient(X).dtype == f.term_values(X)[0, 1].dtype == dtype
    assert relative_error(f(X), D @ dense.ridge(D, y, 1)) < 1e4 * np.finfo(dtype).eps ** 0.8
    assert ag.approximate(X, y + 1j, terms, basis, device=device)(X).imag.mean() > 0.9


def test_an_uneven_penalty_keeps_the_true_complex_solution(rng):
    X, y = rng.random((60, 1)), rng.normal(size=60)
    terms, penalty = ag.Terms.hyperbolic_cross(1, 4, basis="exp"), np.arange(1.0, 8)
    f = ag.approximate(X, y, terms, "exp", 30, penalty=penalty)
    D = dense.at_frequencies(X, f.frequencies, "exp")
    assert relative_error(f(X), D @ dense.ridge(D, y, 30, penalty=penalty)) < 1e-10


def test_a_set_goes_through_blocks_and_checkpoints(rng, tmp_path, caplog):
    X, y = rng.random((400, 3)), rng.normal(size=400)
    terms, path = ag.Terms.hyperbolic_cross(3, 5, basis="exp"), tmp_path / "state"
    blocks = da.from_array(X, chunks=(150, 3))
    f = ag.approximate(blocks, y, terms, "exp", checkpoint=path)
    assert f(blocks).dtype == np.float64
    assert relative_error(f(blocks).compute(), ag.approximate(X, y, terms, "exp")(X)) < 1e-9
    other = ag.Terms.from_frequencies(f.frequencies[:-1])
    assert dict(other) == dict(terms)
    with caplog.at_level("INFO"):
        ag.approximate(blocks, y, other, "exp", checkpoint=path)
    assert "resuming" not in caplog.text


def test_a_cross_beats_a_larger_box_on_a_function_with_kinks(rng):
    X, new = rng.random((6000, 3)), rng.random((2000, 3))
    y, truth = (np.abs(own - 0.4).prod(axis=1) for own in (X, new))
    cross, box = ag.Terms.hyperbolic_cross(3, 24), ag.Terms.up_to(3, 8, order=3)
    errors = [relative_error(ag.approximate(X, y, u, alpha=0)(new), truth) for u in (cross, box)]
    assert cross.size < box.size and errors[0] < errors[1] / 2


@pytest.mark.parametrize(
    ("frequencies", "message"),
    [
        ([1, 2], "reshape"),
        ([[1], [1, 2]], "rectangular"),
        ([[1, 2.5]], "row 0, column 1 is 2.5"),
        ([[1], [np.nan]], "row 1, column 0"),
        ([[2**40]], "below 1,048,576"),
        ([[np.iinfo(np.int64).min]], "below 1,048,576"),
        ([["1"]], "whole numbers"),
        ([[1] * 17], "at most 16"),
    ],
)
def test_bad_frequencies_are_refused(frequencies, message):
    with pytest.raises(ValueError, match=message):
        ag.Terms.from_frequencies(frequencies)


def test_signs_must_suit_the_basis(rng):
    X, signed = rng.random((30, 2)), [[1, 0], [1, -2]]
    with pytest.raises(ValueError, match=r"frequency -2 for variable 1.*basis='exp'"):
        ag.GroupedTransform(X, ag.Terms.from_frequencies(signed), ["exp", "cos"])
    with pytest.raises(ValueError, match="frequency -2"):
        ag.Terms.from_frequencies(signed, basis="cos")
    with pytest.warns(UserWarning, match="only positive frequencies"):
        ag.approximate(X, X[:, 0], ag.Terms.hyperbolic_cross(2, 4), "exp")
    with pytest.raises(ValueError, match=r"list\(terms\)"):
        ag.ANOVARegressor(terms=ag.Terms.hyperbolic_cross(2, 4)).fit(X, X[:, 0])


@pytest.mark.parametrize(
    ("arguments", "options"),
    [((8, 2**20), {}), ((16, 2**20), {"basis": "exp"}), ((10**6, 4), {"order": 3}), ((40, 4), {})],
)
def test_too_large_a_cross_is_refused_before_it_is_listed(arguments, options):
    with pytest.raises(ValueError, match=r"too many|at most 16"):
        ag.Terms.hyperbolic_cross(*arguments, **options)
