"""The variances of centred terms, and the shares of columns and groups that follow from them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from anova_gpu.backends import Array, download
from anova_gpu.features.encoder import Variable
from anova_gpu.model.centring import Series, centre_terms, factor_terms
from anova_gpu.model.evaluation import evaluate_each
from anova_gpu.model.predictor import Predictor
from anova_gpu.series.terms import Term, Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator

Variances = dict[Term, np.ndarray]  # by columns, for each series of a batch


def basis_means(terms: Terms, variables: Sequence[Variable], nodes: Nodes, shares: Array) -> Series:
    of_factors = factor_terms(terms, variables)
    return Series(
        of_factors,
        nodes.backend.to_host(Operator(nodes, of_factors).pull_back(None, shares[None]))[0],
    )


def centre_on(predictors: Sequence[Predictor], nodes: Nodes, shares: Array) -> list[Predictor]:
    """Give the same functions, with terms whose means vanish under these rows' columns."""
    first = predictors[0]
    means = basis_means(first.function.terms, first.encoder.variables, nodes, shares)
    return [replace(predictor, means=means) for predictor in predictors]


def term_variances(
    batch: Series,
    means: Series,
    variables: Sequence[Variable],
    nodes: Nodes,
    shares: Array,
    groups: Sequence[Term] = (),
    *,
    about_zero: bool = False,
) -> tuple[Variances, Variances]:
    """Compute each term's variance over the nodes, and its part of what counts for importances.

    Terms that differ only in which columns of a group they hold may cancel or repeat each other. So
    the variance of their sum counts, and is split among them as their own variances are.
    For nodes that are only a part of the rows, take the squares `about_zero` instead.
    """
    parts = centre_terms(batch, means, variables)
    owners, backend = _owners(groups), nodes.backend
    alike: dict[frozenset[int], list[Term]] = {}
    for columns in parts:
        alike.setdefault(frozenset(owners.get(c, c) for c in columns), []).append(columns)

    def variance(values: Array) -> Array:
        centred = values if about_zero else values - (shares * values).sum(axis=-1, keepdims=True)
        return (shares * centred**2).sum(axis=-1)

    ordered = [term for terms in alike.values() for term in terms]
    series = [(parts[term].terms, parts[term].coefficients.T) for term in ordered]
    places = ((terms, term) for terms in alike.values() for term in terms)
    of_terms, of_sums = [], []
    joint: Any = 0
    for some in evaluate_each(series, nodes):
        of_terms.append(variance(some))
        for values, (terms, term) in zip(some, places, strict=False):
            if len(terms) > 1:
                joint = values if term == terms[0] else joint + values
                of_sums += [variance(joint)] if term == terms[-1] else []
    fetched = download(backend, *of_terms, *of_sums)
    variances = dict(zip(ordered, itertools.chain(*fetched[: len(of_terms)]), strict=True))
    counted, together = dict(variances), iter(fetched[len(of_terms) :])
    for terms in (terms for terms in alike.values() if len(terms) > 1):
        apart = np.sum([variances[term] for term in terms], axis=0)
        kept = next(together) / np.where(apart > 0, apart, 1)
        counted |= {term: variances[term] * kept for term in terms}
    return variances, counted


def column_shares(
    shares: Mapping[Term, np.ndarray | float], groups: Sequence[Term], n_columns: int
) -> np.ndarray:
    """Split each term's share equally among its columns, of which a group's count as one."""
    owners = _owners(groups)
    credit = np.zeros((n_columns, *np.shape(next(iter(shares.values()), 0))))
    for columns, share in shares.items():
        leaders = [owners.get(column, column) for column in columns]
        for column, leader in zip(columns, leaders, strict=True):
            credit[column] += 1 / (len(set(leaders)) * leaders.count(leader)) * share
    return credit


def _owners(groups: Iterable[Term]) -> dict[int, int]:
    return {column: group[0] for group in groups for column in group}
