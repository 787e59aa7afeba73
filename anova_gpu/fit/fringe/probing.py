"""One pass over all rows that tells how a model should grow."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.bayes.core import columns_in, enclosing_terms
from anova_gpu.bayes.prior import Variables
from anova_gpu.bayes.row_blocks import PassSums, Recipe, RowBlocks
from anova_gpu.features.encoder import LABEL
from anova_gpu.fit.fringe.all_rows import Summand
from anova_gpu.fit.fringe.relearning import Sums
from anova_gpu.search.candidates.candidate_scores import Residuals
from anova_gpu.series.terms import Term, Terms
from anova_gpu.transform.nodes import Nodes

_ACCURACY = 1e-2  # these sums are no larger than their own noise


class Findings(NamedTuple):
    squares: float  # of the residuals
    score_variance: float  # of their weighted sum, for each unit of weight
    constant: float  # their sum
    by_term: dict[Term, Sums]
    others: list[np.ndarray]


@dataclass(frozen=True)
class Probe:
    """The residual's sums against the offered coefficients, and the rows in each label's cell."""

    offers: Mapping[Term, np.ndarray]  # masks
    variables: Variables

    def summands(self, rows: RowBlocks) -> list[Summand]:
        indices = {term: np.argwhere(mask) for term, mask in self.offers.items()}
        terms = enclosing_terms(indices)
        scores = rows.recipe(terms, columns_in(terms, indices), _ACCURACY, is_rough=True)
        counts = rows.recipe(self._label_terms, None, _ACCURACY)
        return [partial(_scores, scores), partial(_counts, counts)]

    def findings(self, sums: PassSums) -> Findings:
        """Sort the sums of a pass: those of its own summands, and then any others."""
        squares, ((of_scores, weight), scores, counts, *others) = sums
        sizes = [np.count_nonzero(mask) for mask in self.offers.values()]
        parts, by_term = np.split(scores, np.cumsum([1, *sizes]))[1:], {}
        for (term, mask), part in zip(self.offers.items(), parts, strict=False):
            rows = _cells(counts, self._label_terms, term, self._label_axes(term), mask.shape)
            by_term[term] = Sums(mask, _place(part, mask), rows)
        return Findings(squares, float(of_scores / weight), float(scores[0]), by_term, others)

    def _label_axes(self, term: Term) -> list[int]:
        return [axis for axis, v in enumerate(term) if self.variables[v].part == LABEL]

    @cached_property
    def _label_terms(self) -> Terms:
        widths: dict[Term, np.ndarray] = {}
        for term, mask in self.offers.items():
            axes = self._label_axes(term)
            labels = tuple(term[axis] for axis in axes)
            widths[labels] = np.maximum(widths.get(labels, 0), [mask.shape[axis] for axis in axes])
        return enclosing_terms(
            {labels: extents[None] - 1 for labels, extents in widths.items() if labels}
        )


def _place(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    box = np.zeros(mask.shape)
    box[mask] = values
    return box


def _cells(
    counts: np.ndarray, label_terms: Terms, term: Term, axes: list[int], shape: tuple[int, ...]
) -> np.ndarray:
    """Give the rows in each cell of a term's labels, in a shape that broadcasts to its box.

    With no labels, the one cell is the constant's.
    """
    labels = tuple(term[axis] for axis in axes)
    box = counts[label_terms.slice(labels)].reshape([n - 1 for n in label_terms.get(labels, ())])
    corner = box[tuple(slice(shape[axis]) for axis in axes)]
    return np.reshape(corner, [n if axis in axes else 1 for axis, n in enumerate(shape)])


def _scores(recipe: Recipe, nodes: Nodes, residuals: Residuals) -> list[Array]:
    return [recipe.make(nodes).pull_back(None, residuals.values[None], residuals.weights)[0]]


def _counts(recipe: Recipe, nodes: Nodes, residuals: Residuals) -> list[Array]:
    return [recipe.make(nodes).pull_back(None, residuals.weights[None])[0]]
