"""Least squares for rows that come in groups, each with a random intercept of its own.

If those have the variance r times that of the noise, generalised least squares takes from each sum
of products a' W b the part sum_g t_g (sum_g w a) (sum_g w b), with t_g = r / (1 + r sum_g w)
(Searle, Casella and McCulloch, Variance Components, 1992). So a column that only tells the groups
apart has as much evidence as there are groups, and not rows.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from anova_gpu.backends import Array
from anova_gpu.bayes.core import Core, Indices
from anova_gpu.families.dispersion import spare_share
from anova_gpu.transform.nodes import Nodes

_RATIOS = (1e-4, 1e3)  # the latter for a target that is constant within groups


class GroupedCore(Core):
    """A core whose sums of products have the groups' intercepts integrated out."""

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
        totals = np.bincount(codes, host_weights)
        roots = np.sqrt(ratio / (1 + ratio * totals))
        # (groups, rows): it gives each group's weighted sum, times the root of its t.
        summing = sparse.csc_matrix((host_weights * roots[codes], (codes, np.arange(len(codes)))))
        self._summing = backend.sparse(summing.tocsr())
        self._roots, self._codes = backend.asarray(roots), backend.asarray(codes)
        sums: Any = sum(
            backend.sparse(summing[:, start:stop].tocsr()) @ self.engine.block(start, stop).T
            for start, stop in self.engine.spans()
        )
        sums = backend.xp.ascontiguousarray(sums.T)
        self.gram = self.gram - backend.gram([sums], len(self.gram))
        # The groups' means of the basis functions, each times the root of its precision.
        self._means = sums / backend.asarray(np.sqrt(ratio * totals))

    def between_df(self, scale: np.ndarray, factor: Array) -> float:
        """Sum the leverages of the groups' means."""
        means = self._means * self.backend.asarray(scale[:, None])
        return float((self.backend.solve_triangular(factor, means) ** 2).sum())

    def without_intercepts(self, values: Array) -> Array:
        sums = (self._summing @ values[:, None])[:, 0]
        return values - (self._roots * sums)[self._codes]

    @cached_property
    def squares(self) -> float:
        return float((self.weights * self.y * self.without_intercepts(self.y)).sum())

    @cached_property
    def right_side(self) -> Array:
        return self.engine.pull_back(None, self.without_intercepts(self.y)[None], self.weights)


def variance_ratio(
    residuals: np.ndarray, weights: np.ndarray, groups: np.ndarray, between_df: float = 1
) -> float:
    """Estimate the variance between groups over that within them, by the analysis of variance.

    The fit has spent `between_df` on the groups' means. Unless those are charged, fitting the means
    would seem to explain them.
    """
    codes = np.unique(groups, return_inverse=True)[1]
    totals = np.bincount(codes, weights)
    n_rows, n_groups = len(codes), len(totals)
    if not 1 < n_groups < n_rows:
        return 0.0
    means = np.bincount(codes, weights * residuals) / totals
    within = weights @ (residuals - means[codes]) ** 2 / (n_rows - n_groups)
    squares = totals @ (means - np.average(means, weights=totals)) ** 2
    squares /= spare_share(max(between_df - 1, 0), n_groups - 1)
    between = (squares - (n_groups - 1) * within) / (totals.sum() - totals @ totals / totals.sum())
    return float(np.clip(between / (within + 1e-300), *_RATIOS))
