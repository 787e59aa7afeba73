"""Which rows of the sample a search may see, and which are held out to judge it.

A large table gives up a share of its rows, and the model that they have judged is then refitted on
all. A small one is searched whole, and further searches beside it each lack a fold.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anova_gpu.features.groups import Stretches
from anova_gpu.features.sample import Sample
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.validation.split_plan import SplitPlan
from anova_gpu.weighting.distinct import ranks

_FOLDS = 5
_WANTED_ROWS, _WANTED_GROUPS = 60, 200  # held out in all folds of a small table together
_TIME_FOLDS, _TIME_BLOCKS = 3, 4  # a fold's later rows count as so many independent stretches
_STRETCHES = 24  # three for each wave of a trend


class Fold(NamedTuple):
    train: Sample
    held: Sample
    clusters: np.ndarray | None = None  # of the held rows, whose errors are alike within each


class Split(NamedTuple):
    folds: list[Fold]
    searches_whole: bool  # otherwise the model of the one fold is the one to keep


def split_rows(
    sample: Sample, plan: SplitPlan, seed: int, time_column: int | None, *, has_all_rows: bool
) -> Split:
    """Hold out rows by time, by the sample's groups, or else singly."""
    if time_column is not None:
        return _split_by_time(sample, plan, time_column)
    if sample.groups is not None:
        return _split_by_group(sample, plan, seed)
    n_effective = sample.weights.sum()
    if n_effective < plan.tiny_table or sample.dispersion or np.ptp(sample.y) == 0:
        return Split([], searches_whole=True)
    is_small = n_effective < plan.small_table and len(sample.y) <= plan.large_sample
    if is_small and has_all_rows:
        n_folds = min(math.ceil(_WANTED_ROWS * _FOLDS / n_effective), plan.most_folds)
        return Split(_split_by_row(sample, _FOLDS, n_folds, seed), searches_whole=True)
    folds = _split_by_row(sample, round(1 / plan.held_out_share), 1, seed)
    return Split(folds, searches_whole=not folds)


def group_by_stretches(sample: Sample, plan: SplitPlan, time_column: int) -> Sample:
    """Make stretches of time the sample's groups, since errors that run on are alike in each.

    A fold starts with a stretch, so that any block can tell which of its rows are held out.
    """
    times = sample.table.columns[time_column].values
    starts, distinct = _fold_starts(sample, plan, time_column), np.unique(times[~np.isnan(times)])
    edges = distinct[np.arange(1, _STRETCHES) * len(distinct) // _STRETCHES]
    stretches = Stretches(time_column, np.union1d(edges, starts))
    stakes = sample.even_weights * (sample.total_size / sample.even_weights.sum())
    return replace(sample, groups=stretches.numbers(times), grouping=stretches, stakes=stakes)


def keep_groups_together(sample: Sample, plan: SplitPlan) -> Sample:
    """Shuffle the rows in clumps of their groups, so that the first ones show intercepts too."""
    if sample.membership is None:
        return sample
    codes = sample.membership.codes
    by_group = np.argsort(codes, kind="stable")
    places = np.arange(len(codes)) - np.searchsorted(codes[by_group], codes[by_group])
    clumps = row_hashes([codes[by_group], places // plan.group_rows])
    order = by_group[np.argsort(clumps, kind="stable")]
    return replace(sample.take(order), numbers=np.arange(len(order)))


def _split_by_row(sample: Sample, n_parts: int, n_folds: int, seed: int) -> list[Fold]:
    """Deal the rows by strata of the target. One that stands for many is shared among folds."""
    rng, n_rows = np.random.default_rng(seed), len(sample.y)
    n_strata = -(-n_rows // n_parts)
    dealt = rng.permuted(np.tile(np.arange(n_parts), (n_strata, 1)), axis=1).ravel()[:n_rows]
    shares = np.zeros((n_rows, n_parts))
    shares[np.argsort(sample.y, kind="stable"), dealt] = 1
    counts = np.round(np.minimum(sample.repeats, 2.0**53)).astype(np.int64)
    common = np.flatnonzero(counts > 1)
    drawn = rng.multinomial(counts[common], np.full(n_parts, 1 / n_parts))
    shares[common] = drawn / counts[common, None]
    folds = (
        Fold(sample.part(1 - held_shares), sample.part(held_shares))
        for held_shares in shares.T[:n_folds]
    )
    return [fold for fold in folds if len(fold.train.y) and len(fold.held.y)]


def _split_by_group(sample: Sample, plan: SplitPlan, seed: int) -> Split:
    assert sample.membership is not None
    groups = ranks(row_hashes([np.full(1, seed), sample.membership.codes]))
    if (n_groups := int(groups.max()) + 1) < 2:
        raise ValueError("group_on names a column with one group, so none can be held out; omit it")
    is_small = n_groups < plan.small_table
    n_parts = min(_FOLDS, n_groups) if is_small else round(1 / plan.held_out_share)
    n_folds = min(math.ceil(_WANTED_GROUPS * n_parts / n_groups), n_parts) if is_small else 1
    masks = (groups % n_parts == number for number in range(n_folds))
    folds = [Fold(sample.part(1.0 - held), sample.part(1.0 * held), groups[held]) for held in masks]
    return Split(folds, searches_whole=is_small)


def _fold_starts(sample: Sample, plan: SplitPlan, time_column: int) -> np.ndarray:
    times = np.nan_to_num(sample.table.columns[time_column].values, nan=-np.inf)
    distinct = np.unique(times[np.isfinite(times)])
    if len(distinct) < 2:
        raise ValueError("time_on names a column with one time, so no rows are later; omit it")
    n_folds = _TIME_FOLDS if sample.weights.sum() < plan.small_table else 1
    earlier = 1 - plan.held_out_share * np.arange(1, n_folds + 1)
    return np.unique(np.maximum(np.quantile(times, earlier, method="higher"), distinct[1]))


def _split_by_time(sample: Sample, plan: SplitPlan, time_column: int) -> Split:
    """Judge each fold on the stretch that follows its rows. A gap counts as early."""
    times = np.nan_to_num(sample.table.columns[time_column].values, nan=-np.inf)
    starts = _fold_starts(sample, plan, time_column)
    folds = []
    for number, (start, end) in enumerate(zip(starts, [*starts[1:], np.inf], strict=True)):
        is_held = (start <= times) & (times < end)
        order = ranks(times[is_held])
        blocks = number * _TIME_BLOCKS + order * _TIME_BLOCKS // (order.max() + 1)
        folds.append(Fold(sample.part(1.0 * (times < start)), sample.part(1.0 * is_held), blocks))
    return Split(folds, searches_whole=bool(sample.weights.sum() < plan.small_table))
