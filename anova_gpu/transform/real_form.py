"""Fourier terms by real kernels.

Since exp(i k t) = cos(k t) + i sin(k t), a Fourier model is F = B S with a real matrix B and a
sparse matrix S. So the kernels need no complex arithmetic, and do half the multiplications.
"""

import math
from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.backends.protocol import Sums
from anova_gpu.series.bases import frequencies
from anova_gpu.series.terms import MAX_COEFFICIENTS, Term, Terms, unchecked_terms
from anova_gpu.transform.nodes import Nodes


class RealEngine:
    """A subclass provides `_sums`, the products with B for the `_real_terms`."""

    _sums: Sums

    def __init__(self, nodes: Nodes, terms: Terms) -> None:
        self._nodes, self._backend = nodes, nodes.backend
        fourier = [basis == "exp" for basis in nodes.bases]
        self._spread = self._collect = None
        if any(fourier):
            real_terms = unchecked_terms({u: real_bandwidths(u, terms, fourier) for u in terms})
            spread = _real_form(terms, real_terms, fourier)
            self._spread = self._backend.sparse(spread)
            self._collect = self._backend.sparse(spread.conj().T.tocsr())
            terms = real_terms
        self._real_terms = terms

    def forward(self, coefficients: Array) -> Array:
        values = self._sums.forward(self._to_real(coefficients))
        return values if self._spread is None else join_parts(values)

    def pull_back(
        self, coefficients: Array | None, values: Array | None, weights: Array | None
    ) -> Array:
        real = None if coefficients is None else self._to_real(coefficients)
        if self._collect is None:
            return self._sums.pull_back(real, values, weights)
        parts = None if values is None else split_parts(values, self._backend.xp)
        return (self._collect @ join_parts(self._sums.pull_back(real, parts, weights)).T).T

    def _to_real(self, coefficients: Array) -> Array:
        if self._spread is None:
            return coefficients
        spread = self._spread @ coefficients.T.astype(np.complex128)
        return split_parts(spread.T, self._backend.xp)


def split_parts(batch: Array, xp: ModuleType) -> Array:
    """A complex batch as a real one of twice the length."""
    return xp.concatenate([batch.real, batch.imag])


def join_parts(batch: Array) -> Array:
    return batch[: len(batch) // 2] + 1j * batch[len(batch) // 2 :]


def real_bandwidths(term: Term, terms: Terms, periodic: Sequence[bool]) -> tuple[int, ...]:
    """The N - 1 Fourier frequencies of an axis need N rows of cosines and sines."""
    return tuple(n + periodic[v] for v, n in zip(term, terms[term], strict=True))


def _real_form(terms: Terms, real_terms: Terms, periodic: Sequence[bool]) -> Any:
    from scipy import sparse

    keys = [tuple((n, periodic[v]) for v, n in zip(u, terms[u], strict=True)) for u in terms]
    entries = sum(math.prod((n - 1) * (1 + fourier) for n, fourier in key) for key in keys)
    if max(entries, real_terms.size) > MAX_COEFFICIENTS:
        raise ValueError(
            f"these 'exp' terms expand into {entries:,} real waves, and the "
            f"limit is {MAX_COEFFICIENTS:,}; lower the order or the bandwidths"
        )

    def one_axis(bandwidth: int, fourier: bool) -> Any:
        if not fourier:
            return sparse.identity(bandwidth - 1, format="coo")
        k = frequencies("exp", bandwidth)
        rows = np.concatenate([2 * abs(k) - 2, 2 * abs(k) - 1])
        weights = np.concatenate([np.ones(len(k)), 1j * np.sign(k)])
        return sparse.coo_matrix((weights, (rows, np.tile(np.arange(len(k)), 2))))

    blocks = {
        key: reduce(lambda a, b: sparse.kron(a, b, "coo"), (one_axis(*axis) for axis in key))
        for key in set(keys)
    }
    return sparse.block_diag([[[1]], *(blocks[key] for key in keys)], "csr", np.complex128)
