"""Views of matrices that cost a card no launch."""

from anova_gpu.backends.protocol import Array


def diagonal_of(matrix: Array) -> Array:
    """Of a contiguous square matrix; it can be written to."""
    assert matrix.flags.forc
    in_order = matrix if matrix.flags.c_contiguous else matrix.T
    return in_order.reshape(-1)[:: len(matrix) + 1]
