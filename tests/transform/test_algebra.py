"""The operator's algebra beside that of dense matrices, and in other libraries' solvers."""

import copy
import pickle

import dense
import numpy as np
import pytest
from dense import random_like, relative_error
from extras import need
from scipy import sparse
from scipy.sparse import linalg

import anova_gpu as ag
from anova_gpu.backends import CPU, choose_backend, home_of, move

TERMS = ag.Terms.up_to(3, (6, 4))
EXPRESSIONS = [
    "F.T",
    "F.conj()",
    "F.H.H",
    "F.T.conj().H",
    "2 * F",
    "F * np.float32(3)",
    "np.complex128(2j) * F",
    "F / 4",
    "-F",
    "F + G",
    "F - 1j * G",
    "F.H @ F",
    "F @ F.H",
    "G.T @ F",
    "(F.H @ G + G.H @ G).H",
    "F @ S",
    "S @ F.H",
    "F.H @ F + 0.5 * S",
    "S - F.T @ G",
]


def pair(rng, basis, device="cpu", rows=70):
    nodes = rng.random((2, rows, 3))
    lazy = [ag.GroupedTransform(X, TERMS, basis, device=device) for X in nodes]
    return lazy, [dense.matrix(X, TERMS, basis) for X in nodes]


@pytest.mark.parametrize("expression", EXPRESSIONS)
@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_an_expression_acts_as_its_matrix_does(device, rng, basis, expression):
    (F, G), (D, E) = pair(rng, basis, device)
    S = sparse.random(43, 43, 0.2, "csr", random_state=0) * (1 + 1j)
    lazy = eval(expression, {"np": np, "F": F, "G": G, "S": S})
    full = eval(expression.replace(".H", ".conj().T"), {"np": np, "F": D, "G": E, "S": S.toarray()})
    assert isinstance(lazy, linalg.LinearOperator)
    assert (lazy.shape, lazy.dtype) == (full.shape, full.dtype)
    backend = choose_backend(device)
    c, y = (random_like(rng, (n, 2), True) for n in full.shape[::-1])
    for product, given, expected in [
        (lambda own: lazy @ own, c, full @ c),
        (lazy.matvec, c[:, 0], full @ c[:, 0]),
        (lazy.rmatmat, y, full.conj().T @ y),
        (lambda own: own @ lazy, y.T, y.T @ full),
        (lambda own: own @ lazy, y[:, 0].real, y[:, 0].real @ full),
    ]:
        for home in (CPU, backend):
            result = product(move(given, home))
            assert home_of(result) is home
            assert relative_error(move(result, CPU), expected) < 1e-12


def test_the_rest_of_scipys_interface(rng):
    (F, _), (D, E) = pair(rng, "exp")
    c, other, gram = rng.normal(size=43), linalg.aslinearoperator(E), D.conj().T @ D
    for lazy, full in [
        (F.transpose(), D.T),
        (F.adjoint() * F, gram),
        ((F.H @ F) ** 2, gram @ gram),
        ((F.H @ F) ** 0, np.eye(43)),
        (F + other, D + E),
        (other - F, E - D),
        (other.T @ F, E.T @ D),
        (F.H.dot(other), D.conj().T @ E),
    ]:
        assert relative_error(lazy @ np.eye(full.shape[1]), full) < 1e-12
    for values in (F * c, F(c), F.dot(list(c)), F.matvec(c[:, None])[:, 0], list(c) @ F.T):
        assert relative_error(values, D @ c) < 1e-12


def test_numbers_leave_float32_as_it_is(rng):
    F = ag.GroupedTransform(rng.random((9, 3)), TERMS, dtype=np.float32)
    scaled = np.float64(2) * F.H @ F / 3
    assert scaled.dtype == (scaled @ np.ones(43, np.float32)).dtype == np.float32


def test_what_makes_no_sense_is_refused(rng):
    (F, _), _ = pair(rng, "cos")
    for job, error, message in [
        (lambda: F + F.T, ValueError, r"add operators of the shapes \(70, 43\) and \(43, 70\)"),
        (lambda: F @ F, ValueError, "multiply operators"),
        (lambda: F @ 2, ValueError, r"with \*"),
        (lambda: F**2, ValueError, "square"),
        (lambda: np.ones(5) @ F, ValueError, r"y must have shape \(70,\)"),
        (lambda: F + 1, TypeError, "unsupported operand"),
    ]:
        with pytest.raises(error, match=message):
            job()


def check_solvers(solvers, F, D, y, place):
    gram = D.conj().T @ D
    squares = np.linalg.eigvalsh(gram)[-3:]
    c, failure = solvers.cg(F.H @ F, F.H @ place(y), rtol=1e-12)
    assert not failure and relative_error(move(c, CPU), dense.ridge(D, y, 0)) < 1e-8
    assert np.allclose(np.sort(move(solvers.eigsh(F.H @ F, 3)[0], CPU)), squares)
    left, values, right = (move(own, CPU) for own in solvers.svds(F, 3))
    assert np.allclose(np.sort(values) ** 2, squares)
    assert np.allclose(D @ right.conj().T, left * values, atol=1e-6)


@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_scipys_solvers_take_it(rng, basis):
    (F, G), (D, E) = pair(rng, basis, rows=150)
    y = rng.normal(size=150)
    check_solvers(linalg, F, D, y, np.asarray)
    c = linalg.lsqr(F + 2 * G, y, damp=1, atol=1e-13, btol=1e-13)[0]
    assert relative_error(c, dense.ridge(D + 2 * E, y, 1)) < 1e-9


@pytest.mark.gpu
@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_cupys_solvers_and_operators_take_it(rng, basis):
    import cupy
    from cupy import cublas
    from cupyx.scipy import sparse as device_sparse
    from cupyx.scipy.sparse import linalg as solvers

    try:
        cublas.nrm2(cupy.ones(8))
    except RuntimeError:
        need(False, "a driver on which all of cuBLAS runs")
    (F, _), (D, E) = pair(rng, basis, "cuda", rows=150)
    y = rng.normal(size=150)
    check_solvers(solvers, F, D, y, cupy.asarray)
    other, ridge = (
        solvers.aslinearoperator(cupy.asarray(E)),
        device_sparse.csr_matrix(sparse.identity(43, F.dtype, "csr")),
    )
    both = F.H @ (other + F) + ridge
    full, c = D.conj().T @ (E + D) + np.eye(43), y[:43].astype(F.dtype)
    assert relative_error((both @ cupy.asarray(c)).get(), full @ c) < 1e-12
    assert relative_error((cupy.asarray(c) @ both).get(), c @ full) < 1e-12
    if basis == "cos":  # CuPy's lsmr drops an imaginary part
        found = solvers.lsmr(F, cupy.asarray(y), damp=1, atol=1e-13, btol=1e-13, maxiter=300)[0]
        assert relative_error(found.get(), dense.ridge(D, y, 1)) < 1e-8


@pytest.mark.parametrize("method", ["direct", "grid", "nufft"])
def test_it_is_pickled_and_copied_after_use(device, rng, method):
    X, c = rng.random((60, 3)), rng.normal(size=43)
    F = ag.GroupedTransform(X, TERMS, "exp", method, device, accuracy=1e-4)
    gram = 2 * F.H @ F + F.H @ F
    values, sums = F @ c, gram @ c
    for duplicate in (copy.copy, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))):
        twin = duplicate(F)
        assert twin is not F and (twin.shape, twin.methods) == (F.shape, F.methods)
        assert relative_error(twin @ c, values) < 1e-13
        assert relative_error(duplicate(gram) @ c, sums) < 1e-13
    assert copy.deepcopy(F).device == F.device
