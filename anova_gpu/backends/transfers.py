"""Each transfer has a price of its own, so small arrays travel together."""

from collections.abc import Sequence

import numpy as np

from anova_gpu.backends.choice import move
from anova_gpu.backends.protocol import Array, Backend


def download(backend: Backend, *arrays: Array) -> list[np.ndarray]:
    """Each on the host, in float64."""
    return [np.asarray(array, float) for array in backend.to_host_together(arrays)]


def move_together(arrays: Sequence[Array], target: Backend) -> list[Array]:
    """Give each array on the target's device, wherever it is now."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return target.place_together(arrays)
    return [move(array, target) for array in arrays]
