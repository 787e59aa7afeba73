"""`Backend.cross_entropy` on a card: one launch for any number of classes."""

from typing import Any

import numpy as np

from anova_gpu.backends.cuda.kernels import Kernels
from anova_gpu.backends.cuda.stages import THREADS
from anova_gpu.backends.protocol import Array


def cross_entropy(
    cupy: Any, kernels: Kernels, f: Array, unit: float, origins: np.ndarray, observed: Array
) -> tuple[Array, Array, Array]:
    (n_classes, n_rows), precision = f.shape, f.dtype
    outputs = cupy.empty(n_rows, precision), *(cupy.empty(f.shape, precision) for _ in range(2))
    kernels.launch(
        "cross_entropy",
        precision,
        (-(-n_rows // THREADS),),
        cupy.ascontiguousarray(f),
        np.int64(n_rows),
        np.int32(n_classes),
        precision.type(unit),
        cupy.asarray(origins.astype(precision)),
        cupy.ascontiguousarray(observed, precision),
        *outputs,
    )
    return outputs
