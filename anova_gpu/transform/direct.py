"""The direct engine: exact sums, and dense blocks of the matrix."""

import copy
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.backends.protocol import DirectSums
from anova_gpu.series.layout import Layout, lay_out
from anova_gpu.series.terms import Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.real_form import RealEngine

_MOST_SINGLE_ROWS = 4096  # of a block in float32, whose sums lose digits as they grow
_REMEMBERED_COLUMNS = 2048


@lru_cache(32)
def _remembered(terms: Terms, bases: tuple[str, ...], columns: tuple[int, ...]) -> Layout:
    """A search takes each core to many rows and weights, and a small one costs less to use than to
    lay out."""
    return lay_out(terms, bases, np.array(columns, np.int64))


class DirectEngine(RealEngine):
    _sums: DirectSums

    def __init__(self, nodes: Nodes, terms: Terms, columns: np.ndarray | None = None) -> None:
        """With `columns`, for a real F only, the matrix is F[:, columns]."""
        super().__init__(nodes, terms)
        if columns is not None and len(columns) <= _REMEMBERED_COLUMNS:
            layout = _remembered(self._real_terms, tuple(nodes.bases), tuple(columns.tolist()))
        else:
            layout = lay_out(self._real_terms, nodes.bases, columns)
        self.layout, self._real_size = layout, layout.size
        self._sums = self._backend.direct_sums(nodes.angles, layout)

    def at(self, nodes: Nodes) -> "DirectEngine":
        """Give the same matrix at other nodes, of the same bases, device and precision."""
        moved = copy.copy(self)
        moved._nodes, moved._sums = nodes, self._sums.at(nodes.angles)
        return moved

    def block(self, start: int, stop: int) -> Array:
        """The conjugate transpose of rows start..stop of F."""
        block = self._sums.block(start, stop)
        return block if self._collect is None else self._collect @ block.astype(np.complex128)

    def spans(self, longest: bool = False) -> Iterator[tuple[int, int]]:
        """Ranges of rows whose dense blocks fit in memory and are long enough for BLAS."""
        rows = max(1, self._backend.spare_bytes() // (32 * self._real_size))
        if not longest:
            rows = min(rows, max(512, rows // 8))
        if self._nodes.precision == np.float32:
            rows = min(rows, _MOST_SINGLE_ROWS)
        for start in range(0, len(self._nodes), rows):
            yield start, min(start + rows, len(self._nodes))

    def gram(self, weights: Array | None, precision: type | None = None) -> Array:
        """F^H W F, by products of this precision or the nodes'."""
        xp = self._backend.xp

        def blocks() -> Iterator[Array]:
            for start, stop in self.spans():
                block = self._sums.block(start, stop)
                block = block.astype(precision or block.dtype, copy=False)
                if weights is not None:
                    block *= xp.sqrt(weights[start:stop]).astype(block.dtype)
                yield block

        gram = self._backend.gram(blocks(), self._real_size)
        if self._collect is None:
            return gram
        return self._collect @ (self._collect @ gram.astype(np.complex128)).conj().T
