"""A collection of row blocks, and the one that lives in this process."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol

from anova_gpu.boundary.arguments import require_columns
from anova_gpu.boundary.deadline import check_time
from anova_gpu.boundary.extras import import_extra

Uploads = dict[str, Any]  # a block's columns of numbers that are on a card already, by title
# The fields of a chunk, by the arguments that fill them.
_PARTS = {"y": "y", "sample_weight": "weights", "exposure": "exposure", "offset": "offset"}


class Seam(NamedTuple):
    """One of the small files that a chunk was joined from."""

    n_rows: int
    origin: str
    first_row: int


class Origins(str):
    """Names the files of a joined chunk, and knows which rows came from each."""

    seams: Sequence[Seam]

    @classmethod
    def of(cls, seams: Sequence[Seam]) -> "Origins":
        origins = cls(f"{seams[0].origin} to {seams[-1].origin}")
        origins.seams = seams
        return origins


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows as the user gave them."""

    X: Any
    y: Any  # None when predicting
    weights: Any
    first_row: int  # among all rows
    origin: str = ""  # the file or partition, for messages
    origin_row: int = 0  # of the first row, within the origin
    exposure: Any = None
    offset: Any = None
    uploads: Uploads | None = None  # if there is room to keep them
    groups: Any = None  # a key for each row

    def __sizeof__(self) -> int:
        """Dask spills by this."""
        sizeof = import_extra("dask.sizeof", "dask").sizeof
        return sizeof([self.X, self.y, self.weights, self.exposure, self.offset])

    def with_named_columns(self) -> "Chunk":
        """Where another part is a name, take that column out of the data frame `X`."""
        parts = {part: getattr(self, part) for part in _PARTS.values()}
        named = {part: name for part, name in parts.items() if isinstance(name, str)}
        if not (names := list(dict.fromkeys(named.values()))):
            return self
        X, values = columns_apart(self.X, names)
        columns: dict[str, Any] = {part: values[names.index(name)] for part, name in named.items()}
        return replace(self, X=X, **columns)

    @classmethod
    def of(cls, X: Any, others: Mapping[str, Any], *place: Any) -> "Chunk":
        """`others` are by the names of their arguments; `place` is the first row and origin."""
        parts = {_PARTS[argument]: values for argument, values in others.items()}
        return replace(cls(X, None, None, *place), **parts)

    def mapped(self, function: Callable[..., Any], others: Iterable[str] = ()) -> Any:
        """`function(X, first row)`, with these other parts as keywords."""

        def reader(chunk: Chunk) -> Any:
            given = {argument: getattr(chunk, _PARTS[argument]) for argument in others}
            return function(chunk.X, chunk.origin_row, **given)

        return self.read(reader)

    def read(self, reader: Callable[["Chunk"], Any]) -> Any:
        """`reader(self)`, whose complaints about the data then name the origin."""
        try:
            return reader(self)
        except (ValueError, TypeError) as error:
            if not self.origin:
                raise
            for part in self._by_file():
                part.read(reader)
            raise (ValueError if isinstance(error, ValueError) else TypeError)(
                f"{self.origin}: {error}"
            ) from None

    def _by_file(self) -> Iterator["Chunk"]:
        """Take a joined chunk apart, to find the file and row of a fault."""
        start = 0
        for n_rows, origin, row in getattr(self.origin, "seams", ()):
            names = "X", "groups", *_PARTS.values()
            parts = {n: rows_between(getattr(self, n), start, start + n_rows) for n in names}
            place: dict[str, Any] = {"origin": origin, "origin_row": row, "uploads": None}
            yield replace(self, first_row=self.first_row + start, **place, **parts)
            start += n_rows


def rows_between(values: Any, start: int, stop: int, step: int | None = None) -> Any:
    """What is not given row by row stays as it is."""
    if isinstance(values, list):  # of several outputs, with their names
        return [(name, rows_between(own, start, stop, step)) for name, own in values]
    if not getattr(values, "shape", ()):
        return values
    return getattr(values, "iloc", values)[start:stop:step]


def columns_apart(X: Any, names: Sequence[str]) -> tuple[Any, list[Any]]:
    """The data frame without these columns, and their values."""
    import narwhals.stable.v2 as nw

    frame = nw.from_native(X, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(f"{names[0]!r} names a column, but X is no data frame; pass the values")
    require_columns(names, frame.columns)
    return frame.drop(list(dict.fromkeys(names))).to_native(), [
        frame[name].to_numpy() for name in names
    ]


class Partitions(Protocol):
    """Items that are made on demand, one per block of rows. Empty blocks are left out."""

    is_remote: bool

    def map(self, function: Callable[[Any], Any]) -> "Partitions":
        """Lazily."""

    def keep(self, budget: float) -> "Partitions":
        """Hold items for later passes: locally up to `budget` bytes, by their `nbytes`."""

    def total(self, function: Callable[[Any], Any], combine: Any = operator.add) -> Any:
        """Combine `function(item)` over all items, in their order."""


class LocalPartitions:
    """`makers` gives one function per block; reading is left to it where the source allows."""

    is_remote = False

    def __init__(self, makers: Callable[[], Iterator[Callable[[], Any]]]) -> None:
        self._makers = makers

    def map(self, function: Callable[[Any], Any]) -> "LocalPartitions":
        def after(make: Callable[[], Any]) -> Callable[[], Any]:
            return lambda: function(make())

        return LocalPartitions(lambda: map(after, self._makers()))

    def read_ahead(self) -> "LocalPartitions":
        """Each item is made in another thread while the one before it is in use."""

        def makers() -> Iterator[Callable[[], Any]]:
            items, end = iter(self), object()
            with ThreadPoolExecutor(1) as reader:
                coming = reader.submit(next, items, end)
                while (item := coming.result()) is not end:
                    coming = reader.submit(next, items, end)
                    yield _constant(item)

        return LocalPartitions(makers)

    def keep(self, budget: float) -> "LocalPartitions":
        kept: list[Any] = []
        has_all = False

        def makers() -> Iterator[Callable[[], Any]]:
            nonlocal budget, has_all
            yield from map(_constant, list(kept))
            if has_all:
                return
            for make in itertools.islice(self._makers(), len(kept), None):
                item = make()
                budget -= item.nbytes
                if budget >= 0:
                    kept.append(item)
                yield _constant(item)
            has_all = budget >= 0

        return LocalPartitions(makers)

    def total(self, function: Callable[[Any], Any], combine: Any = operator.add) -> Any:
        return reduce(combine, map(function, self))

    def __iter__(self) -> Iterator[Any]:
        for make in self._makers():
            check_time()
            yield make()


class Chained:
    """The items of one collection, wherever they lie, and then a few local ones."""

    def __init__(self, first: Partitions, local: Partitions) -> None:
        self._parts, self.is_remote = (first, local), first.is_remote

    def map(self, function: Callable[[Any], Any]) -> "Chained":
        return Chained(*(part.map(function) for part in self._parts))

    def keep(self, budget: float) -> "Chained":
        return Chained(*(part.keep(budget) for part in self._parts))

    def total(self, function: Callable[[Any], Any], combine: Any = operator.add) -> Any:
        return combine(*(part.total(function, combine) for part in self._parts))


def _constant(item: Any) -> Callable[[], Any]:
    return lambda: item
