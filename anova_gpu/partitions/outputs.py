"""Rows with several targets: all of them together, for one scan, or one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw

from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.collection import Chunk, columns_apart
from anova_gpu.partitions.sources import Source, column_names, is_path, open_rows
from anova_gpu.transform.arrays import any_array


@dataclass(frozen=True)
class Outputs:
    X: Any
    y: Any  # as the user gave it
    weights: Any
    names: list[str] | None  # if there are several
    targets: list[Any]  # each as `fit` takes it

    @classmethod
    def of(cls, X: Any, y: Any, weights: Any) -> "Outputs":
        if _are_names(y):
            return cls(X, y, weights, list(y), list(y))
        if y is None or isinstance(y, str):
            return cls(X, y, weights, None, [y])
        return cls(X, y, weights, *_columns(y))

    def together(self) -> Source:
        """Each chunk's `y` is a list of pairs: what errors call an output, and its values."""
        assert self.names is not None
        are_columns = _are_names(self.y)
        source = open_rows(self.X, None if are_columns else self.y, self.weights)
        reader = partial(_with_targets, self.names, are_columns)
        chunks = source.chunks.map(partial(Chunk.read, reader=reader))
        n_columns = source.n_columns - are_columns * len(set(self.names))
        return source._replace(chunks=chunks, n_columns=n_columns)

    def rows_for(self, target: Any) -> Any:
        """In which no other output is an input."""
        if not _are_names(self.y):
            return self.X
        others = [name for name in dict.fromkeys(self.y) if name != target]
        if isinstance(self.X, Source):
            chunks = self.X.chunks.map(partial(_with_target, target))
            return without_columns(self.X._replace(chunks=chunks), others)
        if not is_path(self.X):
            return without_columns(open_rows(self.X, target, self.weights), others)
        inputs = [name for name in column_names(self.X) if name not in others]
        return open_rows(self.X, target, self.weights, inputs)


def without_columns(source: Source, names: Sequence[str]) -> Source:
    chunks = source.chunks.map(partial(Chunk.read, reader=partial(_dropped, names)))
    return source._replace(chunks=chunks, n_columns=source.n_columns - len(names))


def _are_names(y: Any) -> bool:
    return isinstance(y, list | tuple) and bool(y) and all(isinstance(name, str) for name in y)


def _columns(y: Any) -> tuple[list[str] | None, list[Any]]:
    if is_dask(y) and hasattr(y, "columns") and y.ndim == 2:
        return list(map(str, y.columns)), [y[name] for name in y.columns]
    if not is_dask(y) and isinstance(frame := nw.from_native(y, pass_through=True), nw.DataFrame):
        return list(map(str, frame.columns)), [own.to_numpy() for own in frame.iter_columns()]
    y = y if is_dask(y) else any_array("y", y)
    if y.ndim != 2:
        return None, [y]
    return [f"y{i}" for i in range(y.shape[1])], [y[:, i] for i in range(y.shape[1])]


def _with_targets(names: Sequence[str], are_columns: bool, chunk: Chunk) -> Chunk:
    X, targets = columns_apart(chunk.X, names) if are_columns else (chunk.X, _columns(chunk.y)[1])
    labels = (f"the output {name!r}" for name in names)
    return replace(chunk, X=X, y=list(zip(labels, targets, strict=True)))


def _with_target(name: str, chunk: Chunk) -> Chunk:
    return replace(chunk, y=name).with_named_columns()


def _dropped(names: Sequence[str], chunk: Chunk) -> Chunk:
    return replace(chunk, X=columns_apart(chunk.X, names)[0]) if names else chunk
