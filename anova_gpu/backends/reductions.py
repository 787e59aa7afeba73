"""Reductions that suit every device."""

from anova_gpu.backends.choice import home_of
from anova_gpu.backends.protocol import Array

_LONG_ROW, _FEW_ROWS = 2**14, 64


def by_row(values: Array, reduction: str) -> Array:
    """The "sum", "min" or "max" over the last axis, which is kept.

    CuPy gives each row of a matrix to one thread block, but a whole array to the whole card.
    """
    length = values.shape[-1]
    if length < _LONG_ROW or not 0 < values.size <= _FEW_ROWS * length:
        return getattr(values, reduction)(axis=-1, keepdims=True)
    results = [getattr(row, reduction)() for row in values.reshape(-1, length)]
    return home_of(values).xp.stack(results).reshape(*values.shape[:-1], 1)
