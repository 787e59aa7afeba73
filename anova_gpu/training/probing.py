"""One pass over all rows that tells how a model should grow."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.features.encoder import LABEL
from anova_gpu.selection.candidates import Residuals
from anova_gpu.selection.core import columns_in, enclosing_terms
from anova_gpu.selection.prior import Variables
from anova_gpu.selection.relearning import Sums
from anova_gpu.series.terms import Term, Terms
from anova_gpu.training.all_rows import AllRows, Predictors, Recipe, Summand
from anova_gpu.transform.nodes import Nodes

_ACCURACY = 1e-2  # these sums are no larger than their own noise


class Findings(NamedTuple):
    squares: float  # of the residuals
    constant: float  # their sum
    by_term: dict[Term, Sums]
    others: list[np.ndarray]


def probe(
    rows: AllRows, model: Predictors, number: int, offers: Mapping[Term, np.ndarray],
    variables: Variables, others: Sequence[Summand],
) -> Findings:  # fmt: skip
    """The residual's sums against the offered coefficients, and the rows in each label's cell."""
    indices = {term: np.argwhere(mask) for term, mask in offers.items()}
    axes = {u: [a for a, v in enumerate(u) if variables[v].part == LABEL] for u in offers}
    widths: dict[Term, np.ndarray] = {}
    for term, own in axes.items():
        labels = tuple(term[axis] for axis in own)
        widths[labels] = np.maximum(widths.get(labels, 0), [offers[term].shape[a] for a in own])
    corners = {labels: width[None] - 1 for labels, width in widths.items() if labels}
    terms, label_terms = enclosing_terms(indices), enclosing_terms(corners)
    summands = [
        partial(_pulls, rows.recipe(terms, columns_in(terms, indices), _ACCURACY, is_rough=True)),
        partial(_counts, rows.recipe(label_terms, None, _ACCURACY)),
    ]
    squares, (pulls, counts, *rest) = rows.residual_sums(model, number, [*summands, *others])
    parts = np.split(pulls, np.cumsum([1, *map(len, indices.values())]))[1:]
    by_term = {
        term: Sums(
            mask, _placed(own, mask), _cells(counts, label_terms, term, axes[term], mask.shape)
        )
        for (term, mask), own in zip(offers.items(), parts, strict=False)
    }
    return Findings(squares, float(pulls[0]), by_term, rest)


def _placed(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    box = np.zeros(mask.shape)
    box[mask] = values
    return box


def _cells(
    counts: np.ndarray, label_terms: Terms, term: Term, axes: list[int], shape: tuple[int, ...]
) -> np.ndarray:
    """They broadcast to the term's box. With no labels, the one cell is the constant's."""
    labels = tuple(term[axis] for axis in axes)
    box = counts[label_terms.slice(labels)].reshape([n - 1 for n in label_terms.get(labels, ())])
    corner = box[tuple(slice(shape[axis]) for axis in axes)]
    return np.reshape(corner, [n if axis in axes else 1 for axis, n in enumerate(shape)])


def _pulls(recipe: Recipe, nodes: Nodes, residuals: Residuals) -> list[np.ndarray]:
    sums = recipe.make(nodes).pull_back(None, residuals.values[None], residuals.weights)
    return [nodes.backend.to_host(sums)[0]]


def _counts(recipe: Recipe, nodes: Nodes, residuals: Residuals) -> list[np.ndarray]:
    return [nodes.backend.to_host(recipe.make(nodes).pull_back(None, residuals.weights[None]))[0]]
