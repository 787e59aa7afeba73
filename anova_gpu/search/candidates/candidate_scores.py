"""Scores terms that are not in the model by the adjoint of the residual.

Products of orthonormal waves are nearly orthogonal to all lower-order terms, so the residual's
inner products with them tell how much evidence a new term would add. They are sums over rows, so
they may come from a sample or from all partitions.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend, fused
from anova_gpu.bayes.prior import Variables, log_frequencies
from anova_gpu.features.encoder import LABEL, Variable
from anova_gpu.search.candidates.waves import Waves, orthonormal
from anova_gpu.series.column_maps import WaveMix
from anova_gpu.series.terms import Term
from anova_gpu.transform.nodes import Nodes

# Waves per axis, by the order of the candidate.
_SMOOTH_WAVES = (8, 6, 3, 2, 2, 1)
_STEPPED_WAVES = (8, 8, 5, 3, 2, 2)
_CONTRASTS = (32, 24, 8, 4, 2, 2)
_FEW_LEVELS = 12
_LEVELS_PER_WAVE = 3  # where waves are rationed, a label gets so many times more
# Priors that are tried: signal-to-noise ratios of the first coefficient, and slopes.
_TRIALS = np.array(list(itertools.product((1, 4, 16, 64, 256, 2048, 16384), (3, 1))), np.float32)
_FIRST_SLOPES = {1: 2.0, 3: 3.2}  # with which a term starts, by the slope of its best trial
_MOST_EXPLAINED = 0.95  # of the residual, since the waves are only nearly orthogonal


class Candidate(NamedTuple):
    gain: float
    level: float
    slope: float


class Request(NamedTuple):
    """Each of the parents, all of one order, with each of the added variables."""

    parents: Sequence[Term]
    added: Sequence[int]
    counts: Mapping[int, int]  # of the waves, by variable

    @property
    def shape(self) -> tuple[int, int]:
        """Of its matrix of scores."""
        left = sum(math.prod(self.counts[v] for v in parent) for parent in self.parents)
        return left, sum(self.counts[v] for v in self.added)


def request(
    parents: Sequence[Term], added: Sequence[int], variables: Variables, depth: int = _CONTRASTS[0]
) -> Request:
    """With at most `depth` waves of a variable."""
    order, used = len(parents[0]) + 1, {*added, *itertools.chain(*parents)}
    most = {v: depth * (_LEVELS_PER_WAVE if variables[v].part == LABEL else 1) for v in used}
    return Request(
        parents, added, {v: min(_wave_count(variables[v], order), most[v]) for v in used}
    )


class Residuals(NamedTuple):
    values: Array
    weights: Array
    # The weights of least squares count rows. Those of a working problem are precisions too.
    precisions: Array = 1.0

    def noises(self, spread: float) -> Array:
        """The variances of the weighted residuals, over `spread`, the residuals' usual one.

        They go halfway to each row's own square, so that a few large ones do not pass for a term.
        """
        return _noises(self.values, self.weights, self.precisions, spread)

    def factors(self, n_rows: float, spread: float, xp: Any) -> tuple[Array, Array]:
        """Summed over the rows against a wave and its square, a score and that score's variance."""
        return _score_and_noise(xp, *self, spread, n_rows, math.sqrt(spread * n_rows))


def _noises(values: Array, weights: Array, precisions: Array, spread: float) -> Array:
    return weights * (precisions * values * values / spread + 1) / 2


@fused
def _score_and_noise(
    xp: Any,
    values: Array,
    weights: Array,
    precisions: Array,
    spread: float,
    n_rows: float,
    unit: float,
) -> tuple[Array, Array]:
    noises = _noises(values, weights, precisions, spread) / n_rows
    return (weights * values / unit).astype(np.float32), noises.astype(np.float32)


class _Factors(NamedTuple):
    """A request as numbers of rows in a table of waves, on its device."""

    left: Array  # (order of the parents, their products)
    right: Array

    @classmethod
    def of(cls, wanted: Request, starts: Mapping[int, int], backend: Backend) -> "_Factors":
        def numbers(term: Term) -> np.ndarray:
            shape = [wanted.counts[v] for v in term]
            firsts = np.array([starts[v] for v in term], int)
            return np.indices(shape).reshape(len(term), math.prod(shape)) + firsts[:, None]

        left = np.hstack([numbers(parent) for parent in wanted.parents])
        right = np.hstack([numbers((v,)) for v in wanted.added])[0]
        return cls(backend.asarray(left), backend.asarray(right))


def block_sums(
    requests: Sequence[Request],
    recipes: Sequence[Waves],
    n_rows: float,
    spread: float,
    nodes: Nodes,
    residuals: Residuals,
) -> list[Array]:
    """Each request's scores and variances, for one block among many.

    It goes in spans of rows whose waves stay in the cache, or fit on the card.
    """
    backend = nodes.backend
    counts = dict[int, int]()
    for own in requests:
        counts |= {v: max(count, counts.get(v, 0)) for v, count in own.counts.items()}
    mixes = [recipes[v].mix.first(count) for v, count in counts.items()]
    factors = [_Factors.of(own, _starts(mixes), backend) for own in requests]
    score, noise = residuals.factors(n_rows, spread, backend.xp)

    step = max(1, min(backend.stream_values // 8, backend.batch_values() // sum(counts.values())))
    spans = [slice(start, start + step) for start in range(0, len(nodes), step)]

    def sums_over(share: Sequence[slice]) -> list[Array]:
        sums = [backend.xp.zeros((2, *own.shape)) for own in requests]
        for rows in share:
            waves = backend.columns.waves(nodes.angles, range(len(nodes))[rows], mixes)
            for numbers, total in zip(factors, sums, strict=True):
                total += backend.wave_sums(waves, *numbers, score[rows], noise[rows])
        return sums

    workers = backend.workers()
    by_worker = backend.map(sums_over, [spans[first::workers] for first in range(workers)])
    return [reduce(add, own) for own in zip(*by_worker, strict=True)]


def _starts(mixes: Sequence[WaveMix]) -> dict[int, int]:
    """By variable, the row of its first wave."""
    starts = itertools.accumulate((len(mix.offsets) for mix in mixes), initial=0)
    return dict(zip((mix.variable for mix in mixes), starts, strict=False))


def wave_recipes(nodes: Nodes, weights: Array, variables: Variables) -> list[Waves]:
    counts = [_wave_count(variable, 1) for variable in variables]
    return orthonormal(variables, nodes, weights, counts)


def judge(
    wanted: Request,
    sums: np.ndarray,
    n_rows: float,
    spread: float,
    recipes: Sequence[Waves],
    variables: Variables,
) -> dict[Term, Candidate]:
    logs = {v: log_frequencies(variables[v], np.arange(n)) for v, n in wanted.counts.items()}
    right_logs = [logs[v] for v in wanted.added]
    starts = np.cumsum([0, *map(len, right_logs)])[:-1]
    right_variances = np.exp(-_TRIALS[:, 1:] * np.concatenate(right_logs)) * _TRIALS[:, :1]
    found, done = {}, 0
    for parent in wanted.parents:
        own_logs = np.ravel(sum(np.ix_(*(logs[v] for v in parent)), 0.0))
        scores, information = sums[:, done : (done := done + len(own_logs))]
        variances = np.exp(-_TRIALS[:, 1:] * own_logs)[:, :, None] * right_variances[:, None]
        ratios = variances * information
        explained = scores**2 * variances / (1 + ratios)
        gains = np.add.reduceat((explained - np.log1p(ratios)).sum(axis=1), starts, axis=1)
        # What the first wave explains is no longer noise, which matters among few rows.
        first = np.minimum(explained[:, 0, starts] / n_rows, _MOST_EXPLAINED)
        gains = (gains - n_rows * (np.log1p(-first) + first)) / 2
        trials = _TRIALS[gains.argmax(axis=0)].tolist()
        for variable, (ratio, slope), gain in zip(
            wanted.added, trials, gains.max(axis=0).tolist(), strict=True
        ):
            if variable not in parent:
                term = tuple(sorted((*parent, variable)))
                size = math.prod(recipes[v].first_variance for v in term)
                level = math.log(ratio * spread / n_rows / size)
                found[term] = Candidate(gain, level, _FIRST_SLOPES[slope])
    return found


class Scorer:
    """For a sample, whose waves it keeps."""

    def __init__(self, nodes: Nodes, weights: Array, variables: Variables) -> None:
        self.backend, self.variables = nodes.backend, variables
        self.recipes, self.n_rows = wave_recipes(nodes, weights, variables), float(weights.sum())
        mixes = [own.mix for own in self.recipes]
        self.waves = nodes.backend.columns.waves(nodes.angles, range(len(nodes)), mixes)
        self.starts = _starts(mixes)

    def by_variable(self) -> list[Array]:
        ends = itertools.pairwise([*self.starts.values(), len(self.waves)])
        return [self.waves[start:stop] for start, stop in ends]

    def against(self, residuals: Residuals, noise: float) -> "ResidualScorer":
        return ResidualScorer(self, residuals.factors(self.n_rows, noise, self.backend.xp), noise)


class ResidualScorer(NamedTuple):
    sample: Scorer
    factors: tuple[Array, Array]
    noise: float

    def __call__(self, parents: Sequence[Term], added: Sequence[int]) -> dict[Term, Candidate]:
        own, wanted = self.sample, request(parents, added, self.sample.variables)
        factors = _Factors.of(wanted, own.starts, own.backend)
        sums = own.backend.to_host(own.backend.wave_sums(own.waves, *factors, *self.factors))
        return judge(wanted, sums, own.n_rows, self.noise, own.recipes, own.variables)


def _wave_count(variable: Variable, order: int) -> int:
    if not variable.is_ordered:
        return min(variable.frequencies, _CONTRASTS[order - 1])
    counts = _STEPPED_WAVES if variable.frequencies < _FEW_LEVELS else _SMOOTH_WAVES
    return min(variable.frequencies, counts[order - 1])
