"""The check that every engine must pass."""

import dense
import numpy as np
from dense import random_like, relative_error

import anova_gpu as ag


def check_products(X, terms, basis, tolerance, columns=(), **options):
    rng = np.random.default_rng(1)
    F, D = ag.GroupedTransform(X, terms, basis, **options), dense.matrix(X, terms, basis)
    is_complex = np.iscomplexobj(D)
    c = random_like(rng, (terms.size, *columns), is_complex)
    y = random_like(rng, (len(X), *columns), is_complex)
    forward, adjoint = F @ c, F.H @ y
    assert F.shape == D.shape
    assert forward.dtype == adjoint.dtype == F.dtype
    assert relative_error(forward, D @ c) < tolerance
    assert relative_error(adjoint, D.conj().T @ y) < tolerance
    assert relative_error(F.normal(c), D.conj().T @ (D @ c)) < tolerance
    dot_test = abs(np.vdot(y, forward) - np.vdot(adjoint, c))
    assert dot_test < 100 * np.finfo(F.dtype).eps * np.linalg.norm(y) * np.linalg.norm(forward)
    return F
