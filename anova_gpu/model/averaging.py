"""Under a link, the prediction for a value that training never met.

It is the mean response over the column's training values: g(E[g^-1(f(x))]) for the link g. The
mean of f itself would be far too low for a rare event.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from anova_gpu.backends import CPU, Array, Backend, move
from anova_gpu.families.links import Link
from anova_gpu.features.columns import Table
from anova_gpu.features.encoder import Encoder
from anova_gpu.model.predictor import Predictor
from anova_gpu.transform.nodes import Nodes

_DRAWS = 128  # the tails beyond them hold about 2 % of the mean of a log-normal factor
_BATCH_VALUES = 2**22


def stand_ins(encoder: Encoder, table: Table, weights: np.ndarray) -> np.ndarray:
    """Draw (columns, draws): each column's quantiles, shuffled as in a Latin hypercube."""
    rng, chances = np.random.default_rng(0), (np.arange(_DRAWS) + 0.5) / _DRAWS
    draws = np.empty((len(encoder.features), _DRAWS))
    for column, codes in enumerate(encoder.codes(table)):
        order = np.argsort(codes, kind="stable")
        shares = np.cumsum(weights[order]) / weights.sum()
        quantiles = codes[order[np.searchsorted(shares[:-1], chances)]]
        draws[column] = rng.permutation(quantiles)
    return draws


@dataclass(frozen=True)
class Averaging:
    """The rows that have unknown values, each with those replaced by all of the `draws`."""

    predictors: Sequence[Predictor]
    link: Link
    typical_offset: float  # of the log odds; a row's own would change its explanation
    draws: np.ndarray
    codes: list[Array]
    unknown: dict[int, np.ndarray]
    backend: Backend

    @cached_property
    def rows(self) -> np.ndarray:
        masks = (self.unknown[column] for column in self._columns & self.unknown.keys())
        return np.flatnonzero(np.any([np.zeros(len(self.codes[0]), bool), *masks], axis=0))

    def values(self) -> Array:
        """Average the responses, and give (predictors, rows) on the link's scale."""
        xp = self.backend.xp
        parts = [xp.zeros((len(self.predictors), 0))]
        for _, nodes in self._batches(1):
            logs = self.link.log_responses(self._values(nodes) + self.typical_offset, xp)
            largest = logs.max(axis=2, keepdims=True)
            means = largest[:, :, 0] + xp.log(xp.exp(logs - largest).mean(axis=2))
            parts.append(self.link.from_log_responses(means) - self.typical_offset)
        return xp.concatenate(parts, axis=1)

    def scatter(self, scores: Sequence[float]) -> Array:
        """Under a log link, describe the responses over their mean, as (1 + scores, rows).

        Gives their standard deviation, and their quantiles at these normal scores.
        """
        xp, parts = self.backend.xp, [self.backend.xp.zeros((1 + len(scores), 0))]
        tails = special.ndtr(-np.abs(scores)) * self.draws.shape[1]
        n_beyond = np.round(tails, 9).astype(int)
        places = np.where(np.less(scores, 0), n_beyond, -1 - n_beyond).tolist()
        for _, nodes in self._batches(1):
            logs = xp.sort(self._values(nodes)[0], axis=1)
            ratios = xp.exp(logs - logs[:, -1:])
            ratios /= ratios.mean(axis=1, keepdims=True)
            parts.append(xp.stack([ratios.std(axis=1), *(ratios[:, place] for place in places)]))
        return xp.concatenate(parts, axis=1)

    def slopes(self) -> Array:
        """Differentiate the `values`, as (predictors, columns, rows).

        The slope of the logarithm of a mean is the mean of the logarithms' slopes, weighted by the
        responses.
        """
        xp = self.backend.xp
        parts = [xp.zeros((len(self.predictors), len(self.codes), 0))]
        for codes, nodes in self._batches(len(self.codes)):
            values = self._values(nodes)
            slopes = xp.stack(
                [predictor.slopes(None, codes, nodes) for predictor in self.predictors]
            )
            low, high = self.predictors[0].bounds
            slopes = slopes.reshape(*slopes.shape[:2], *values.shape[1:])
            slopes = slopes * ((low < values) & (values < high))[:, None]
            logs = self.link.log_responses(values + self.typical_offset, xp)
            slopes = self.link.log_response_slopes(logs, slopes, xp)
            weights = xp.exp(logs - logs.max(axis=2, keepdims=True))[:, None]
            parts.append(
                self.link.from_log_responses((weights * slopes).sum(axis=3) / weights.sum(axis=3))
            )
        return xp.concatenate(parts, axis=2)

    @cached_property
    def _columns(self) -> set[int]:
        first = self.predictors[0]
        return {first.encoder.variables[v].column for v in first.function.terms.variables}

    def _batches(self, width: int) -> Iterator[tuple[list[np.ndarray], Nodes]]:
        """Yield each row once for every draw. `width` is that of a result for each predictor."""
        first, n_draws = self.predictors[0], self.draws.shape[1]
        known = {column: move(self.codes[column], CPU) for column in self._columns}
        per_row = n_draws * max(len(first.encoder.variables), width * len(self.predictors))
        step = max(1, _BATCH_VALUES // per_row)
        for start in range(0, len(self.rows), step):
            batch = self.rows[start : start + step]
            filled = [np.zeros(len(batch) * n_draws)] * len(self.codes)
            for column, codes in known.items():
                is_unknown = self.unknown[column][batch, None] if column in self.unknown else False
                filled[column] = np.where(
                    is_unknown, self.draws[column], codes[batch, None]
                ).ravel()
            yield filled, first.encoder.nodes(filled, self.backend, first.function.terms.variables)

    def _values(self, nodes: Nodes) -> Array:
        """Evaluate the predictors, as (predictors, rows, draws)."""
        xp = self.backend.xp
        values = xp.stack(
            [
                xp.clip(predictor.values(None, nodes), *predictor.bounds)
                for predictor in self.predictors
            ]
        )
        return values.reshape(len(self.predictors), -1, self.draws.shape[1])
