"""The paper's formulas, written out with no code from the package."""

import itertools

import numpy as np
from scipy.special import eval_chebyu, ndtr


def wave(basis, k, x):
    if basis == "exp":
        return np.exp(2j * np.pi * k * x)
    if basis == "normal":
        return wave("cos", k, ndtr(x))
    return np.sqrt(2) * np.cos(k * (np.pi * x if basis == "cos" else np.arccos(2 * x - 1)))


def slope(basis, k, x):
    if basis == "exp":
        return 2j * np.pi * k * wave(basis, k, x)
    if basis == "normal":
        return slope("cos", k, ndtr(x)) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    if basis == "cheb":
        return 2 * np.sqrt(2) * k * eval_chebyu(k - 1, 2 * x - 1)
    return -np.sqrt(2) * np.pi * k * np.sin(np.pi * k * x)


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


def at_frequencies(X, frequencies, basis="cos", derivative=None):
    """A column for each row of the frequencies; or its derivative in that variable."""
    X = np.asarray(X, float)
    bases = [basis] * X.shape[1] if isinstance(basis, str) else basis
    columns = 1
    for v, (own, k) in enumerate(zip(bases, frequencies.T, strict=True)):
        x = X[:, [v]]
        columns = columns * (
            slope(own, k, x) if v == derivative else np.where(k, wave(own, k, x), 1)
        )
    return columns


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
