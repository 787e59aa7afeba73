"""Opens training rows without the columns that the user wants ignored."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from anova_gpu.boundary.arguments import column_indices
from anova_gpu.features.frames import with_blanks
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.outputs import without_columns
from anova_gpu.partitions.sources import Source, column_names, is_path, open_rows


def open_without(ignore: Any, X: Any, y: Any, weights: Any, **others: Any) -> Source:
    """Named columns are left out. Unnamed ones are emptied, so that the rest keep their places."""
    if ignore is None or isinstance(X, Source):
        return open_rows(X, y, weights, **others)
    keys = column_names(X)
    is_named = any(isinstance(key, str) for key in keys)
    titles = list(map(str, keys)) if is_named else [f"x{i}" for i in range(X.shape[1])]
    places = set(column_indices("ignore", ignore, titles))
    named = {own for own in (y, weights, *others.values()) if isinstance(own, str)}
    if all(place in places or title in named for place, title in enumerate(titles)):
        raise ValueError("ignore names all the inputs; leave at least one")
    if not is_named:
        source = open_rows(X, y, weights, **others)
        return source._replace(chunks=source.chunks.map(partial(_emptied, sorted(places))))
    ignored = [keys[place] for place in sorted(places) if keys[place] not in named]
    kept = [key for key in keys if key not in ignored]
    if is_path(X) or is_dask(X):
        return open_rows(X[kept] if is_dask(X) else X, y, weights, kept, **others)
    return without_columns(open_rows(X, y, weights, **others), ignored)


def _emptied(places: Sequence[int], chunk: Chunk) -> Chunk:
    return replace(chunk, X=with_blanks(chunk.X, places))
