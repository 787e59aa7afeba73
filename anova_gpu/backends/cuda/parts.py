"""Several series at the same nodes, one launch each.

The kernels tabulate anew for each stage of tiles, so one table for all would save little.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from anova_gpu.backends.protocol import Array, DirectSums


class CudaParts(NamedTuple):
    cupy: Any
    sums: Sequence[DirectSums]
    sizes: Sequence[int]

    def at(self, angles: Array) -> "CudaParts":
        return self._replace(sums=[own.at(angles) for own in self.sums])

    def forward(self, coefficients: Array) -> Array:
        spans = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        pairs = zip(self.sums, spans, strict=True)
        values = [own.forward(coefficients[:, start:stop]) for own, (start, stop) in pairs]
        return self.cupy.stack(values, axis=1)
