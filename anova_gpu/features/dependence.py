"""Which columns depend on one another, judged by a few waves of each over some rows."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from anova_gpu.series.terms import Term

_ROWS_PER_WAVE, _MOST_WAVES, _MOST_LEVELS = 12, 8, 96
_LEAST_ROWS = 20  # among fewer, columns agree by chance
_WILD = 6  # standard deviations, beyond which a value is held
_NEW_PART = 1e-4  # of a wave's variance, that earlier waves must leave for it to be kept
PAIRED_WAVES = 2  # of each column, in a product
_COMPARED_COLUMNS, _PAIRED_COLUMNS = 128, 14
# Others stand in for a column if a few of them explain this share of its variance. Each must add
# the next share, and the last one is as good as all.
_STAND_IN, _LEAST_STEP, _ENOUGH, _MOST_STEPS = 0.8, 0.03, 0.95, 5
_TRIED = 2  # of the blocks that promise the most, in each step
_CHOICE_PRICE = 2  # degrees of freedom for each wave, since the best of many were taken
_FALSE_ALARMS = 0.01  # the chance that independent columns are taken for dependent ones


class ColumnWaves(NamedTuple):
    basis: np.ndarray  # (waves, rows): centred and orthonormal, the smoothest first
    own: np.ndarray  # what it means to know the column; their variances sum to 1


def column_waves(values: np.ndarray, is_label: bool) -> ColumnWaves:
    n_rows, is_missing = len(values), np.isnan(values)
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if is_label:
        common = np.argsort(-counts, kind="stable")[
            : min(_MOST_LEVELS, 2 + n_rows // _ROWS_PER_WAVE)
        ]
        own = waves = (codes == common[counts[common] > 1, None]).astype(float)
    else:
        counts = counts * ~np.isnan(levels)
        ranks = np.where(
            is_missing, 0.5, ((np.cumsum(counts) - counts / 2) / max(counts.sum(), 1))[codes]
        )
        plain = np.nan_to_num(values / (np.abs(np.nan_to_num(values)).max() or 1))
        plain = np.where(is_missing, 0, plain - plain.sum() / max(counts.sum(), 1))
        # Normal scores make sums of normal columns linear, and products of skewed ones too.
        scores, reach = special.ndtri(ranks), _WILD * plain.std()
        cosines = np.cos(math.pi * np.arange(1, _MOST_WAVES)[:, None] * ranks)
        waves = np.vstack(
            [scores, cosines[1], plain.clip(-reach, reach), scores**2, cosines[[0, 2, 3, 4]]]
        )
        own, waves = waves[:1], np.vstack([waves[: 2 + n_rows // (2 * _ROWS_PER_WAVE)], is_missing])
    own = own - own.mean(axis=1, keepdims=True)
    return ColumnWaves(_orthonormal(waves), own / (math.sqrt(np.sum(own**2) / n_rows) or 1))


def _orthonormal(waves: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's, by way of the covariance; dependent waves are left out."""
    waves = waves - waves.mean(axis=1, keepdims=True)
    left = waves @ waves.T / waves.shape[1]
    least, mixes, kept = _NEW_PART * left.diagonal() + 1e-20, np.eye(len(waves)), []
    for i in range(len(waves)):
        if left[i, i] > least[i]:
            kept.append(mixes[i] / math.sqrt(left[i, i]))
            parts = left[:, i] / left[i, i]
            mixes, left = mixes - np.outer(parts, mixes[i]), left - np.outer(parts, left[i])
    return np.reshape(kept, (len(kept), len(waves))) @ waves


def products(first: ColumnWaves, second: ColumnWaves) -> np.ndarray:
    both = first.basis[:PAIRED_WAVES, None] * second.basis[:PAIRED_WAVES]
    both = both.reshape(-1, first.basis.shape[1])
    return both - both.mean(axis=1, keepdims=True)


def look_independent(waves: Sequence[ColumnWaves]) -> bool:
    """No two columns' first waves are clearly correlated, and no column stands in for others."""
    firsts = np.concatenate([own.basis[:PAIRED_WAVES] for own in waves])
    scores = np.triu(firsts @ firsts.T, 1) / math.sqrt(firsts.shape[1])
    limit = -special.ndtri(_FALSE_ALARMS / max(1, len(firsts) * (len(firsts) - 1)))
    return bool(np.abs(scores).max(initial=0) < limit) and not _groups(waves[:_COMPARED_COLUMNS])


def find_groups(
    codes: Sequence[np.ndarray], are_labels: Sequence[bool], leading: Sequence[int]
) -> tuple[Term, ...]:
    """Sets of columns that stand in for one another, and hold any of the `leading` ones.

    Of a wide table, those are compared, and the others that are the most correlated with them.
    """
    if not leading:
        return ()
    chosen = list(leading[:_COMPARED_COLUMNS])
    others = sorted({*range(len(codes))} - {*chosen})
    if len(codes) > _COMPARED_COLUMNS:
        ranks = np.argsort(np.argsort(codes, axis=1, kind="stable"), axis=1, kind="stable")
        ranks = (ranks - ranks.mean()).astype(np.float32)
        closeness = np.abs(ranks[chosen] @ ranks.T).max(axis=0)
        others.sort(key=lambda column: -closeness[column])
    chosen += others[: max(_COMPARED_COLUMNS - len(chosen), _COMPARED_COLUMNS // 4)]
    found = _groups([column_waves(codes[column], are_labels[column]) for column in chosen])
    groups = (tuple(sorted(chosen[i] for i in group)) for group in found)
    return tuple(sorted(group for group in groups if not set(group).isdisjoint(leading)))


def _groups(waves: Sequence[ColumnWaves]) -> list[set[int]]:
    live = [i for i, own in enumerate(waves) if len(own.basis)]
    if len(live) < 2 or waves[0].basis.shape[1] < _LEAST_ROWS:
        return []
    blocks: dict[Term, np.ndarray] = {(i,): waves[i].basis for i in live}
    for i, j in itertools.combinations(live[:_PAIRED_COLUMNS], 2):
        blocks[i, j] = products(waves[i], waves[j])
    dictionary, groups = _Dictionary(blocks), list[set[int]]()
    for column in live:
        if members := dictionary.stand_ins(column, waves[column].own):
            touched = [group for group in groups if group & {column, *members}]
            groups = [g for g in groups if g not in touched] + [{column, *members}.union(*touched)]
    return groups


class _Dictionary:
    def __init__(self, blocks: dict[Term, np.ndarray]) -> None:
        self._waves, self._names = np.concatenate(list(blocks.values())), list(blocks)
        ends = np.cumsum([0, *map(len, blocks.values())])
        self._places = {
            u: np.arange(*own) for u, own in zip(blocks, itertools.pairwise(ends), strict=True)
        }
        self._starts, self._sizes, self._n_rows = ends[:-1], np.diff(ends), self._waves.shape[1]
        self._gram = self._waves @ self._waves.T / self._n_rows

    def stand_ins(self, column: int, own: np.ndarray) -> set[int]:
        """By forward selection of blocks; then columns that add little are dropped again."""
        # The column's own waves span it, so the Gram matrix has its covariances with all others.
        mine = self._places[column,]
        covariances = own @ self._waves[mine].T / self._n_rows @ self._gram[mine]
        is_barred = np.array([column in name for name in self._names])
        chosen, share, left = set[Term](), 0.0, covariances
        for _ in range(_MOST_STEPS):
            promises = np.add.reduceat(np.sum(left**2, axis=0), self._starts)
            promises = np.where(is_barred, -1, promises - self._sizes * (1 - share) / self._n_rows)
            best = [
                self._names[i]
                for i in np.argsort(-promises.round(9), kind="stable")[:_TRIED]
                if promises[i] > 0
            ]
            options = [chosen | {name, *((i,) for i in name)} for name in best]
            trials = [(*self._explained(covariances, option), option) for option in options]
            if (
                not trials
                or (trial := max(trials, key=lambda t: round(t[0], 6)))[0] < share + _LEAST_STEP
            ):
                break
            share, left, chosen = trial
            if share >= _ENOUGH:
                break
        for member in sorted({*itertools.chain(*chosen)}) if share >= _STAND_IN else ():
            rest = {name for name in chosen if member not in name}
            if rest and self._explained(covariances, rest)[0] > max(share - _LEAST_STEP, _STAND_IN):
                chosen = rest
        return {*itertools.chain(*chosen)} if share >= _STAND_IN else set()

    def _explained(self, covariances: np.ndarray, names: set[Term]) -> tuple[float, np.ndarray]:
        """The share, less what luck would give; and the residual's covariances."""
        at = np.concatenate([self._places[name] for name in sorted(names)])
        rows = self._gram[at]
        factor = linalg.cho_factor(rows[:, at] + 1e-8 * np.eye(len(at)), check_finite=False)
        mix = linalg.cho_solve(factor, covariances[:, at].T, check_finite=False).T
        spare = 1 - _CHOICE_PRICE * len(at) / self._n_rows
        share = 1 - (1 - float(np.sum(mix * covariances[:, at]))) / spare if spare > 0 else 0.0
        return share, covariances - mix @ rows
