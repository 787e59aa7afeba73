"""Adds to a sample the rows whose values it holds too seldom: rare flags, codes, labels and gaps.

Such rows are chosen by their columns alone, so they bias no regression. Averages over the table
must count each as one row, where any other row of the sample stands for many.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from anova_gpu.backends import CPU, choose_backend, move
from anova_gpu.features.columns import CATEGORY, Table
from anova_gpu.features.rows import CheckedChunk, Rows, fingerprints
from anova_gpu.features.scan import Scan, Scanner
from anova_gpu.features.special_values import lie_apart
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.series.column_maps import Piecewise

_MOST_VALUES = 32  # rare ones of a column; with more, they are a tail that the sample shows
_MOST_SHARE = 0.25  # of the sample's rows, that are added to it


@dataclass(frozen=True)
class RareValues:
    """The values that some rows of a table hold too seldom to tell their effects."""

    marks: dict[int, Piecewise]  # by column: 1 at a rare value's fingerprint, and else 0
    n_wanted: int  # rows of each
    most_values: int  # in all columns

    @classmethod
    def of(cls, seen: Table, scan: Scan, n_wanted: int) -> "RareValues":
        """Find what is rare in the `seen` rows, beside the facts of all."""
        marks = {}
        for index, column in enumerate(seen.columns):
            values, counts = np.unique(fingerprints(column), return_counts=True)
            is_gap, is_usual = np.isnan(values), counts >= n_wanted
            gap = float(scan.have_gaps[index] and not np.any(is_gap & is_usual))
            low, high = scan.ranges[index].tolist()
            if np.sum(~is_usual) <= _MOST_VALUES:
                usual = values[is_usual & ~is_gap]
                if gap or len(usual) < _most_distinct(scan, index):
                    marks[index] = Piecewise.at_points(usual, np.zeros(len(usual)), 1, gap)
                continue
            least, most = -np.inf, np.inf
            declared = scan.special_values.get(index, ())
            if column.kind != CATEGORY:
                least, most = _reach(np.setdiff1d(values[~is_gap], declared), low, high)
            mark = Piecewise.steps([-np.inf, least, most], [1, 0, 1], gap).except_at(declared, 1)
            if gap or low < least or high > most or declared:
                is_marked = CPU.columns.mapped([values], [mark])[0] > 0
                marks[index] = mark.except_at(values[is_marked & is_usual].tolist(), 0)
        return cls(marks, n_wanted, int(_MOST_SHARE * len(seen) / n_wanted))

    def first_rows(self, table: Table) -> np.ndarray:
        """Find the first rows that hold each rare value."""
        return self.first_among(table, self.all_rows(table, "cpu"))

    def all_rows(self, table: Table, device: str) -> np.ndarray:
        """Find all rows that hold a rare value, by one kernel on the device."""
        if not self.marks:
            return np.arange(0)
        backend = choose_backend(device)
        with backend.activate():
            columns = [move(fingerprints(table.columns[index]), backend) for index in self.marks]
            marked = backend.columns.mapped(columns, list(self.marks.values()), np.float32)
            return np.flatnonzero(backend.to_host(marked.sum(axis=0) > 0))

    def first_among(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """Keep the first of these rows for each value. Of too many values, the least hashes stay.

        So it makes no difference whether a table's parts have been cut down in this way before.
        """
        table, found = table.take(rows), []
        for index, mark in self.marks.items():
            values = fingerprints(table.columns[index]) + 0.0
            places = np.flatnonzero(CPU.columns.mapped([values], [mark])[0])
            hashes = row_hashes([np.full(1, index), values[places]])
            kept = np.unique(hashes)[:_MOST_VALUES].tolist()
            found += [(key, places[hashes == key][: self.n_wanted]) for key in kept]
        found.sort(key=lambda pair: pair[0])
        chosen = [places for _, places in found[: self.most_values]]
        return rows[np.unique(np.concatenate([np.arange(0), *chosen]))]


def add_rare_rows(scanner: Scanner, scan: Scan, n_wanted: int) -> Scan:
    """Add the first rows of each value that the sample holds in fewer than `n_wanted`."""
    rare = RareValues.of(scan.table, scan, n_wanted)
    if not rare.marks:
        return scan
    found = scanner.revisit(scan, partial(_find, rare, scanner.device), partial(_join, rare))
    new = found.take(np.flatnonzero(~np.isin(found.numbers, scan.numbers)))
    return replace(scan.with_rows(scan.join(new)), rare_numbers=found.numbers)


def _find(rare: RareValues, device: str, chunk: CheckedChunk) -> Rows:
    rows = rare.all_rows(chunk.table, device)
    return chunk.take(rare.first_among(chunk.table, rows[chunk.weights[rows] > 0]))


def _join(rare: RareValues, earlier: Rows, later: Rows) -> Rows:
    both = earlier.join(later)
    return both.take(rare.first_among(both.table, np.arange(len(both))))


def _most_distinct(scan: Scan, index: int) -> float:
    """Bound the number of a column's distinct values in all rows."""
    column, (low, high) = scan.table.columns[index], scan.ranges[index]
    if column.kind == CATEGORY:
        return len(scan.label_counts.get(scan.table.titles[index], column.labels))
    return np.inf if low < high else float(low == high)


def _reach(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """Bound what is a mere tail of these rising values, in a column from `low` to `high`.

    It ends halfway to any value that lies apart, as a code does, or else one more range away.
    """
    if not len(values):
        return -np.inf, np.inf
    known = np.union1d(values, [low, high])
    is_apart = lie_apart(known)
    first, last = values[np.isin(values, known[~is_apart])][[0, -1]].tolist()
    below = known[is_apart & (known < first)].max(initial=-np.inf)
    above = known[is_apart & (known > last)].min(initial=np.inf)
    width = last - first
    return max(first - width, (first + below) / 2), min(last + width, (last + above) / 2)
