"""Least squares for rows that come in groups, each with a random intercept of its own.

If those have the variance r times that of the noise, generalised least squares takes from each sum
of products a' W b the part sum_g t_g (sum_g w a) (sum_g w b), with t_g = r / (1 + r sum_g w)
(Searle, Casella and McCulloch, Variance Components, 1992). So a column that only tells the groups
apart has as much evidence as there are groups, and not rows.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from anova_gpu.backends import Array
from anova_gpu.selection.core import Core, Indices
from anova_gpu.transform.nodes import Nodes

_MOST_RATIO = 1e3  # for a target that is constant within groups


class GroupedCore(Core):
    def __init__(
        self,
        nodes: Nodes,
        y: Array,
        weights: Array,
        indices: Indices,
        groups: np.ndarray,
        ratio: float,
    ) -> None:
        super().__init__(nodes, y, weights, indices)
        backend, host_weights = self.backend, self.backend.to_host(weights)
        codes = np.unique(groups, return_inverse=True)[1]
        roots = np.sqrt(ratio / (1 + ratio * np.bincount(codes, host_weights)))
        # (groups, rows): it gives each group's weighted sum, times the root of its t.
        summing = sparse.csc_matrix((host_weights * roots[codes], (codes, np.arange(len(codes)))))
        self._summing = backend.sparse(summing.tocsr())
        self._roots, self._codes = backend.asarray(roots), backend.asarray(codes)
        sums: Array = sum(
            backend.sparse(summing[:, start:stop].tocsr()) @ self.engine.block(start, stop).T
            for start, stop in self.engine.spans()
        )
        self.gram = self.gram - backend.gram([backend.xp.ascontiguousarray(sums.T)], len(self.gram))

    def without_intercepts(self, values: Array) -> Array:
        return values - (self._roots * (self._summing @ values))[self._codes]

    @cached_property
    def squares(self) -> float:
        return float((self.weights * self.y * self.without_intercepts(self.y)).sum())

    @cached_property
    def right_side(self) -> Array:
        return self.engine.pull_back(None, self.without_intercepts(self.y)[None], self.weights)


def variance_ratio(residuals: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> float:
    """Between groups over within them, by the analysis of variance."""
    codes = np.unique(groups, return_inverse=True)[1]
    totals = np.bincount(codes, weights)
    n_rows, n_groups = len(codes), len(totals)
    if not 1 < n_groups < n_rows:
        return 0.0
    means = np.bincount(codes, weights * residuals) / totals
    within = weights @ (residuals - means[codes]) ** 2 / (n_rows - n_groups)
    squares = totals @ (means - np.average(means, weights=totals)) ** 2
    between = (squares - (n_groups - 1) * within) / (totals.sum() - totals @ totals / totals.sum())
    return float(np.clip(between / (within + 1e-300), 0, _MOST_RATIO))
