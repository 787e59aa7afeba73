"""The prior: a variance for every coefficient, from a few parameters per term.

For the frequencies k of a term, log variance = level - sum_j slope_j log k_j + two bends: for a
main effect, changes of slope at k = 4 and 16; for an interaction, a move from decay in the
product of the k_j to decay in their norm, and a change of slope at norm 5. Categories have no
order, so all their basis functions count as frequency 1.

The parameters have a Gaussian prior themselves, in which terms that share a variable or an order
share part of their level and slopes. So what one term shows informs the others.

Main effects that are too faint to be told apart may be *pooled*: they then have one set of
parameters between them, as in ridge regression, and cannot be tuned to the noise one by one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg

from anova_gpu.features.encoder import CYCLE, LABEL, Variable
from anova_gpu.series.terms import Term

POOL: Term = ()  # owns the parameters of all pooled terms
MAX_LOG_VARIANCE = 3.0  # the target has variance 1
SLOPE = 3.0  # between that of a jump, 2, and that of a kink, 4
_MAIN_LEVEL, _LEVEL_PER_ORDER = -3.0, -2.0
_MAIN_KNEES, _INTERACTION_KNEE = (4, 16), 5
# Standard deviations of the parameters: a term's own part, and those that it shares with others.
_OWN_LEVEL, _OWN_SLOPE, _OWN_BEND = 1.5, 0.4, 0.5
_COMMON_LEVEL, _LEVEL_OF_ORDER, _LEVEL_OF_VARIABLE = 1.0, 2.0, 1.2
_COMMON_SLOPE, _SLOPE_OF_ORDER, _SLOPE_OF_VARIABLE = 1.0, 0.5, 0.7
_COMMON_BEND = 0.7
# The pool shares nothing, and its faint effects are expected to be nearly straight.
_POOL_MEANS, _POOL_SPREADS = (-6.0, 5.0, 0.0, 0.0), (3.0, 2.0, _OWN_BEND, _OWN_BEND)
_FIXED_PARAMETERS = 3  # of a term, besides its slopes
_REMEMBERED_BOX = 4096  # cells; smaller ones cost more in calls than in arithmetic

Variables = Sequence[Variable]


@dataclass(frozen=True)
class TermPrior:
    """Which of a term's coefficients are in the core, and the parameters of their variances."""

    indices: np.ndarray  # (coefficients, order), from 0: the coefficients that are in the model
    parameters: np.ndarray  # level, one slope per axis, two bends
    shares: Any = 1.0  # of the rows in which each of these basis functions is not 0
    efficiency: float = 1.0  # the share of those rows' information that reaches a new coefficient
    is_pooled: bool = False

    def cut_to(self, shape: Sequence[int]) -> "TermPrior":
        """Keep only the coefficients that lie in this box."""
        exists = (self.indices < shape).all(axis=1)
        shares = np.broadcast_to(self.shares, len(self.indices))
        return replace(self, indices=self.indices[exists], shares=shares[exists])


Priors = dict[Term, TermPrior]


def new_term(term: Term, level: float, slope: float = SLOPE) -> TermPrior:
    return TermPrior(np.zeros((1, len(term)), int), np.array([level, *[slope] * len(term), 0, 0]))


def pooled_term(level: float) -> TermPrior:
    return TermPrior(np.zeros((1, 1), int), np.array([level, *_POOL_MEANS[1:]]), is_pooled=True)


def log_frequencies(variable: Variable, indices: np.ndarray) -> np.ndarray:
    return _log_frequencies(*_kind(variable), indices)


def _kind(variable: Variable) -> tuple[bool, bool]:
    return variable.part == CYCLE, variable.is_ordered


def _log_frequencies(is_cycle: Any, is_ordered: Any, indices: np.ndarray) -> np.ndarray:
    return np.log(indices // (1 + is_cycle) + 1.0) * is_ordered


def design(term: Term, indices: np.ndarray, variables: Variables) -> np.ndarray:
    """Build the matrix that, times the parameters, gives the log variances at these indices."""
    return _design([log_frequencies(variables[v], indices[:, i]) for i, v in enumerate(term)])


def _design(logs: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([np.ones(len(logs[0])), *_decays(logs)]).T


def design_entries(priors: Priors, variables: Variables) -> np.ndarray:
    """List the rows of all terms' `design`, end to end. Terms of an order are made together."""
    orders = np.repeat(list(map(len, priors)), [len(prior.indices) for prior in priors.values()])
    orders_by_entry = np.repeat(orders.astype(int), orders.astype(int) + _FIXED_PARAMETERS)
    entries = np.empty(len(orders_by_entry))
    kinds = np.array([_kind(variable) for variable in variables]).reshape(-1, 2)
    for order in set(map(len, priors)):
        chosen = {term: prior.indices for term, prior in priors.items() if len(term) == order}
        owners = np.repeat(list(chosen), list(map(len, chosen.values())), axis=0)
        are_cycles, are_ordered = kinds[owners].T
        logs = _log_frequencies(are_cycles, are_ordered, np.concatenate(list(chosen.values())).T)
        entries[orders_by_entry == order] = _design(list(logs)).ravel()
    return entries


def log_variances(
    term: Term,
    parameters: np.ndarray,
    shape: Sequence[int],
    variables: Variables,
    *,
    may_rise: bool = False,
) -> np.ndarray:
    """Compute them over a box. Unless they `may_rise`, higher frequencies get no more."""
    over_box = _remembered_decays if math.prod(shape) <= _REMEMBERED_BOX else _box_decays
    decays = over_box(tuple(_kind(variables[v]) for v in term), tuple(shape))
    parts = zip(parameters[1:].tolist(), decays, strict=True)
    logs = sum((parameter * decay for parameter, decay in parts), parameters[0])
    for axis, v in enumerate(() if may_rise else term):
        logs = np.minimum.accumulate(logs, axis) if variables[v].is_ordered else logs
    return np.minimum(logs, MAX_LOG_VARIANCE)


def _box_decays(kinds: tuple[tuple[bool, bool], ...], shape: tuple[int, ...]) -> list[np.ndarray]:
    axes = (_log_frequencies(*kind, np.arange(n)) for kind, n in zip(kinds, shape, strict=True))
    return _decays(np.ix_(*axes))


_remembered_decays = lru_cache(512)(_box_decays)


def _decays(logs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """List what each slope and bend multiplies, from the log frequencies of each axis."""
    if len(logs) == 1:
        bends = [-np.maximum(logs[0] - math.log(knee), 0) for knee in _MAIN_KNEES]
    else:
        log_norm = np.log(sum(np.exp(2 * log) for log in logs) - len(logs) + 1) / 2
        bends = [sum(logs) - log_norm, -np.maximum(log_norm - math.log(_INTERACTION_KNEE), 0)]
    return [*(-log for log in logs), *bends]


def hyperprior(owners: Sequence[Term], variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and the precision matrix of all owners' parameters, end to end."""
    contrasts = (1 if v.is_ordered or v.part == LABEL else v.frequencies for v in variables)
    return _hyperprior(tuple(owners), tuple(contrasts))


@lru_cache(2)  # the same terms are often fitted again, under other maps or weights
def _hyperprior(
    owners: tuple[Term, ...], n_contrasts: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    means: list[float] = []
    unshared: list[float] = []  # standard deviations that a parameter shares with no other
    shared: list[dict[Any, float]] = []  # those that it shares, by what it shares them through
    for term in owners:
        if term == POOL:
            means, unshared = [*means, *_POOL_MEANS], [*unshared, *_POOL_SPREADS]
            shared += [{}] * len(_POOL_MEANS)
            continue
        order, contrasts = len(term), math.prod(n_contrasts[v] for v in term)
        means += [_MAIN_LEVEL + _LEVEL_PER_ORDER * (order - 1) - math.log(contrasts)]
        means += [*[SLOPE] * order, 0, 0]
        unshared += [_OWN_LEVEL, *[_OWN_SLOPE] * order, _OWN_BEND, _OWN_BEND]
        sizes = {("size", v): _LEVEL_OF_VARIABLE for v in term}
        shared.append({"level": _COMMON_LEVEL, ("order", order): _LEVEL_OF_ORDER} | sizes)
        slopes = {"slope": _COMMON_SLOPE, ("slopes", order): _SLOPE_OF_ORDER}
        shared += [slopes | {("smoothness", v): _SLOPE_OF_VARIABLE} for v in term]
        shared += [{("bend", bend, order > 1): _COMMON_BEND} for bend in range(2)]
    effects = {key: i for i, key in enumerate(dict.fromkeys(key for row in shared for key in row))}
    loadings = np.zeros((len(means), len(effects)))
    rows = np.repeat(np.arange(len(shared)), list(map(len, shared)))
    columns = [effects[key] for entries in shared for key in entries]
    loadings[rows, columns] = [size for entries in shared for size in entries.values()]
    precisions = np.array(unshared) ** -2.0
    weighted = loadings * precisions[:, None]
    inner = linalg.solve(np.eye(len(effects)) + loadings.T @ weighted, weighted.T, assume_a="pos")
    return np.array(means), np.diag(precisions) - weighted @ inner
