import dense
import numpy as np
import pytest
from scipy import sparse

import anova_gpu as ag

TERMS = ag.Terms.up_to(2, (4, 2))
X, Y = np.random.default_rng(0).random((30, 2)), np.random.default_rng(1).normal(size=30)


def changed(array, index, value):
    copy = array.copy()
    copy[index] = value
    return copy


def read_only(array):
    copy = array.copy()
    copy.flags.writeable = False
    return copy


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": changed(X, (7, 1), np.nan), "method": "nufft"}, "X contains NaN at row 7, column 1"),
        ({"X": changed(X, (2, 0), -np.inf), "basis": "exp"}, "X contains infinity at row 2"),
        ({"X": changed(X, (3, 1), 1.01)}, r"outside the domain \[0, 1\].*row 3, column 1 is 1.01"),
        ({"X": X[:, 0]}, r"X must have shape \(rows, variables\)"),
        ({"X": X[:0], "y": Y[:0]}, "X has no rows"),
        ({"X": X + 0j}, "X must hold real numbers"),
        ({"X": X.astype(str)}, "X must hold real numbers"),
        ({"X": [[0.1, 0.2], [0.3]]}, "X must be a rectangular array"),
        ({"X": sparse.csr_matrix(X)}, "toarray"),
        ({"X": np.ma.masked_less(X, 0.1)}, "masked"),
        ({"y": changed(Y, 4, np.nan)}, "y contains NaN at row 4"),
        ({"y": Y[1:]}, r"y must have shape \(30,\)"),
        ({"terms": ag.Terms({(0, 2): 4})}, "names variable 2, but X has only 2 columns"),
        ({"terms": [(0,)]}, "terms must be a Terms object"),
        ({"terms": ag.Terms({(0,): 5}), "basis": "exp"}, "even bandwidths"),
        ({"basis": "sin"}, "basis must be one of"),
        ({"basis": ["cos"]}, "basis has 1 entries for 2 variables"),
        ({"alpha": -1}, "alpha must not be negative"),
        ({"alpha": np.nan}, "alpha must be finite"),
        ({"alpha": [1, 2]}, "regularization_path"),
        ({"solver": "qr"}, "solver must be one of"),
        ({"method": "fft"}, "method must be one of"),
        ({"device": "tpu"}, "device must be"),
        ({"dtype": int}, "dtype must be float32 or float64"),
        ({"tol": -1}, "tol must not be negative"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"sample_weight": -np.ones(30)}, "sample_weight must not be negative"),
        ({"sample_weight": np.zeros(30)}, "zero for all rows"),
        ({"penalty": np.ones(3)}, r"penalty must have shape \(8,\)"),
        ({"penalty": np.zeros(8)}, "penalty must be positive"),
    ],
)
def test_bad_input_is_named(device, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ag.approximate(**{"X": X, "y": Y, "terms": TERMS, "device": device} | change)


def test_products_and_evaluation_check_their_input(device):
    F = ag.GroupedTransform(X, TERMS, device=device)
    with pytest.raises(ValueError, match=r"c must have shape \(8,\)"):
        F @ np.ones(9)
    with pytest.raises(ValueError, match="y contains NaN at row 4"):
        F.H @ changed(Y, 4, np.nan)
    with pytest.raises(ValueError, match="X has 1 columns, but the expansion has 2"):
        ag.Expansion(TERMS, np.ones(8), device=device)(X[:, :1])


def test_a_direct_solve_that_is_too_large_is_refused():
    nodes = np.full((20_000, 1), 0.5)
    with pytest.raises(ValueError, match="limit is 16,384"):
        ag.approximate(nodes, nodes, ag.Terms({(0,): 30_000}), solver="direct")


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        lambda a: a.repeat(2, axis=0)[::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: (a > 0.5).astype(int),
        lambda a: a > 0.5,
    ],
)
@pytest.mark.parametrize("method", ["direct", "nufft"])
def test_any_array_layout_works_and_stays_unchanged(device, convert, method):
    nodes, values, weights = convert(X), convert(Y), convert(X[:, 0])
    before = [np.array(a, float) for a in (nodes, values, weights)]
    f = ag.approximate(
        nodes, values, TERMS, solver="cgls", sample_weight=weights, method=method, device=device
    )
    D = dense.matrix(before[0], TERMS)
    assert f(nodes) == pytest.approx(D @ dense.ridge(D, before[1], 1, before[2]), abs=1e-8)
    F = ag.GroupedTransform(nodes, TERMS, method=method, device=device)
    assert F.H @ values == pytest.approx(D.T @ before[1], abs=1e-8)
    assert all(map(np.array_equal, before, (nodes, values, weights)))
