"""Series with the same terms, at nodes. What depends on the series alone is worked out once."""

import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from anova_gpu.backends import Array, Backend
from anova_gpu.backends.protocol import DirectSums
from anova_gpu.series.layout import Layout, lay_out
from anova_gpu.series.plain_matrix import PlainMatrix
from anova_gpu.series.terms import Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.tabulated import Levels, TabulatedSeries

_MANY_NODES = 4096  # fewer do not repay tables, nor the fetching of their cells
_PLAIN_VALUES = 2**18  # of a matrix that NumPy makes at once


def evaluate_once(terms: Terms, coefficients: np.ndarray, nodes: Nodes) -> Array:
    """Evaluate series that serve only these nodes. Each is a row, as in the result."""
    backend, columns = nodes.backend, _columns_in_use(coefficients)
    given = backend.asarray(coefficients.take(columns, axis=1))
    if len(nodes) * len(columns) > backend.unplanned_work:
        operator = Operator(nodes, terms, columns=columns if len(columns) < terms.size else None)
        if len(operator.plan.direct) < len(terms):
            return operator.forward(given)
    return backend.direct_sums(nodes.angles, lay_out(terms, nodes.bases, columns)).forward(given)


def evaluate_each(series: Sequence[tuple[Terms, np.ndarray]], nodes: Nodes) -> Iterator[Array]:
    """Do `evaluate_once` for many terms and coefficients. Yield (some of them, batch, nodes)."""
    backend = nodes.backend
    step = max(1, backend.stream_values // (len(nodes) * len(series[0][1]))) if series else 1
    for start in range(0, len(series), step):
        some = series[start : start + step]
        columns = [_columns_in_use(coefficients) for _, coefficients in some]
        if len(nodes) * max(map(len, columns)) > backend.unplanned_work:
            yield from (evaluate_once(*own, nodes)[None] for own in some)
            continue
        pairs = list(zip(some, columns, strict=True))
        layouts = [lay_out(terms, nodes.bases, used) for (terms, _), used in pairs]
        given = np.hstack([coefficients[:, used] for (_, coefficients), used in pairs])
        values = backend.direct_parts(nodes.angles, layouts).forward(backend.asarray(given))
        yield values.transpose(1, 0, 2)


def _columns_in_use(coefficients: np.ndarray) -> np.ndarray:
    return np.union1d([0], np.flatnonzero(coefficients.any(axis=0)))


class BasisFunctions:
    """Some columns of a series's matrix, ready for any nodes and threads."""

    def __init__(self, terms: Terms, bases: tuple[str, ...], columns: np.ndarray) -> None:
        self._arguments = terms, bases, columns
        self.size = len(columns)
        self._sums: dict[tuple[Backend, np.dtype], DirectSums] = {}

    def __reduce__(self) -> Any:
        return BasisFunctions, self._arguments  # nothing on a device

    @cached_property
    def layout(self) -> Layout:
        return lay_out(*self._arguments)

    def forward(self, coefficients: np.ndarray, nodes: Nodes) -> Array:
        if nodes.backend.spares_compiling(len(nodes) * self.size):
            return np.hstack([coefficients @ block for block in self._plain_blocks(nodes)])
        return self._sums_at(nodes).forward(nodes.backend.asarray(coefficients))

    def blocks(self, nodes: Nodes, step: int) -> Iterator[Array]:
        """Yield (functions, at most `step` nodes)."""
        if nodes.backend.spares_compiling(len(nodes) * self.size):
            yield from self._plain_blocks(nodes)
            return
        sums = self._sums_at(nodes)
        for start in range(0, len(nodes), step):
            yield sums.block(start, min(start + step, len(nodes)))

    def _sums_at(self, nodes: Nodes) -> DirectSums:
        if (key := (nodes.backend, nodes.precision)) not in self._sums:
            blank = nodes.backend.xp.zeros((len(nodes.angles), 1), nodes.precision)
            self._sums[key] = nodes.backend.direct_sums(blank, self.layout)
        return self._sums[key].at(nodes.angles)

    def _plain_blocks(self, nodes: Nodes) -> Iterator[np.ndarray]:
        step = _PLAIN_VALUES // self.size + 1
        for start in range(0, max(len(nodes), 1), step):
            yield self._plain.block(nodes.angles[:, start : start + step])

    @cached_property
    def _plain(self) -> PlainMatrix:
        return PlainMatrix(self.layout)


class Evaluator:
    """A series of a fitted model, ready for any nodes and threads."""

    def __init__(
        self, terms: Terms, coefficients: np.ndarray, bases: tuple[str, ...], levels: Levels
    ) -> None:
        self._arguments = terms, coefficients, bases, levels
        self._columns = _columns_in_use(coefficients[None])
        self._coefficients = coefficients[None, self._columns]
        self._functions = BasisFunctions(terms, bases, self._columns)
        self._tables: dict[Backend, TabulatedSeries] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return Evaluator, self._arguments  # no lock, and nothing on a device

    def __call__(self, nodes: Nodes) -> Array:
        if tables := self._tables_for(nodes):
            return tables(nodes)[0]
        return self._functions.forward(self._coefficients, nodes)[0]

    @staticmethod
    def several(evaluators: Sequence["Evaluator"], nodes: Nodes) -> list[Array]:
        """Evaluate series with different terms. Direct sums share their waves."""
        backend = nodes.backend
        direct = [own for own in evaluators if not own._tables_for(nodes)]
        values: dict[Evaluator, Array] = {}
        if direct:
            parts = backend.direct_parts(nodes.angles, [own._functions.layout for own in direct])
            vector = np.concatenate([own._coefficients for own in direct], axis=1)
            values = dict(zip(direct, parts.forward(backend.asarray(vector))[0], strict=True))
        return [values[own] if own in values else own(nodes) for own in evaluators]

    def _tables_for(self, nodes: Nodes) -> TabulatedSeries | None:
        """Give None where direct sums are the quickest."""
        backend, (terms, _, _, levels) = nodes.backend, self._arguments
        if len(nodes) < _MANY_NODES or len(nodes) * len(self._columns) <= backend.unplanned_work:
            return None
        with self._lock:
            if backend not in self._tables:
                self._tables[backend] = TabulatedSeries(
                    terms, self._columns, self._coefficients, levels, nodes
                )
        return self._tables[backend] if self._tables[backend].has_grids else None
