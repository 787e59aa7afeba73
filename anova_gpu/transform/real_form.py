"""Fourier terms by real kernels.

Since exp(i k t) = cos(k t) + i sin(k t), a Fourier model is F = B S with a real matrix B and a
sparse matrix S. So the kernels need no complex arithmetic, and do half the multiplications.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.backends.protocol import Sums
from anova_gpu.series.frequencies import form_of, term_frequencies
from anova_gpu.series.frequency_lists import distinct_rows
from anova_gpu.series.terms import (
    MAX_COEFFICIENTS,
    Term,
    Terms,
    frequency_lists,
    listed_terms,
    term_starts,
)
from anova_gpu.transform.nodes import Nodes


class RealEngine:
    """A subclass provides `_sums`, the products with B for the `_real_terms`."""

    _sums: Sums

    def __init__(self, nodes: Nodes, terms: Terms) -> None:
        self._nodes, self._backend = nodes, nodes.backend
        self._spread = self._collect = None
        if "exp" in nodes.bases:
            terms, spread = _real_form(terms, nodes.bases)
            self._spread = self._backend.sparse(spread)
            self._collect = self._backend.sparse(spread.conj().T.tocsr())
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


def _real_form(terms: Terms, bases: Sequence[str]) -> tuple[Terms, Any]:
    """Give the terms of B, and S."""
    from scipy import sparse

    periodic, lists = [basis == "exp" for basis in bases], frequency_lists(terms)
    sizes = np.diff(term_starts(terms), append=terms.size).tolist()
    entries = sum(n << sum(periodic[v] for v in u) for u, n in zip(terms, sizes, strict=True))
    if entries > MAX_COEFFICIENTS:
        raise ValueError(
            f"these 'exp' terms expand into {entries:,} real waves, and the "
            f"limit is {MAX_COEFFICIENTS:,}; lower the order or the bandwidths"
        )

    known: dict[Any, tuple[np.ndarray, Any]] = {}
    real_lists, blocks = {}, []
    for term in terms:
        key = form_of(terms, term, bases)
        if key not in known:
            waves, block = _real_waves(term_frequencies(terms, term, bases), key.bases)
            known[key] = waves, sparse.coo_matrix(block)
        blocks.append(known[key][1])
        if term in lists:
            real_lists[term] = known[key][0]
    real_terms = listed_terms(real_lists, {u: real_bandwidths(u, terms, periodic) for u in terms})
    return real_terms, sparse.block_diag([[[1]], *blocks], "csr", np.complex128)


def _real_waves(frequencies: np.ndarray, bases: Sequence[str]) -> tuple[np.ndarray, Any]:
    """List the products of ladder rows that one term needs, and the entries of its block of S."""
    rows, columns = frequencies.copy(), np.arange(len(frequencies))
    weights = np.ones(len(rows), np.complex128)
    for axis in (axis for axis, basis in enumerate(bases) if basis == "exp"):
        k, sines = rows[:, axis].copy(), rows.copy()
        rows[:, axis], sines[:, axis] = 2 * abs(k) - 1, 2 * abs(k)
        rows, columns = np.concatenate([rows, sines]), np.tile(columns, 2)
        weights = np.concatenate([weights, 1j * np.sign(k) * weights])
    waves, numbers = distinct_rows(rows)
    return waves, (weights, (numbers, columns))
