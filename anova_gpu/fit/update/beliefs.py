"""A predictor's posterior as a prior: the core's precision matrix, and the fringe's diagonal."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from anova_gpu.backends import CPU
from anova_gpu.bayes.core import Indices
from anova_gpu.features.encoder import LABEL
from anova_gpu.model.predictor import Predictor
from anova_gpu.series.terms import term_starts
from anova_gpu.transform.nodes import Nodes

_ROUNDING = 1e-14  # of the diagonal, for each row; it keeps a singular sum of squares definite


@dataclass(frozen=True)
class Belief:
    """A normal law for the change in the coefficients at `columns`: the core's, then the fringe's.

    Its unknowns are z = change / scale. They have the precision L L' in the core, and 1 in the
    fringe at first.
    """

    columns: np.ndarray
    scale: np.ndarray
    factor: np.ndarray  # L
    precisions: np.ndarray  # of the fringe

    @classmethod
    def of(cls, predictor: Predictor, unit: float) -> "Belief":
        """Express it for a predictor in this unit."""
        uncertainty = predictor.uncertainty
        fringe = np.flatnonzero(uncertainty.fringe)
        spreads = uncertainty.fringe[fringe].astype(float) * uncertainty.scale[0]
        return cls(
            np.concatenate([uncertainty.columns, fringe]),
            np.concatenate([uncertainty.scale, spreads]) / unit,
            uncertainty.factor(CPU),
            np.ones(len(fringe)),
        )

    @cached_property
    def n_core(self) -> int:
        return len(self.factor)

    def pull(self, z: np.ndarray) -> np.ndarray:
        """Multiply by the precision."""
        core, fringe = np.split(z, [self.n_core])
        whitened = CPU.products(core[None], self.factor.T)
        return np.append(CPU.products(whitened, self.factor), self.precisions * fringe)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply by the covariance."""
        core, fringe = np.split(gradient, [self.n_core])
        return np.append(CPU.cholesky_solve(self.factor, core[:, None]), fringe / self.precisions)

    def with_rows(self, gram: np.ndarray, diagonal: np.ndarray) -> "Belief":
        """Add the curvature of further rows' loss: its matrix for the core, and its diagonal."""
        core, fringe = np.split(self.scale, [self.n_core])
        matrix = CPU.gram([self.factor], self.n_core) + gram * core * core[:, None]
        matrix[np.diag_indices(self.n_core)] *= 1 + _ROUNDING * self.n_core
        if (factor := CPU.cholesky(matrix)) is None:
            raise ValueError("the update has lost all precision; call fit with all rows instead")
        precisions = self.precisions + fringe**2 * diagonal[self.columns[self.n_core :]]
        return replace(self, factor=np.tril(factor), precisions=precisions)


def core_indices(predictor: Predictor) -> Indices:
    """List the core's coefficients by term, in their order."""
    terms, columns = predictor.function.terms, predictor.uncertainty.columns[1:]
    owners, names = np.searchsorted(term_starts(terms), columns, "right") - 1, list(terms)
    indices = {}
    for owner in dict.fromkeys(owners.tolist()):
        term = names[owner]
        places = columns[owners == owner] - terms.slice(term).start
        indices[term] = np.column_stack(np.unravel_index(places, [n - 1 for n in terms[term]]))
    return indices


def gram_diagonal(predictor: Predictor, nodes: Nodes, weights: np.ndarray) -> np.ndarray:
    """Estimate the sums of w b^2. A wave's square is 1 on average, and a label's is its share."""
    terms, variables = predictor.function.terms, predictor.encoder.variables
    labelled = [v for v in terms.variables if variables[v].part == LABEL]
    levels = {v: nodes.backend.to_host(nodes.angles[v]).astype(int) for v in labelled}
    diagonal = np.full(terms.size, weights.sum())
    for term, widths in terms.items():
        counts = {v: n - 1 for v, n in zip(term, widths, strict=True) if v in levels}
        if not counts:
            continue
        is_inside = reduce(np.logical_and, (levels[v] < count for v, count in counts.items()))
        cells = np.ravel_multi_index([levels[v][is_inside] for v in counts], [*counts.values()])
        sums = np.bincount(cells, weights[is_inside], math.prod(counts.values()))
        box = sums.reshape([counts.get(v, 1) for v in term])
        diagonal[terms.slice(term)] = np.broadcast_to(box, [n - 1 for n in widths]).ravel()
    return diagonal
