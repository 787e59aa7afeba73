"""Small operations on matrices, the same on every device."""

from anova_gpu.backends.protocol import Array


def diagonal_of(matrix: Array) -> Array:
    """Of a contiguous square matrix; a view, which costs a card no launch."""
    assert matrix.flags.forc
    in_order = matrix if matrix.flags.c_contiguous else matrix.T
    return in_order.reshape(-1)[:: len(matrix) + 1]


def plain_squared_lengths(matrix: Array, block: Array, columns: Array) -> Array:
    """`Backend.squared_lengths`, by array operations."""
    entries = matrix @ (block if len(columns) == block.shape[1] else block.take(columns, axis=1))
    return (entries * entries).sum(axis=0, dtype=float)
