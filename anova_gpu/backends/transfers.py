"""Downloads wait for the device, so small ones travel together."""

import numpy as np

from anova_gpu.backends.protocol import Array, Backend


def download(backend: Backend, *arrays: Array) -> list[np.ndarray]:
    """Each on the host, in float64."""
    if backend.xp is np:
        return [np.asarray(array, float) for array in arrays]
    joined = backend.to_host(
        backend.xp.concatenate([array.astype(float, copy=False).ravel() for array in arrays])
    )
    parts = np.split(joined, np.cumsum([array.size for array in arrays])[:-1])
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]
