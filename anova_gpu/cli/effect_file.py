"""A model's effects as one long table, for `anova-gpu rank --effects`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from anova_gpu.features.labels import label_of
from anova_gpu.model.effect_table import Effect, tabulate_effect
from anova_gpu.model.effects import Effects
from anova_gpu.model.fitted import Model

_LEAST_PAIR_SHARE = 1e-3  # each pair has up to ten thousand rows
_TEXTS = ("column", "at", "kind", "second_column", "second_at", "second_kind", "class")
_SCHEMA = pa.schema(
    [(name, pa.string()) for name in _TEXTS]
    + [(name, pa.float64()) for name in ("value", "lower", "upper", "share")]
)


def effect_tables(model: Model) -> Iterator[Any]:
    """Yield all main effects and the notable pairs, the strongest first."""
    effects = Effects.of(model)
    yield _SCHEMA.empty_table()
    for term, share in effects.model.shares.items():
        if len(term) == 1 or (len(term) == 2 and share >= _LEAST_PAIR_SHARE):
            for number in range(len(model.predictors)):
                yield _long(tabulate_effect(effects, term, number, 0.9, None))


def _long(effect: Effect) -> Any:
    count, columns = effect.value.size, list[Any]()
    at, kinds = effect._flat(effect.at), effect._flat(effect.kind)
    for name, values, kind in zip(effect.names, at, kinds, strict=True):
        columns += [[name] * count, _texts(values, kind), kind]
    columns += [[None] * count] * (6 - len(columns))
    columns.append([None if effect.label is None else str(effect.label)] * count)
    columns += [values.ravel() for values in (effect.value, effect.lower, effect.upper)]
    columns.append(pa.array(effect.share.ravel(), from_pandas=True))
    return pa.table(columns, schema=_SCHEMA)


def _texts(values: np.ndarray, kinds: np.ndarray) -> list[str | None]:
    """One column holds labels, numbers and times, so it is text. Durations are in seconds."""
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    elif values.dtype.kind == "M":
        values = values.astype("datetime64[s]")
    pairs = zip(values.tolist(), kinds, strict=True)
    return [None if kind in ("rare", "missing") else label_of(value) for value, kind in pairs]
