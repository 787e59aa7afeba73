"""The CPU's own dense routines, against NumPy's."""

import numpy as np
import pytest

from anova_gpu.backends import CPU
from anova_gpu.backends.cpu.grid_kernels import PADDING, run_steps


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-13)])
@pytest.mark.parametrize("size", [1, 128, 129, 531])
def test_the_inverse_from_a_factor(rng, size, dtype, tolerance):
    rows = rng.normal(size=(size, 3 * size))
    matrix = (np.eye(size) + rows @ rows.T / size).astype(dtype)
    factor = CPU.cholesky(matrix.copy())
    before = factor.copy()
    assert np.abs(CPU.cholesky_inverse(factor) - np.linalg.inv(matrix)).max() < tolerance
    assert np.array_equal(factor, before)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("length", [1, 3, 40])
@pytest.mark.parametrize("inner", [2, 5, 19, 33])
def test_a_narrow_step_writes_its_grid_and_nothing_else(rng, dtype, length, inner):
    matrix, box = rng.normal(size=(length, 7)), rng.normal(size=(7, inner))
    matrices = np.r_[matrix.ravel(), matrix.T.ravel(), np.zeros(PADDING)].astype(dtype)
    cells = length * inner
    work = np.r_[np.zeros(cells), box.ravel(), np.ones(PADDING)].astype(dtype)
    rest = work[cells:].copy()
    run_steps(work, matrices, np.array([[1, 7, length, inner, cells, 0, 0, 7, 0, 0, 0]]), False)
    assert work[:cells] == pytest.approx((matrix @ box).ravel(), abs=1e-5)
    assert np.array_equal(work[cells:], rest)
