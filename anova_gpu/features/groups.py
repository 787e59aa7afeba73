"""Groups of rows, by a column's values or by stretches of time. Any block can number its own."""

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from anova_gpu.backends import CPU, Array, Backend, home_of, move
from anova_gpu.boundary.arguments import column_indices
from anova_gpu.features.columns import CATEGORY, Column
from anova_gpu.features.dtypes import from_series, from_values
from anova_gpu.features.frames import as_tabular, has_text_names, is_frame
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source, column_names

MAX_GROUPS = 20_000_000  # each pass over the rows sends and sums a few numbers for every one
_EXACT = 2.0**53  # from here on, floats skip whole numbers
_GAP_KEY = -_EXACT  # no other value has it


class NamedGroups(NamedTuple):
    """The groups of `group_on` in all rows with any weight."""

    keys: np.ndarray  # rising
    counts: np.ndarray  # of the rows
    weights: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> "NamedGroups":
        """Add up the counts and weights of equal keys."""
        keys, codes = np.unique(keys, return_inverse=True)
        if len(keys) > MAX_GROUPS:
            raise ValueError(
                f"group_on names a column with more than {MAX_GROUPS:,} groups, the limit; name "
                "coarser groups, or omit it"
            )
        return cls(keys, np.bincount(codes, counts), np.bincount(codes, weights))

    def join(self, other: "NamedGroups") -> "NamedGroups":
        parts = zip(self, other, strict=True)
        return NamedGroups.of(*map(np.concatenate, parts))

    @property
    def n_groups(self) -> int:
        return len(self.keys)

    def numbers(self, keys: np.ndarray) -> np.ndarray:
        """Number the keys. One that only rows without weight have gets a neighbour's number."""
        distinct, places = np.unique(keys, return_inverse=True)  # sorted keys are found faster
        return np.searchsorted(self.keys[:-1], distinct)[places]

    def of_block(self, chunk: Chunk, codes: list[Array]) -> np.ndarray:
        return self.numbers(chunk.groups)


class Stretches(NamedTuple):
    """Consecutive stretches of the times in a column. A gap counts as early."""

    column: int
    edges: np.ndarray  # rising: where each stretch but the first starts

    @property
    def n_groups(self) -> int:
        return len(self.edges) + 1

    def numbers(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, np.nan_to_num(times, nan=-np.inf), "right")

    def of_block(self, chunk: Chunk, codes: list[Array]) -> np.ndarray:
        return self.numbers(move(codes[self.column], CPU))


Grouping = NamedGroups | Stretches


class Membership:
    """The group of each row, as a map between values by row and by group, on any device."""

    def __init__(self, codes: np.ndarray, n_groups: int) -> None:
        self.codes, self.n_groups = codes.astype(np.int32), n_groups
        self.nbytes = 4 * self.codes.nbytes  # with the matrix that sums by them
        self._placed: dict[Backend, tuple[Array, Any]] = {}

    def sums(self, by_row: Array) -> Array:
        """Sum (any, rows) to (any, groups), in float64."""
        summing = self._on(home_of(by_row))[1]
        return (summing @ by_row.T.astype(float, order="C", copy=False)).T

    def spread(self, by_group: Array) -> Array:
        """Repeat (any, groups) as (any, rows)."""
        return by_group.take(self._on(home_of(by_group))[0], axis=1)

    def _on(self, backend: Backend) -> tuple[Array, Any]:
        if backend not in self._placed:
            n_rows = len(self.codes)
            parts = np.ones(n_rows), self.codes, np.arange(n_rows + 1, dtype=np.int32)
            summing = sparse.csc_matrix(parts, (self.n_groups, n_rows)).tocsr()
            self._placed[backend] = backend.asarray(self.codes), backend.sparse(summing)
        return self._placed[backend]

    def __reduce__(self) -> tuple[Any, ...]:
        return Membership, (self.codes, self.n_groups)


def with_group_keys(source: Source, group: str | int | None) -> Source:
    """Give the chunks their groups' keys. For rows in memory, those are read only once."""
    if group is None:
        return source
    known = None if source.is_on_disk or source.chunks.is_remote else dict[int, np.ndarray]()
    reader = partial(_with_keys, group, known)
    return source._replace(chunks=source.chunks.map(partial(Chunk.read, reader=reader)))


def _with_keys(group: str | int, known: dict[int, np.ndarray] | None, chunk: Chunk) -> Chunk:
    known = {} if known is None else known
    if chunk.first_row not in known:
        known[chunk.first_row] = read_group_keys(chunk.X, group)
    return replace(chunk, groups=known[chunk.first_row])


def read_group_keys(X: Any, group: str | int) -> np.ndarray:
    """Give each row a float that stands for its group, whatever block it lies in.

    A number stands for itself if a float holds it exactly. Any other value is hashed.
    """
    column = _read_column(X, group, as_labels=False)
    if column.kind == CATEGORY:
        keys = _hashes(column)
    elif (is_rounded := np.abs(keys := column.values) >= _EXACT).any():
        keys = np.where(is_rounded, _hashes(_read_column(X, group, as_labels=True)), keys)
    return np.nan_to_num(keys, nan=_GAP_KEY) + 0.0  # -0.0 is 0.0


def find_group_column(X: Any, group: str | int) -> tuple[int, list[str]]:
    """Find the place of the groups' column. Also give all columns' names, if they have any."""
    names = list(map(str, column_names(X))) if has_text_names(X) else []
    (place,) = column_indices("group_on", [group], names or [f"x{i}" for i in range(X.shape[1])])
    return place, names


def _read_column(X: Any, group: str | int, *, as_labels: bool) -> Column:
    X = as_tabular(X)
    place, _ = find_group_column(X, group)
    if is_frame(X):
        frame = nw.from_native(X, eager_only=True)
        series = frame.get_column(frame.columns[place])
        return from_series(series, as_labels=as_labels or series.dtype == nw.Object)
    values = move(X[:, place], CPU)
    return from_values(values, as_labels=as_labels or values.dtype.kind in "OUS")


def _hashes(column: Column) -> np.ndarray:
    """Hash the labels to 52 bits, as floats beyond all numbers that stand for themselves."""
    column = column.as_kind(CATEGORY, "")
    texts = (label.encode(errors="replace") for label in column.labels)
    digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
    keys = 2 * (_EXACT / 2 + (np.frombuffer(digests, "<u8") >> np.uint64(12)))
    return column.recoded(keys)
