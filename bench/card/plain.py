"""The peer: cosine terms up to order 2 as one would write them with CuPy alone."""

import math
from collections.abc import Iterator
from typing import Any

import anova_gpu as ag

_BLOCK_VALUES = 2**27  # of the tables or the dense matrix for one block of rows


class PlainTransform:
    """For terms with one bandwidth an order. Each pair is one matrix product."""

    def __init__(self, xp: Any, X: Any, terms: ag.Terms) -> None:
        self._xp, self._X, self._terms = xp, X, terms
        self._widest = max(max(widths) for widths in terms.values())

    def forward(self, c: Any) -> Any:
        values = self._xp.full(len(self._X), 0, self._X.dtype) + c[0]
        for rows, waves in self._blocks(self._X.shape[1] * self._widest):
            for term, (first, *others) in self._factors(waves):
                own = c[self._terms.slice(term)]
                if others:
                    values[rows] += ((first @ own.reshape(first.shape[1], -1)) * others[0]).sum(1)
                else:
                    values[rows] += first @ own
        return values

    def adjoint(self, y: Any) -> Any:
        sums = self._xp.zeros(self._terms.size, self._X.dtype)
        sums[0] = y.sum()
        for rows, waves in self._blocks(self._X.shape[1] * self._widest):
            for term, (first, *others) in self._factors(waves):
                weighted = y[rows, None] * others[0] if others else y[rows]
                sums[self._terms.slice(term)] += (first.T @ weighted).ravel()
        return sums

    def normal_equations(self, y: Any) -> tuple[Any, Any]:
        """F^T F and F^T y, from dense blocks."""
        gram = self._xp.zeros((self._terms.size,) * 2)
        for _, waves in self._blocks(self._terms.size):
            columns = [self._xp.ones((len(waves[0]), 1))]
            for _, (first, *others) in self._factors(waves):
                products = first[:, :, None] * others[0][:, None] if others else first
                columns.append(products.reshape(len(first), -1))
            block = self._xp.concatenate(columns, axis=1)
            gram += block.T @ block
        return gram, self.adjoint(y)

    def _blocks(self, width: int) -> Iterator[tuple[slice, list[Any]]]:
        step = _BLOCK_VALUES // width
        turns = math.pi * self._xp.arange(1, self._widest, dtype=self._X.dtype)
        for start in range(0, len(self._X), step):
            rows = slice(start, start + step)
            yield rows, [math.sqrt(2) * self._xp.cos(x[:, None] * turns) for x in self._X[rows].T]

    def _factors(self, waves: list[Any]) -> Iterator[tuple[tuple[int, ...], list[Any]]]:
        for term, widths in self._terms.items():
            yield term, [waves[v][:, : n - 1] for v, n in zip(term, widths, strict=True)]


def ridge_by_cholesky(xp: Any, X: Any, y: Any, terms: ag.Terms) -> Any:
    """The fitted values, for alpha = 1."""
    from cupyx.scipy.linalg import solve_triangular

    F = PlainTransform(xp, X, terms)
    gram, sums = F.normal_equations(y)
    factor = xp.linalg.cholesky(gram + xp.eye(terms.size))
    half = solve_triangular(factor, sums, trans="N", lower=True)
    return F.forward(solve_triangular(factor, half, trans="C", lower=True))


def ridge_by_cg(xp: Any, X: Any, y: Any, terms: ag.Terms, tolerance: float) -> Any:
    """The same by conjugate gradients."""
    F = PlainTransform(xp, X, terms)
    residual = direction = F.adjoint(y)
    c, size = xp.zeros(terms.size), (residual**2).sum()
    goal = tolerance**2 * float(size)
    while float(size) > goal:
        image = F.adjoint(F.forward(direction)) + direction
        step = size / (direction * image).sum()
        c, residual = c + step * direction, residual - step * image
        last_size, size = size, (residual**2).sum()
        direction = residual + size / last_size * direction
    return F.forward(c)
