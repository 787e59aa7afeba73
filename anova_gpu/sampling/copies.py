"""Counts the copies of the sample's rows in the whole table.

The sample is drawn by row numbers, and not by keys, since a row with a third of all copies would
then be in it or not by luck. But a table with few enough distinct rows gives them all.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.features.rows import CheckedChunk, Rows
from anova_gpu.features.scan import Copies, Scan, Scanner

_FEW_COPIES = 0.01  # for each row of the table; fewer change no count that matters


class _Tally(NamedTuple):
    """Distinct rows, with sums over their copies."""

    keys: np.ndarray  # rising
    sums: np.ndarray  # the parts of `Copies`, as rows
    rows: Rows | None  # None once they are too many; only the sample's keys then stay


def count_copies(scanner: Scanner, scan: Scan, most_rows: int) -> Scan:
    """Add the counts if the sample shows copies, or give all distinct rows if they are few."""
    keys, places, counts = np.unique(scan.keys(), return_inverse=True, return_counts=True)
    # Each other copy of a row in the sample is there too with the chance `share`.
    if counts @ (counts - 1) < _FEW_COPIES * scan.share * len(scan):
        return scan
    tally = scanner.revisit(
        scan,
        partial(_tally, keys, most_rows, scan.mean_weight),
        partial(_join, keys, most_rows),
    )
    if tally.rows is None:
        return replace(scan, copies=Copies(*tally.sums[:, places]))
    copies = Copies(*tally.sums)
    none = scan.take(np.arange(0))  # its columns know their zones, units and orders
    rows = none.join(replace(tally.rows, weights=copies.weights * tally.rows.exposures))
    whole = replace(scan, share=1.0, label_counts={}, group_shares=None, rare_numbers=None)
    return replace(whole.with_rows(rows), copies=copies)


def _tally(sampled: np.ndarray, most_rows: int, unit: float, chunk: CheckedChunk) -> _Tally:
    rows = chunk.take(np.arange(len(chunk.weights)))
    weights = rows.weights / rows.exposures
    sums = np.array([np.ones(len(rows)), weights, (weights / unit) ** 2])
    return _merge(sampled, most_rows, _Tally(rows.keys(), sums, rows))


def _join(sampled: np.ndarray, most_rows: int, earlier: _Tally, later: _Tally) -> _Tally:
    rows = None if earlier.rows is None or later.rows is None else earlier.rows.join(later.rows)
    both = _Tally(np.append(earlier.keys, later.keys), np.hstack([earlier.sums, later.sums]), rows)
    return _merge(sampled, most_rows, both)


def _merge(sampled: np.ndarray, most_rows: int, tally: _Tally) -> _Tally:
    keys, firsts, places = np.unique(tally.keys, return_index=True, return_inverse=True)
    sums = np.array([np.bincount(places, part, len(keys)) for part in tally.sums])
    if tally.rows is not None and len(keys) <= most_rows:
        return _Tally(keys, sums, tally.rows.take(firsts))
    is_sampled = sampled[np.searchsorted(sampled[:-1], keys)] == keys
    return _Tally(keys[is_sampled], sums[:, is_sampled], None)
