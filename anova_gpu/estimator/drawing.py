"""Joint draws of a model's predictions, for rows from any source."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from anova_gpu.backends import CPU, Array, check_device, home_of, move
from anova_gpu.boundary.arguments import whole_number
from anova_gpu.features.frames import as_rows
from anova_gpu.features.offsets import offset_for
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import evaluate
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import block_rows, is_one_number, open_rows

_MOST_VALUES = 2**30  # 8 GiB


def draw_predictions(
    model: Model,
    device: str,
    X: Any,
    n_draws: Any,
    seed: Any,
    noise: Any,
    others: Mapping[str, Any],
) -> Array:
    """They are not lazy, since each block must know its place among all rows to seed its noise."""
    X, count = as_rows(X), whole_number("n_draws", n_draws, 1)
    shape = (count, len(model.predictors)) if len(model.predictors) > 1 else (count,)
    others = {**others, "offset": offset_for(model.offset, X, others["offset"])}
    numbers: dict[str, Any] = {
        name: value for name, value in others.items() if is_one_number(value)
    }
    by_row = {n: value for n, value in others.items() if value is not None and n not in numbers}
    step = block_rows(max(math.prod(shape), len(model.encoder.features)))
    source = open_rows(X, None, None, model.encoder.needed_names, step, **by_row, may_be_empty=True)
    if source.n_rows * math.prod(shape) > _MOST_VALUES:
        raise ValueError(
            f"{source.n_rows:,} rows with {count:,} draws give over {_MOST_VALUES:,} numbers; "
            "lower n_draws, or sum over batches with the same random_state"
        )
    if not isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(check_random_state(seed).randint(2**31 - 1))
    given = {"count": count, "seed": int(seed.integers(2**63)), "with_noise": bool(noise)}
    draw = partial(evaluate, model, "draws", check_device(device), warned=set(), **given, **numbers)
    parts = source.chunks.total(partial(_of_chunk, draw, list(by_row))) if source.n_rows else []
    return move(np.concatenate([np.zeros((0, *shape)), *parts]), home_of(X))


def _of_chunk(draw: Callable[..., Array], others: Iterable[str], chunk: Chunk) -> list[np.ndarray]:
    numbers = chunk.first_row + np.arange(len(chunk.X))
    return [move(chunk.mapped(partial(draw, numbers=numbers), others), CPU)]
