"""The core of a model: the coefficients whose Gram matrix is held and factored."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from anova_gpu.backends import Array, Backend, move, move_together
from anova_gpu.boundary.deadline import check_time
from anova_gpu.series.terms import Term, Terms, unchecked_terms
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.planner import direct_plan

# Sums over fewer stay in float64. They cost little, and a small fit then compiles each kernel once.
MANY_NODES = 4_000

Indices = Mapping[Term, np.ndarray]


def enclosing_terms(*models: Indices) -> Terms:
    """Find the smallest bandwidths that hold all these coefficients."""
    widths = (
        {
            term: tuple(n + 2 for n in indices.max(axis=0).tolist())
            for term, indices in model.items()
        }
        for model in models
    )
    return _widest(*widths)


def _widest(*models: Mapping[Term, tuple[int, ...]]) -> Terms:
    widths: dict[Term, tuple[int, ...]] = {}
    for model in models:
        for term, own in model.items():
            widths[term] = tuple(map(max, own, widths.get(term, own)))
    return unchecked_terms(widths)


def columns_in(terms: Terms, model: Indices) -> np.ndarray:
    """Find where the constant and then the model's coefficients sit in the vector of `terms`."""
    columns = [
        terms.slice(term).start
        + np.ravel_multi_index(tuple(indices.T), [n - 1 for n in terms[term]])
        for term, indices in model.items()
    ]
    return np.concatenate([np.zeros(1, np.int64), *columns])


class Core:
    """Some columns of F at the sample's nodes, with weights and targets on the same device."""

    def __init__(
        self,
        nodes: Nodes,
        y: Array,
        weights: Array,
        indices: Indices,
        previous: "Core | None" = None,
        precision: type = np.float64,
        gram: Array | None = None,
        device: Backend | None = None,
        n_rows: float | None = None,
    ) -> None:
        """Form the Gram matrix F' W F, unless it is given.

        `precision` is that of the products behind it, and of its factors. It is summed on the
        `device`, wherever the nodes are; or extended from that of a `previous` core, which must
        have the same nodes and weights. `n_rows` is their sum, if that is known.
        """
        check_time()
        self._device = device or nodes.backend
        self.precision = precision
        self.wave_precision = precision if len(nodes) >= MANY_NODES else np.float64
        self.nodes = nodes
        self.y = y
        self.weights = weights
        self.indices = indices
        self.backend, self.n_rows = nodes.backend, n_rows or float(weights.sum())
        self._terms = enclosing_terms(indices)
        self._columns = columns_in(self._terms, indices)
        self.engine = DirectEngine(nodes, self._terms, self._columns)
        if gram is None and previous and precision in (np.float32, previous.precision):
            gram = self._extend_gram(previous)
        self.gram = self._sum_gram() if gram is None else gram

    @cached_property
    def target_sums(self) -> tuple[Array, Array]:
        """F' W y and y' W y, on the device."""
        centred = self.without_intercepts(self.y[None])
        right_side = self.engine.pull_back(None, centred, self.weights)[0]
        return right_side, (self.weights * self.y * centred).sum()

    def without_intercepts(self, values: Array) -> Array:
        """Take out of (any, rows) the part that is due to groups, of which there are none here."""
        return values

    def engine_at(self, nodes: Nodes) -> DirectEngine:
        return DirectEngine(nodes, self._terms, self._columns)

    def operator_at(self, nodes: Nodes) -> Operator:
        return Operator(nodes, self._terms, columns=self._columns, plan=direct_plan(self._terms))

    def _sum_gram(self) -> Array:
        engine = self.engine_at(self.nodes.astype(self.wave_precision).on(self._device))
        return move(engine.gram(move(self.weights, self._device), self.precision), self.backend)

    def _extend_gram(self, previous: "Core") -> Array:
        """Copy what the previous Gram matrix holds, and compute only the new rows and columns."""
        backend = self.backend
        both = _widest(self._terms, previous._terms)
        ours, theirs = columns_in(both, self.indices), columns_in(both, previous.indices)
        _, kept, source = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
        if len(kept) < len(ours) / 2:  # a whole matrix is half the work, by its symmetry
            return self._sum_gram()
        sources = np.zeros(len(ours), int)  # any will do for a new coefficient
        sources[kept] = source
        index, new = move_together([sources, np.delete(np.arange(len(ours)), kept)], backend)
        gram = previous.gram.take(index, axis=0).take(index, axis=1)
        if len(new):
            rows = self._gram_rows(new)
            gram[:, new] = rows.T
            gram[new] = rows
        return gram

    def _gram_rows(self, places: Array) -> Array:
        engine = self.engine_at(self.nodes.astype(self.wave_precision))
        weights: Array = self.weights.astype(self.precision)
        rows = self.backend.xp.zeros((len(places), len(self._columns)))
        for start, stop in engine.spans():
            block: Array = engine.block(start, stop).astype(self.precision, copy=False)
            rows += self.backend.products(block.take(places, axis=0) * weights[start:stop], block)
        return rows
