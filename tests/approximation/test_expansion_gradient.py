import dense
import numpy as np
import pytest
from dense import random_like, relative_error
from extras import da, given, st

import anova_gpu as ag
from anova_gpu.backends import CPU, choose_backend, home_of, move

BASES = ["cos", "cheb", "normal", "exp", ("cheb", "exp", "normal", "normal", "cos")]
BOXES = ag.Terms({(0,): 30, (1,): 2, (0, 1): (4, 12), (1, 4): (4, 2), (1, 2, 4): (6, 4, 2)})


def expected_gradient(f, X):
    slopes = [dense.at_frequencies(X, f.frequencies, f.basis, v) for v in range(f.dimension)]
    return np.stack([own @ move(f.coefficients, CPU) for own in slopes], axis=1)


@pytest.mark.parametrize("basis", BASES, ids=str)
@pytest.mark.parametrize("is_cross", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [("c16", 1e-12), ("f8", 1e-12), ("f4", 2e-5)])
@pytest.mark.parametrize("outputs", [(), (3,)])
def test_the_gradient_matches_the_formula(device, rng, basis, is_cross, dtype, tolerance, outputs):
    terms = ag.Terms.hyperbolic_cross(5, (9, 7, 3), basis=basis) if is_cross else BOXES
    c = random_like(rng, (terms.size, *outputs), dtype == "c16").astype(dtype)
    f, X = ag.Expansion(terms, c, basis, dimension=5, device=device), rng.random((50, 5))
    X[:2] = [[0], [1]]
    backend = choose_backend(device)
    slopes = f.gradient(move(X, backend))
    assert home_of(slopes) is backend and slopes.dtype == f(X).dtype
    assert relative_error(move(slopes, CPU), expected_gradient(f, X)) < tolerance


@given(st.lists(st.sampled_from(BASES[:4]), min_size=1, max_size=4), st.integers(0, 30))
def test_the_gradient_of_any_set_is_the_limit_of_differences(bases, count):
    rng, shape = np.random.default_rng(count), (count, len(bases))
    k = rng.integers(-9, 10, shape) * (rng.random(shape) < 0.6)
    terms = ag.Terms.from_frequencies(np.where(np.array(bases) == "exp", k, abs(k)))
    f = ag.Expansion(terms, rng.normal(size=terms.size), bases)
    X, steps = rng.uniform(0.1, 0.9, (7, len(bases))), 1e-6 * np.eye(len(bases))
    differences = np.column_stack([(f(X + step) - f(X - step)) / 2e-6 for step in steps])
    assert np.allclose(f.gradient(X), differences, atol=1e-5)


@pytest.mark.parametrize("basis", ["cos", "cheb", "exp"])
@pytest.mark.parametrize("accuracy", [1e-4, 1e-10])
def test_wide_terms_are_differentiated_within_the_accuracy(rng, basis, accuracy):
    terms = ag.Terms({(0,): 200, (0, 1): 70, (1, 2): (90, 60)})
    f = ag.Expansion(terms, rng.normal(size=terms.size), basis, accuracy=accuracy)
    X = rng.random((20_000, 3))
    error = relative_error(f.gradient(X)[:200], expected_gradient(f, X[:200]))
    assert accuracy / 1e4 < error < 10 * accuracy  # so it was not by direct sums


def test_the_gradient_of_blocks_is_lazy(rng):
    f, X = ag.Expansion(BOXES, rng.normal(size=(BOXES.size, 2))), rng.random((90, 5))
    lazy = f.gradient(da.from_array(X, chunks=(40, 5)))
    assert relative_error(lazy.compute(), expected_gradient(f, X)) < 1e-12


@pytest.mark.parametrize("basis", BASES, ids=str)
def test_the_frequencies_of_boxes_are_in_the_coefficients_order(rng, basis):
    f, X = ag.Expansion(BOXES, np.zeros(BOXES.size), basis), rng.random((9, 5))
    assert f.frequencies.dtype.kind == "i"
    assert np.allclose(dense.at_frequencies(X, f.frequencies, basis), dense.matrix(X, BOXES, basis))
