"""Under a link, the prediction for a value that training never met.

It is the mean response over the column's training values: g(E[g^-1(f(x))]) for the link g. The
mean of f itself would be far too low for a rare event.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, move
from anova_gpu.estimator.predictor import Predictor
from anova_gpu.features.columns import Table
from anova_gpu.features.encoder import Encoder
from anova_gpu.losses.families import log_chances

_DRAWS = 128  # the tails beyond them hold about 2 % of the mean of a log-normal factor
_BATCH_VALUES = 2**22


class Link(NamedTuple):
    is_log: bool  # or else that of classes
    typical_offset: float  # of the log odds; a row's own would change its explanation


class Averaged(NamedTuple):
    rows: np.ndarray
    values: Array  # (predictors, rows), on the link's scale


def stand_ins(encoder: Encoder, table: Table, weights: np.ndarray) -> np.ndarray:
    """(columns, draws): each column's quantiles in an order of its own, as in a Latin hypercube."""
    rng, chances = np.random.default_rng(0), (np.arange(_DRAWS) + 0.5) / _DRAWS
    draws = np.empty((len(encoder.features), _DRAWS))
    for column, codes in enumerate(encoder.codes(table)):
        order = np.argsort(codes, kind="stable")
        shares = np.cumsum(weights[order]) / weights.sum()
        quantiles = codes[order[np.searchsorted(shares[:-1], chances)]]
        draws[column] = rng.permutation(quantiles)
    return draws


def mean_responses(
    predictors: Sequence[Predictor],
    link: Link,
    draws: np.ndarray,
    codes: list[Array],
    unknown: dict[int, np.ndarray],
    backend: Backend,
) -> Averaged:
    """`unknown` says by column which rows need the `draws`."""
    encoder, variables = predictors[0].encoder, predictors[0].function.terms.variables
    used = {encoder.variables[v].column for v in variables}
    masks = [np.zeros(len(codes[0]), bool), *(unknown[c] for c in used & unknown.keys())]
    rows = np.flatnonzero(np.any(masks, axis=0))
    known = {column: move(codes[column], CPU) for column in used}
    xp, parts = backend.xp, [backend.xp.zeros((len(predictors), 0))]
    for batch in _batches(rows, draws.shape[1] * max(len(encoder.variables), len(predictors))):
        filled = [np.zeros(len(batch) * draws.shape[1])] * len(codes)
        for column in used:
            is_unknown = unknown[column][batch] if column in unknown else np.zeros(len(batch), bool)
            choices = np.where(is_unknown[:, None], draws[column], known[column][batch, None])
            filled[column] = choices.ravel()
        nodes = encoder.nodes(filled, backend, variables)
        values = xp.stack([xp.clip(own.values(None, nodes), *own.bounds) for own in predictors])
        values = values.reshape(len(predictors), len(batch), -1) + link.typical_offset
        parts.append(_averaged(values, link.is_log, xp) - link.typical_offset)
    return Averaged(rows, xp.concatenate(parts, axis=1))


def _batches(rows: np.ndarray, values_per_row: int) -> Iterator[np.ndarray]:
    step = max(1, _BATCH_VALUES // values_per_row)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def _averaged(values: Array, is_log_link: bool, xp: Any) -> Array:
    """Over the last axis."""
    logs = values if is_log_link else log_chances(values, xp)
    largest = logs.max(axis=2, keepdims=True)
    logs = largest[:, :, 0] + xp.log(xp.exp(logs - largest).mean(axis=2))
    if is_log_link:
        return logs
    return logs[1:] - logs[:1] if len(values) == 1 else logs - logs.mean(axis=0)
