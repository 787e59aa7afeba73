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
from types import ModuleType
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend, download, fused
from anova_gpu.bayes.grouped_core import Efficiency
from anova_gpu.bayes.prior import Variables, log_frequencies
from anova_gpu.features.encoder import LABEL, Variable
from anova_gpu.search.candidates.waves import Waves, orthonormalise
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
    """A term's promised gain in log evidence, and the prior with which it would start."""

    gain: float
    level: float
    slope: float


class Request(NamedTuple):
    """The candidates that join each parent, all of one order, with each added variable."""

    parents: Sequence[Term]
    added: Sequence[int]
    counts: Mapping[int, int]  # of the waves, by variable

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of its matrix of scores."""
        left = sum(math.prod(self.counts[v] for v in parent) for parent in self.parents)
        return left, sum(self.counts[v] for v in self.added)


def make_request(
    parents: Sequence[Term], added: Sequence[int], variables: Variables, depth: int = _CONTRASTS[0]
) -> Request:
    """Ask for the candidates' scores, with at most `depth` waves of a variable."""
    order, used = len(parents[0]) + 1, {*added, *itertools.chain(*parents)}
    most = {v: depth * (_LEVELS_PER_WAVE if variables[v].part == LABEL else 1) for v in used}
    return Request(
        parents, added, {v: min(_wave_count(variables[v], order), most[v]) for v in used}
    )


class Residuals(NamedTuple):
    values: Array
    weights: Array
    # The weights of least squares count rows. Those of a working problem are precisions too.
    precisions: Array | float = 1.0

    def noises(self, spread: float) -> Array:
        """Estimate the variances of the weighted residuals, over `spread`, their usual one.

        They go halfway to each row's own square, so that a few large ones do not pass for a term.
        """
        return _noises(self.values, self.weights, self.precisions, spread)

    def factors(self, n_rows: float, spread: float, xp: ModuleType) -> tuple[Array, Array]:
        """Give what sums, against a wave and its square, to a score and that score's variance."""
        return _score_and_noise(xp, *self, spread, n_rows, math.sqrt(spread * n_rows))


def _noises(values: Array, weights: Array, precisions: Array | float, spread: float) -> Array:
    return weights * (precisions * values * values / spread + 1) / 2


@fused
def _score_and_noise(
    xp: ModuleType,
    values: Array,
    weights: Array,
    precisions: Array | float,
    spread: float,
    n_rows: float,
    unit: float,
) -> tuple[Array, Array]:
    noises = _noises(values, weights, precisions, spread) / n_rows
    return (weights * values / unit).astype(np.float32), noises.astype(np.float32)


def _place_factors(
    requests: Sequence[Request], starts: Mapping[int, int], backend: Backend
) -> list[tuple[Array, Array]]:
    """Give each request as rows in a table of waves: (factors, products), left and right."""

    def numbers(term: Term, counts: Mapping[int, int]) -> np.ndarray:
        shape = [counts[v] for v in term]
        firsts = np.array([starts[v] for v in term], int)
        return np.indices(shape).reshape(len(term), math.prod(shape)) + firsts[:, None]

    factors = []
    for parents, added, counts in requests:
        factors.append(np.hstack([numbers(parent, counts) for parent in parents]))
        factors.append(np.concatenate([starts[v] + np.arange(counts[v]) for v in added])[None])
    placed = backend.place_together(factors)
    return list(zip(placed[::2], placed[1::2], strict=True))


def sum_scores(
    requests: Sequence[Request],
    recipes: Sequence[Waves],
    n_rows: float,
    spread: float,
    nodes: Nodes,
    residuals: Residuals,
) -> list[Array]:
    """Sum each request's scores and their variances, over one block among many.

    It goes in spans of rows whose waves stay in the cache, or fit on the card.
    """
    backend = nodes.backend
    counts = dict[int, int]()
    for wanted in requests:
        counts |= {v: max(count, counts.get(v, 0)) for v, count in wanted.counts.items()}
    mixes = [recipes[v].mix.first(count) for v, count in counts.items()]
    factors = _place_factors(requests, _starts(mixes), backend)
    score, noise = residuals.factors(n_rows, spread, backend.xp)

    step = max(1, min(backend.stream_values // 8, backend.batch_values() // sum(counts.values())))
    spans = [slice(start, start + step) for start in range(0, len(nodes), step)]

    def sums_over(share: Sequence[slice]) -> list[Array]:
        sums = [backend.xp.zeros((2, *wanted.shape)) for wanted in requests]
        for rows in share:
            waves = backend.columns.waves(nodes.angles, range(len(nodes))[rows], mixes)
            for numbers, total in zip(factors, sums, strict=True):
                total += backend.wave_sums(waves, *numbers, score[rows], noise[rows])
        return sums

    workers = backend.workers()
    by_worker = backend.map(sums_over, [spans[first::workers] for first in range(workers)])
    return [reduce(add, parts) for parts in zip(*by_worker, strict=True)]


def _starts(mixes: Sequence[WaveMix]) -> dict[int, int]:
    """Find the row of each variable's first wave."""
    starts = itertools.accumulate((len(mix.offsets) for mix in mixes), initial=0)
    return dict(zip((mix.variable for mix in mixes), starts, strict=False))


def wave_recipes(nodes: Nodes, weights: Array, variables: Variables) -> list[Waves]:
    counts = [_wave_count(variable, 1) for variable in variables]
    return orthonormalise(variables, nodes, weights, counts)


def judge_candidates(
    wanted: Request,
    sums: np.ndarray,
    n_rows: float,
    spread: float,
    recipes: Sequence[Waves],
    variables: Variables,
    efficiency: Efficiency | None,
) -> dict[Term, Candidate]:
    """Estimate each candidate's gain in log evidence, under the best of a few priors.

    A score s with the variance v, whose coefficient has the prior variance r, gains

        (s^2 r / (1 + r v) - log(1 + r v)) / 2
    """
    sums = sums.astype(np.float32)  # they have no more digits, and the trials take half the time
    logs = {
        v: log_frequencies(variables[v], np.arange(n)).astype(np.float32)
        for v, n in wanted.counts.items()
    }
    right_logs = [logs[v] for v in wanted.added]
    starts = np.cumsum([0, *map(len, right_logs)])[:-1]
    right_variances = np.exp(-_TRIALS[:, 1:] * np.concatenate(right_logs)) * _TRIALS[:, :1]
    found, done = {}, 0
    for parent in wanted.parents:
        parent_logs = reduce(
            np.add.outer, (logs[v] for v in parent), np.zeros(1, np.float32)
        ).ravel()
        scores, information = sums[:, done : (done := done + len(parent_logs))]
        shares = np.ones(len(wanted.added))
        if efficiency:  # the intercepts leave only that much of each score's variance
            by_term = (efficiency.by_wave((*parent, v), wanted.counts) for v in wanted.added)
            by_wave = np.hstack([own.reshape(len(parent_logs), -1) for own in by_term])
            scores, shares = scores / np.sqrt(by_wave), by_wave[0, starts]
        variances = np.exp(-_TRIALS[:, 1:] * parent_logs)[:, :, None] * right_variances[:, None]
        ratios = variances * information
        explained = scores**2 * variances / (1 + ratios)
        gains = np.add.reduceat((explained - np.log1p(ratios)).sum(axis=1), starts, axis=1)
        # What the first wave explains is no longer noise, which matters among few rows.
        first = np.minimum(explained[:, 0, starts].astype(float) / n_rows, _MOST_EXPLAINED)
        gains = (gains - n_rows * (np.log1p(-first) + first)) / 2
        trials = _TRIALS[gains.argmax(axis=0)].tolist()
        for variable, (ratio, slope), gain, share in zip(
            wanted.added, trials, gains.max(axis=0).tolist(), shares, strict=True
        ):
            if variable not in parent:
                term = tuple(sorted((*parent, variable)))
                size = share * math.prod(recipes[v].first_variance for v in term)
                level = math.log(ratio * spread / n_rows / size)
                found[term] = Candidate(gain, level, _FIRST_SLOPES[slope])
    return found


class Scorer:
    """A sample's waves, kept for the scores of many rounds."""

    def __init__(
        self,
        nodes: Nodes,
        weights: Array,
        n_rows: float,
        variables: Variables,
        efficiency: Efficiency | None,
    ) -> None:
        self.backend, self.variables, self.efficiency = nodes.backend, variables, efficiency
        self.recipes, self.n_rows = wave_recipes(nodes, weights, variables), n_rows
        mixes = [recipe.mix for recipe in self.recipes]
        self.waves = nodes.backend.columns.waves(nodes.angles, range(len(nodes)), mixes)
        self.starts = _starts(mixes)

    def by_variable(self) -> list[Array]:
        ends = itertools.pairwise([*self.starts.values(), len(self.waves)])
        return [self.waves[start:stop] for start, stop in ends]

    def against(self, residuals: Residuals, noise: float) -> "ResidualScorer":
        return ResidualScorer(self, residuals.factors(self.n_rows, noise, self.backend.xp), noise)


class ResidualScorer(NamedTuple):
    """The sample's waves with one round's residuals."""

    sample: Scorer
    factors: tuple[Array, Array]
    noise: float

    def __call__(self, requests: Sequence[Request]) -> dict[Term, Candidate]:
        """Score all candidates, with one wait for the device."""
        scorer, backend, found = self.sample, self.sample.backend, dict[Term, Candidate]()
        factors = _place_factors(requests, scorer.starts, backend)
        queued = (backend.wave_sums(scorer.waves, *numbers, *self.factors) for numbers in factors)
        about = scorer.n_rows, self.noise, scorer.recipes, scorer.variables, scorer.efficiency
        for wanted, sums in zip(requests, download(backend, *queued), strict=True):
            found |= judge_candidates(wanted, sums, *about)
        return found


def _wave_count(variable: Variable, order: int) -> int:
    if not variable.is_ordered:
        return min(variable.frequencies, _CONTRASTS[order - 1])
    counts = _STEPPED_WAVES if variable.frequencies < _FEW_LEVELS else _SMOOTH_WAVES
    return min(variable.frequencies, counts[order - 1])
