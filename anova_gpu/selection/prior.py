"""The prior: a variance for every coefficient, from a few parameters per term.

For the frequencies k of a term, log variance = level - sum_j slope_j log k_j + two bends: for a
main effect, changes of slope at k = 4 and 16; for an interaction, a move from decay in the
product of the k_j to decay in their norm, and a change of slope at norm 5. Categories have no
order, so all their contrasts count as frequency 1.

The parameters have a Gaussian prior themselves, in which terms that share a variable or an order
share part of their level and slopes. So what one term shows informs the others.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from anova_gpu.features.encoder import CYCLE, Variable
from anova_gpu.series.terms import Term

MAX_LOG_VARIANCE = 3.0  # the target has variance 1
_MAIN_LEVEL, _LEVEL_PER_ORDER, _SLOPE = -3.0, -2.0, 3.0
_MAX_BOX = 2**16

Variables = Sequence[Variable]


@dataclass(frozen=True)
class TermPrior:
    indices: np.ndarray  # (coefficients, order), from 0: the coefficients that are in the model
    parameters: np.ndarray  # level, one slope per axis, two bends
    efficiency: float = 1.0  # the share of the rows' information that reaches a new coefficient


Priors = dict[Term, TermPrior]


def new_term(term: Term, level: float, slope: float, variables: Variables) -> TermPrior:
    start = 4 if len(term) == 1 else 2 if len(term) == 2 else 1
    indices = _box([min(start, variables[v].frequencies) for v in term])
    return TermPrior(indices, np.array([level, *[slope] * len(term), 0, 0]))


def log_frequencies(variable: Variable, indices: np.ndarray) -> np.ndarray:
    waves = indices // 2 if variable.part == CYCLE else indices
    return np.log(waves + 1.0) * variable.is_ordered


def design(term: Term, indices: np.ndarray, variables: Variables) -> np.ndarray:
    """Times the parameters, it gives the log variances."""
    logs = np.array([log_frequencies(variables[v], indices[:, i]) for i, v in enumerate(term)])
    if len(term) == 1:
        bends = [-np.maximum(logs[0] - math.log(knee), 0) for knee in (4, 16)]
    else:
        log_norm = np.log(np.exp(2 * logs).sum(axis=0) - len(term) + 1) / 2
        bends = [logs.sum(axis=0) - log_norm, -np.maximum(log_norm - math.log(5), 0)]
    return np.array([np.ones(len(indices)), *-logs, *bends]).T


def hyperprior(terms: Iterable[Term], variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the precision matrix of all terms' parameters, end to end."""
    means: list[float] = []
    own: list[float] = []  # standard deviations that a parameter shares with no other
    shared: list[dict[Any, float]] = []  # those that it shares, by what it shares them through
    for term in terms:
        order = len(term)
        contrasts = math.prod(variables[v].frequencies for v in term if not variables[v].is_ordered)
        means += [
            _MAIN_LEVEL + _LEVEL_PER_ORDER * (order - 1) - math.log(contrasts),
            *[_SLOPE] * order,
            0,
            0,
        ]
        own += [1.5, *[0.4] * order, 0.5, 0.5]
        shared.append({"level": 1.0, ("order", order): 2.0} | {("size", v): 1.2 for v in term})
        shared += [{"slope": 1.0, ("slopes", order): 0.5, ("smoothness", v): 0.7} for v in term]
        shared += [{("bend", bend, order > 1): 0.7} for bend in range(2)]

    effects = {key: i for i, key in enumerate(dict.fromkeys(key for row in shared for key in row))}
    loadings = np.zeros((len(means), len(effects)))
    for row, entries in zip(loadings, shared, strict=True):
        row[[effects[key] for key in entries]] = list(entries.values())
    precisions = np.array(own) ** -2.0
    weighted = loadings * precisions[:, None]
    core = linalg.solve(np.eye(len(effects)) + loadings.T @ weighted, weighted.T, assume_a="pos")
    return np.array(means), np.diag(precisions) - weighted @ core


def extrapolate(
    priors: Priors, variables: Variables, far: bool = False
) -> dict[Term, tuple[np.ndarray, np.ndarray]]:
    """Per term, a box of indices around its present ones, and their log variances."""
    pools = {}
    for term, prior in priors.items():
        order = min(len(term), 4) - 1
        factor, step = (
            ((8, 8), (3, 2), (2, 1), (1, 1))[order]
            if far
            else ((4, 4), (2, 2), (1, 2), (1, 1))[order]
        )
        present = (prior.indices.max(axis=0) + 1).tolist()
        shape = [
            min(factor * extent + step, variables[v].frequencies)
            if variables[v].is_ordered or len(term) > 3
            else variables[v].frequencies
            for v, extent in zip(term, present, strict=True)
        ]
        while math.prod(shape) > _MAX_BOX:
            shape[int(np.argmax(shape))] //= 2
        indices = _box(shape)
        logs = (design(term, indices, variables) @ prior.parameters).reshape(shape)
        for axis in range(len(term)):  # whatever the bends say, higher frequencies get no more
            logs = np.minimum.accumulate(logs, axis)
        pools[term] = indices, np.minimum(logs.ravel(), MAX_LOG_VARIANCE)
    return pools


def most_useful(
    gains: Mapping[Term, np.ndarray], budget: int, least: float, protected: Iterable[Term] = ()
) -> dict[Term, np.ndarray]:
    """Masks for at most `budget` coefficients whose log signal-to-noise ratio is `least` or more.

    Each term's first coefficient passes that test, and a protected term's gets in before all.
    """
    if not gains:
        return {}
    starts = np.cumsum([0, *map(len, gains.values())])
    # Rounded, so that rounding errors do not decide between equal contrasts.
    every, first = np.concatenate(list(gains.values())).round(6), starts[:-1]
    every[first] = np.maximum(every[first], least)
    every[first[[term in protected for term in gains]]] = np.inf
    best = np.argsort(-every, kind="stable")[:budget]
    chosen = np.zeros(len(every), bool)
    chosen[best[every[best] >= least]] = True
    masks = zip(gains, np.split(chosen, starts[1:-1]), strict=True)
    return {term: mask for term, mask in masks if mask.any()}


def allocate(
    priors: Priors,
    variables: Variables,
    log_rows_per_noise: float,
    budget: int,
    protected: Iterable[Term],
) -> Priors:
    """Give the budget to the coefficients that the data can determine best."""
    pools = extrapolate(priors, variables)
    gains = {
        term: logs + log_rows_per_noise + math.log(priors[term].efficiency)
        for term, (_, logs) in pools.items()
    }
    masks = most_useful(gains, budget, math.log(0.05), protected)
    return {
        term: replace(priors[term], indices=pools[term][0][mask]) for term, mask in masks.items()
    }


def _box(shape: Sequence[int]) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1).T
