"""Draws rows in groups, since only rows of one group can tell its intercept from their noise.

A group of n rows is drawn with the chance f / q, and then each of its rows with the chance q =
k / n, kept between f and 1. So every row has the chance f, and a drawn group has about k rows or
more, or all of them. That is two-stage sampling with probability proportional to size.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from anova_gpu.backends import CPU, move
from anova_gpu.features.groups import NamedGroups
from anova_gpu.features.rows import CheckedChunk, Rows
from anova_gpu.features.scan import Scan, Scanner, draw_lots


def draw_in_groups(
    scanner: Scanner, scan: Scan, rows_per_group: int, class_chances: np.ndarray | None
) -> Scan:
    """Draw the sample anew, unless all groups are so large that it has enough rows of each."""
    if scan.grouping is None or scan.share * scan.grouping.counts.min() >= rows_per_group:
        return scan
    shares = np.clip(rows_per_group / scan.grouping.counts, scan.share, 1)
    is_drawn = draw_lots(scanner.seed + 1, scan.grouping.keys) < scan.share / shares
    boosts = None
    if class_chances is not None:  # by the same factor in all groups, or it would pass for theirs
        boosts = np.minimum(1 + class_chances * (1 / scan.share - 1), 1 / shares.max())
    draw = partial(_draw, scanner.seed, scan.grouping, shares * is_drawn, boosts)
    return replace(scan.with_rows(scanner.revisit(scan, draw, Rows.join)), group_shares=shares)


def _draw(
    seed: int,
    grouping: NamedGroups,
    chances: np.ndarray,
    boosts: np.ndarray | None,
    chunk: CheckedChunk,
) -> Rows:
    assert chunk.groups is not None
    chances = chances[grouping.numbers(chunk.groups)]
    if boosts is not None:
        chances *= boosts[move(chunk.targets[0], CPU).astype(int)]
    lots = draw_lots(seed, chunk.first_row + np.arange(len(chances)))
    return chunk.take(np.flatnonzero(lots < chances))
