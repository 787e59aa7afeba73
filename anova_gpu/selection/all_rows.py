"""All training rows as an operator for the final solve."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from anova_gpu.backends import Backend, choose_backend, move
from anova_gpu.features.encoder import Encoder
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.sources import Source
from anova_gpu.partitions.streamed import Block, StreamedRows
from anova_gpu.selection.sample import TargetScale
from anova_gpu.selection.scan import targets_of
from anova_gpu.terms import Terms
from anova_gpu.transform.operator import Operator


@dataclass(frozen=True)
class RowRecipe:
    """How a chunk becomes a block, on whichever worker it lies."""

    encoder: Encoder
    terms: Terms
    scale: TargetScale
    weight_unit: float
    device: str

    def __call__(self, chunk: Chunk) -> Block:
        codes = self.encoder.read(chunk.X, chunk.origin_row)
        backend, scale = choose_backend(self.device, codes[0]), self.scale
        y, given = targets_of(chunk, len(codes[0]))
        with backend.activate():
            y = move(y, backend)
            is_tame = (scale.low <= y) & (y <= scale.high)
            targets = backend.xp.where(is_tame, y - scale.centre, 0.0) / (scale.spread or 1)
            weights = is_tame * self.weight_unit * (1.0 if given is None else move(given, backend))
            operator = Operator(
                self.encoder.nodes(codes, backend, self.terms.variables), self.terms
            )
            return Block(MemoryRows(operator, targets[None], weights), self.device)

    def rows(self, source: Source, backend: Backend, seconds_per_row: float) -> StreamedRows:
        blocks = source.chunks.map(partial(Chunk.read, reader=self)).keep(source.budget(backend))
        seconds = source.n_rows * seconds_per_row
        return StreamedRows(
            blocks, backend, source.n_rows, self.terms.size, 1, False, np.dtype(float), seconds
        )
