"""Shares out a budget of coefficients: to those that the data can determine best."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, download
from anova_gpu.bayes.prior import Priors, TermPrior, Variables, log_variances
from anova_gpu.features.encoder import LABEL
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

# By order: an axis of extent n may grow to factor * n + step. Decay is trusted only so far beyond
# where it was learned.
_GROWTH = ((4, 16), (2, 4), (1, 2), (1, 1))
_LABEL_GROWTH = 8  # times more for labels, which have no decay to get wrong
_MOST_LEVELS = 2048  # the commonest; no more would fit in the core
_MAX_BOX = 2**16  # an interaction is stored as a dense box
_LEAST_RATIO = 0.05  # of signal to noise, that earns a coefficient its place in the core


class Offer(NamedTuple):
    """Coefficients that a term could have."""

    indices: np.ndarray
    log_variances: np.ndarray
    shares: np.ndarray  # of the rows in which each basis function is not 0

    def take(self, mask: np.ndarray) -> "Offer":
        return Offer(*(part[mask] for part in self))

    def log_ratios(self, log_rows_per_noise: float, efficiency: float) -> np.ndarray:
        """Compute the logarithms of the coefficients' ratios of signal to noise."""
        return self.log_variances + np.log(self.shares * efficiency) + log_rows_per_noise


class Space:
    """The variables, and how the rows fill the cells of their labels."""

    def __init__(self, variables: Variables, nodes: Nodes, weights: Array) -> None:
        self.variables = variables
        labels = [index for index, variable in enumerate(variables) if variable.part == LABEL]
        self._levels: dict[int, np.ndarray] = {}
        if labels:
            weights, *levels = download(nodes.backend, weights, *(nodes.angles[v] for v in labels))
            self._levels = {v: own.astype(np.int64) for v, own in zip(labels, levels, strict=True)}
            self._weights = weights / weights.sum()

    def offer(self, term: Term, prior: TermPrior) -> Offer:
        """Offer a box around the term's coefficients, without the cells that hold no rows."""
        factor, step = _GROWTH[min(len(term), len(_GROWTH)) - 1]
        shape = []
        for v, extent in zip(term, (prior.indices.max(axis=0) + 1).tolist(), strict=True):
            variable, reach = self.variables[v], factor * extent + step
            if variable.part == LABEL:
                reach = _MOST_LEVELS if len(term) == 1 else _LABEL_GROWTH * reach
            elif not variable.is_ordered and len(term) < len(_GROWTH):
                reach = variable.frequencies
            shape.append(min(reach, variable.frequencies))
        while len(term) > 1 and math.prod(shape) > _MAX_BOX:
            shape[int(np.argmax(shape))] //= 2
        indices = np.indices(shape).reshape(len(shape), -1).T
        logs = log_variances(term, prior.parameters, shape, self.variables)
        shares = np.broadcast_to(self.shares(term, shape), shape).ravel()
        return Offer(indices, logs.ravel(), shares).take(shares > 0)

    def shares(self, term: Term, shape: Sequence[int]) -> np.ndarray:
        """Compute the share of the rows in which each basis function is not 0; it broadcasts."""
        axes = [(self._levels[v], n) for v, n in zip(term, shape, strict=True) if v in self._levels]
        if not axes:
            return np.ones(1)
        levels, extents = zip(*axes, strict=True)
        inside = np.all([level < extent for level, extent in axes], axis=0)
        cells = np.ravel_multi_index([level[inside] for level in levels], extents)
        shares = np.bincount(cells, self._weights[inside], math.prod(extents))
        return shares.reshape(
            [n if v in self._levels else 1 for v, n in zip(term, shape, strict=True)]
        )


def choose_most_useful(
    gains: Mapping[Term, np.ndarray], budget: int, least: float, protected: Collection[Term] = ()
) -> dict[Term, np.ndarray]:
    """Mask at most `budget` coefficients whose log ratio of signal to noise is `least` or more.

    Each term's best coefficient passes that test, and a protected term's gets in before all.
    """
    gains = {term: logs for term, logs in gains.items() if len(logs)}
    if not gains:
        return {}
    starts = np.cumsum([0, *map(len, gains.values())])
    # Rounded, so that rounding errors do not decide between equal contrasts.
    every = np.concatenate(list(gains.values())).round(6)
    first = starts[:-1] + [logs.round(6).argmax() for logs in gains.values()]
    every[first] = np.maximum(every[first], least)
    every[first[[term in protected for term in gains]]] = np.inf
    best = np.argsort(-every, kind="stable")[:budget]
    chosen = np.zeros(len(every), bool)
    chosen[best[every[best] >= least]] = True
    masks = zip(gains, np.split(chosen, starts[1:-1]), strict=True)
    return {term: mask for term, mask in masks if mask.any()}


def allocate(
    priors: Priors,
    space: Space,
    log_rows_per_noise: float,
    budget: int,
    protected: Collection[Term],
) -> Priors:
    """Give each term the coefficients that the budget allows it."""
    offers = {term: space.offer(term, prior) for term, prior in priors.items()}
    gains = {
        term: offer.log_ratios(log_rows_per_noise, priors[term].efficiency)
        for term, offer in offers.items()
    }
    return {
        term: replace(
            priors[term], indices=offers[term].indices[mask], shares=offers[term].shares[mask]
        )
        for term, mask in choose_most_useful(
            gains, budget, math.log(_LEAST_RATIO), protected
        ).items()
    }
