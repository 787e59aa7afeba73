"""The paper's formulas, written out with no code from the package."""

import itertools

import numpy as np


def wave(basis, k, x):
    if basis == "exp":
        return np.exp(2j * np.pi * k * x)
    return np.sqrt(2) * np.cos(k * (np.pi * x if basis == "cos" else np.arccos(2 * x - 1)))


def frequencies(basis, N):
    return [k for k in range(-N // 2, N // 2) if k] if basis == "exp" else list(range(1, N))


def matrix(X, terms, basis="cos"):
    X = np.asarray(X, float)
    bases = [basis] * X.shape[1] if isinstance(basis, str) else basis
    columns = [np.ones(len(X), complex if "exp" in bases else float)]
    for term in sorted(terms, key=lambda u: (len(u), u)):
        axes = [
            [wave(bases[v], k, X[:, v]) for k in frequencies(bases[v], N)]
            for v, N in zip(term, terms[term], strict=True)
        ]
        columns += [np.prod(factors, axis=0) for factors in itertools.product(*axes)]
    return np.column_stack(columns)


def ridge(F, y, alpha, weights=None, penalty=None):
    root = np.ones(len(F)) if weights is None else np.sqrt(weights)
    penalty = np.ones(F.shape[1]) if penalty is None else penalty
    stacked = np.vstack([F * root[:, None], np.diag(np.sqrt(alpha * penalty))])
    padded = np.concatenate([(np.asarray(y).T * root).T, np.zeros((F.shape[1], *np.shape(y)[1:]))])
    return np.linalg.lstsq(stacked, padded, rcond=None)[0]


def relative_error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def random_like(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)
