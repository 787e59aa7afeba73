"""Least squares for rows that come in groups, with their random intercepts integrated out.

If those have the variance r times that of the noise, generalised least squares takes from each sum
of products a' W b the part sum_g t_g (sum_g w a) (sum_g w b), with t_g = r / (1 + r sum_g w)
(Searle, Casella and McCulloch, Variance Components, 1992). So a column that only tells the groups
apart has as much evidence as there are groups, and not rows.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from anova_gpu.backends import Array, Backend, move
from anova_gpu.bayes.core import Core, Indices
from anova_gpu.bayes.prior import Variables
from anova_gpu.features.encoder import VALUE
from anova_gpu.features.groups import Membership
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

_FINEST_CELLS = 64  # of a number; rows of a group that share one are alike to all its usual waves
_SMOOTH_WAVES, _TELLING_PAIRS = 8, 4_000  # so many pairs of rows show those waves' correlation
_TELLING_GROUPS = 1_000  # their leverages stand for those of all


class Efficiency(NamedTuple):
    """The share of the rows' information on a term that their groups' intercepts leave."""

    within: float  # for a term that varies freely within groups
    between: float  # and for one that is constant in each
    likeness: np.ndarray  # by variable: how often two rows of a group agree in it, beyond chance
    smooth: dict[int, np.ndarray]  # for a number's first waves, their correlation in such rows

    def __call__(self, term: Term) -> float:
        shared = math.prod(self.likeness[v] for v in set(term))
        return float(shared * self.between + (1 - shared) * self.within)

    def by_wave(self, term: Term, counts: Mapping[int, int]) -> np.ndarray:
        """Give it for each product of so many first waves.

        A number that changes little within groups, as time does in its stretches, has slow waves
        that are nearly constant there.
        """
        shared = np.ones(1)
        for v in term:
            likeness = np.full(counts[v], self.likeness[v])
            known = self.smooth.get(v, likeness)[: counts[v]]
            likeness[: len(known)] = known
            shared = np.outer(shared, likeness).ravel()
        return shared * self.between + (1 - shared) * self.within


def _wave_correlations(angles: np.ndarray, others: np.ndarray) -> np.ndarray:
    first, second = np.cos(
        np.arange(1, _SMOOTH_WAVES + 1)[:, None] * np.array([[angles], [others]])
    )
    variances = first.var(axis=1) + second.var(axis=1)
    return np.maximum(1 - np.mean((first - second) ** 2, axis=1) / (variances + 1e-300), 0)


class GroupedRows:
    """Weighted nodes in groups, as all cores of one least-squares problem share them."""

    def __init__(
        self, nodes: Nodes, weights: Array, groups: Membership, ratios: np.ndarray | float
    ) -> None:
        """Take r for all groups, or for each."""
        self.nodes, self.weights, self.groups = nodes, weights, groups
        self._host_weights = nodes.backend.to_host(weights)
        self._totals = np.bincount(groups.codes, self._host_weights)
        self._reliabilities = ratios * self._totals / (1 + ratios * self._totals)
        self._takes = self._reliabilities / self._totals  # t
        self._order = np.argsort(groups.codes, kind="stable")

    def without_intercepts(self, values: Array) -> Array:
        """Take the groups' likeliest intercepts out of (any, rows)."""
        sums = self.groups.sums(values * self.weights) * self.nodes.backend.asarray(self._takes)
        return values - self.groups.spread(sums).astype(values.dtype, copy=False)

    def efficiency(self, variables: Variables) -> Efficiency:
        n_rows, angles = self._totals.sum(), self.nodes.backend.to_host(self._sorted_nodes.angles)
        between = float(self._totals @ (1 - self._reliabilities) / n_rows)
        within = max(float(1 - self._reliabilities.sum() / n_rows), between)
        are_kin = np.diff(self.groups.codes[self._order]) == 0
        likeness, smooth = np.zeros(len(variables)), {}
        pairs = np.flatnonzero(are_kin)[:: are_kin.sum() // _TELLING_PAIRS + 1]
        for v, variable in enumerate(variables if are_kin.any() else ()):
            n_cells = min(variable.frequencies + 1, _FINEST_CELLS)
            cells = np.floor(angles[v] * n_cells / math.pi) if variable.is_ordered else angles[v]
            chance = np.sum((np.unique(cells, return_counts=True)[1] / len(cells)) ** 2)
            agreement = np.mean(np.diff(cells)[are_kin] == 0)
            likeness[v] = max(agreement - chance, 0) / max(1 - chance, 1e-9)
            if variable.part == VALUE and variable.is_ordered:
                smooth[v] = _wave_correlations(angles[v, pairs], angles[v, pairs + 1])
        return Efficiency(within, between, likeness, smooth)

    def basis_sums(self, core: Core, backend: Backend) -> Iterator[Array]:
        """Yield sqrt(t) sum_g w x for a core's basis functions x, as (functions, some groups)."""
        engine = core.engine_at(self._sorted_nodes.astype(core.wave_precision).on(backend))
        codes, carried = self.groups.codes[self._order], 0
        factors = (self._host_weights[self._order] * np.sqrt(self._takes)[codes]).astype(
            core.wave_precision
        )
        for start, stop in engine.spans():
            ends = np.searchsorted(codes[start:stop], np.arange(codes[start], codes[stop - 1] + 2))
            summing = sparse.csr_matrix((factors[start:stop], np.arange(stop - start), ends))
            rows = backend.xp.ascontiguousarray(engine.block(start, stop).T)
            sums = backend.sparse(summing) @ rows
            sums[0] += carried
            goes_on = stop < len(codes) and codes[stop] == codes[stop - 1]
            carried = sums[-1] if goes_on else 0
            if n_complete := len(sums) - int(goes_on):
                yield backend.xp.ascontiguousarray(sums[:n_complete].T)

    def between_df(self, core: Core, scale: np.ndarray, factor: Array) -> float:
        """Sum the leverages of the groups' means."""
        backend, leverages = core.backend, np.zeros(0)
        for sums in self.basis_sums(core, backend):
            sums = sums[:, : _TELLING_GROUPS - len(leverages)]
            whitened = backend.solve_triangular(
                factor, sums * backend.asarray(scale[:, None], sums.dtype)
            )
            leverages = np.append(leverages, backend.to_host((whitened**2).sum(axis=0)))
            if len(leverages) == _TELLING_GROUPS:
                break
        reliabilities = self._reliabilities[: len(leverages)]
        return float(np.mean(leverages * (1 - reliabilities) / reliabilities)) * len(self._totals)

    @cached_property
    def _sorted_nodes(self) -> Nodes:
        return self.nodes.take(self._order)


class GroupedCore(Core):
    """A core whose sums of products have the groups' intercepts integrated out."""

    def __init__(self, rows: GroupedRows, y: Array, indices: Indices, *others: Any) -> None:
        """Take the `others` as a `Core` does."""
        self.rows = rows
        super().__init__(rows.nodes, y, rows.weights, indices, *others)

    def without_intercepts(self, values: Array) -> Array:
        return self.rows.without_intercepts(values)

    def _sum_gram(self) -> Array:
        shared = self._device.gram(self.rows.basis_sums(self, self._device), len(self._columns))
        return super()._sum_gram() - move(shared, self.backend)

    def _gram_rows(self, places: Array) -> Array:
        rows = super()._gram_rows(places)
        for sums in self.rows.basis_sums(self, self.backend):
            rows -= self.backend.products(sums.take(places, axis=0), sums)
        return rows
