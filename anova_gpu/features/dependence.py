"""Which columns depend on one another, judged by a few waves of each over some rows."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from anova_gpu.boundary.deadline import check_time
from anova_gpu.series.terms import Term

_ROWS_PER_WAVE, _MOST_WAVES, _MOST_LEVELS = 12, 8, 96
_LEAST_ROWS = 20  # among fewer, columns agree by chance
_WILD = 6  # standard deviations, beyond which a value is held
_NEW_PART = 1e-4  # of a wave's variance, that earlier waves must leave for it to be kept
PAIRED_WAVES = 2  # of each column, in a product
_COMPARED_COLUMNS, _PAIRED_COLUMNS = 128, 14
# Others stand in for a column if a few of them explain this share of its variance. Each must add
# the next share. Beyond the last, so few rows tell them apart that any slight misfit decides.
_STAND_IN, _LEAST_STEP, _INSEPARABLE, _MOST_STEPS = 0.8, 0.03, 0.95, 5
# A share's standard error is about 1.4 / sqrt(signal), counting only the part of its column that no
# other explains. So much signal settles it to 5 points either way, nine times in ten.
_SETTLING_SIGNAL = 2_000
_LARGEST_SET = 5  # of columns that depend on one another, twins aside; more would be a chain
_TRIED = 2  # of the blocks that promise the most, in each step
_CHOICE_PRICE = 2  # degrees of freedom for each wave, since the best of many were taken
_FALSE_ALARMS = 0.01  # of each test: the chance that independent columns fail it


class ColumnWaves(NamedTuple):
    basis: np.ndarray  # (waves, rows): centred and orthonormal, the smoothest first
    own: np.ndarray  # what it means to know the column; their variances sum to 1
    plain: np.ndarray  # likewise, but a number as it is and not by rank


def column_waves(values: np.ndarray, *, is_label: bool) -> ColumnWaves:
    check_time()
    n_rows, is_missing = len(values), np.isnan(values)
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if is_label:
        common = np.argsort(-counts, kind="stable")[
            : min(_MOST_LEVELS, 2 + n_rows // _ROWS_PER_WAVE)
        ]
        own = plain = waves = (codes == common[counts[common] > 1, None]).astype(float)
    else:
        counts = counts * ~np.isnan(levels)
        ranks = np.where(
            is_missing, 0.5, ((np.cumsum(counts) - counts / 2) / max(counts.sum(), 1))[codes]
        )
        plain = np.nan_to_num(values / (np.abs(np.nan_to_num(values)).max() or 1))
        plain = np.where(is_missing, 0, plain - plain.sum() / max(counts.sum(), 1))
        # Normal scores make sums of normal columns linear, and products of skewed ones too.
        scores, reach = special.ndtri(ranks), _WILD * plain.std()
        plain = plain.clip(-reach, reach)[None]
        cosines = np.cos(math.pi * np.arange(1, _MOST_WAVES)[:, None] * ranks)
        waves = np.vstack([scores, cosines[1], plain, scores**2, cosines[[0, 2, 3, 4]]])
        own, waves = waves[:1], np.vstack([waves[: 2 + n_rows // (2 * _ROWS_PER_WAVE)], is_missing])
    return ColumnWaves(_orthonormal(waves), _standardised(own), _standardised(plain))


def _standardised(waves: np.ndarray) -> np.ndarray:
    waves = waves - waves.mean(axis=1, keepdims=True)
    return waves / (math.sqrt(np.sum(waves**2) / waves.shape[1]) or 1)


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


def look_independent(
    waves: Sequence[ColumnWaves], effects: Sequence[np.ndarray], n_effective: float
) -> bool:
    """No two columns' first waves are clearly correlated, nor are all of them a little; the
    columns' `effects` add up as independent ones do; and no column stands in for others.

    Each correlation, times the root of the rows, is then a standard normal score.
    """
    scale = math.sqrt(n_effective) / waves[0].basis.shape[1]
    firsts = np.concatenate([own.basis[:PAIRED_WAVES] for own in waves])
    scores = np.triu(firsts @ firsts.T, 1) * scale
    if np.abs(scores).max(initial=0) >= -special.ndtri(
        _FALSE_ALARMS / max(1, scores.size - len(scores))
    ):
        return False
    firsts = np.concatenate([own.basis[:1] for own in waves])
    squares, n_pairs = (
        np.sum((np.triu(firsts @ firsts.T, 1) * scale) ** 2),
        math.comb(len(firsts), 2),
    )
    if n_pairs and special.chdtrc(n_pairs, squares) < _FALSE_ALARMS:
        return False
    if len(effects) > 1:
        covariance = np.cov(effects, bias=True)
        variances = covariance.diagonal()
        spread = math.sqrt(np.triu(np.outer(variances, variances), 1).sum() / n_effective)
        if abs(np.triu(covariance, 1).sum()) > -special.ndtri(_FALSE_ALARMS / 2) * spread > 0:
            return False
    known = _Dictionary.of(waves[:_COMPARED_COLUMNS])
    return not (known and any(known.stand_ins(c, known.columns, _STAND_IN) for c in known.columns))


def find_groups(
    codes: Sequence[np.ndarray],
    are_labels: Sequence[bool],
    leading: Sequence[int],
    signal: float = 0,
) -> tuple[Term, ...]:
    """Sets of columns whose shares cannot be told apart, and that hold any of the `leading` ones.

    `signal` is the number of rows, times the variance that is explained over that which is not.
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
    known = _Dictionary.of(
        [column_waves(codes[column], is_label=are_labels[column]) for column in chosen]
    )
    least_share = np.clip(1 - _SETTLING_SIGNAL / max(signal, 1), _STAND_IN, _INSEPARABLE)
    found = _groups(known, float(least_share)) if known else []
    groups = (tuple(sorted(chosen[i] for i in group)) for group in found)
    return tuple(sorted(group for group in groups if not set(group).isdisjoint(leading)))


def _groups(known: "_Dictionary", least_share: float) -> list[set[int]]:
    """Twins gather around one column. Then those columns join if some determine another."""
    twins = _twins(known, least_share)
    sets = {column: {column} for column in twins}
    for column in twins:
        check_time()
        members = known.determining(column, list(twins))
        joined = sets[column].union(*(sets[member] for member in members))
        if len(joined) <= _LARGEST_SET:
            sets |= dict.fromkeys(joined, joined)
    groups = [set().union(*(twins[c] for c in own)) for c, own in sets.items() if c == min(own)]
    return [group for group in groups if len(group) > 1]


def _twins(known: "_Dictionary", least_share: float) -> dict[int, set[int]]:
    """By column, itself and those that it explains alone. A twin's twin is not yet one."""
    explained = {column: {column} for column in known.columns}
    for column in known.columns:
        for other in known.explaining_alone(column, least_share):
            explained[other].add(column)
    found = {}
    while explained:
        centre = max(explained, key=lambda column: len(explained[column]))
        found[centre] = taken = explained[centre]
        explained = {c: own - taken for c, own in explained.items() if c not in taken}
    return dict(sorted(found.items()))


class _Dictionary:
    """Blocks of waves: those of each column, and products for pairs of the first ones."""

    @classmethod
    def of(cls, waves: Sequence[ColumnWaves]) -> "_Dictionary | None":
        live = {column: own for column, own in enumerate(waves) if len(own.basis)}
        return cls(live) if len(live) > 1 and waves[0].basis.shape[1] >= _LEAST_ROWS else None

    def __init__(self, waves: dict[int, ColumnWaves]) -> None:
        self.columns = list(waves)
        blocks: dict[Term, np.ndarray] = {(i,): own.basis for i, own in waves.items()}
        for i, j in itertools.combinations(self.columns[:_PAIRED_COLUMNS], 2):
            plain = _standardised(waves[i].plain[:1] * waves[j].plain[:1])
            blocks[i, j] = np.vstack([products(waves[i], waves[j]), plain])
        self._waves, self._names = np.concatenate(list(blocks.values())), list(blocks)
        ends = np.cumsum([0, *map(len, blocks.values())])
        self._places = {
            u: np.arange(*own) for u, own in zip(blocks, itertools.pairwise(ends), strict=True)
        }
        self._starts, self._sizes, self._n_rows = ends[:-1], np.diff(ends), self._waves.shape[1]
        self._gram = self._waves @ self._waves.T / self._n_rows
        # A column's own waves span it, so the Gram matrix has its covariances with all others.
        self._by_rank, self._as_given = {}, {}
        for i, own in waves.items():
            rows = self._gram[self._places[i,]] / self._n_rows
            self._by_rank[i] = own.own @ own.basis.T @ rows
            self._as_given[i] = own.plain @ own.basis.T @ rows

    def explaining_alone(self, column: int, least_share: float) -> list[int]:
        """A column's block is orthonormal, so what it explains is a sum of squares."""
        count, squares = len(self.columns), np.sum(self._by_rank[column] ** 2, axis=0)
        shares = np.add.reduceat(squares, self._starts)[:count]
        spare = 1 - _CHOICE_PRICE * self._sizes[:count] / self._n_rows
        return [self.columns[i] for i in np.flatnonzero(1 - shares <= (1 - least_share) * spare)]

    def stand_ins(self, column: int, among: Sequence[int], least_share: float) -> set[int]:
        return self._selected(self._by_rank[column], set(among) - {column}, least_share)

    def determining(self, column: int, among: Sequence[int]) -> set[int]:
        """Ranks blur a sum or a product, so the column is tried as it is too."""
        by_rank = self.stand_ins(column, among, _INSEPARABLE)
        return by_rank or self._selected(
            self._as_given[column], set(among) - {column}, _INSEPARABLE
        )

    def _selected(self, covariances: np.ndarray, others: set[int], least_share: float) -> set[int]:
        """By forward selection of blocks; then columns that add little are dropped again."""
        is_barred = np.array([not others.issuperset(name) for name in self._names])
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
            if share >= _INSEPARABLE:
                break
        if share < least_share:
            return set()
        for member in sorted({*itertools.chain(*chosen)}):
            rest = {name for name in chosen if member not in name}
            without = self._explained(covariances, rest)[0] if rest else 0.0
            if without > max(share - _LEAST_STEP, least_share):
                chosen = rest
        return {*itertools.chain(*chosen)}

    def _explained(self, covariances: np.ndarray, names: set[Term]) -> tuple[float, np.ndarray]:
        """The share, less what luck would give; and the residual's covariances."""
        at = np.concatenate([self._places[name] for name in sorted(names)])
        rows = self._gram[at]
        factor = linalg.cho_factor(rows[:, at] + 1e-8 * np.eye(len(at)), check_finite=False)
        mix = linalg.cho_solve(factor, covariances[:, at].T, check_finite=False).T
        spare = 1 - _CHOICE_PRICE * len(at) / self._n_rows
        share = 1 - (1 - float(np.sum(mix * covariances[:, at]))) / spare if spare > 0 else 0.0
        return share, covariances - mix @ rows
