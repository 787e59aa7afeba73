"""All training rows as an operator for the final solve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.backends import choose_backend, move
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.scan import targets_of
from anova_gpu.features.target import TargetScale
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.streamed import Block, StreamedRows
from anova_gpu.training.job import Job
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator


@dataclass(frozen=True)
class _BlockRecipe:
    """How a chunk becomes a block, on whichever worker it lies."""

    encoder: Encoder
    variables: tuple[int, ...]  # those in use
    make_operator: Callable[[Nodes], Operator]
    precision: np.dtype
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
            nodes = self.encoder.nodes(codes, backend, self.variables, self.precision)
            targets, weights = targets[None].astype(self.precision), weights.astype(self.precision)
            return Block(MemoryRows(self.make_operator(nodes), targets, weights), self.device)


def all_rows(
    job: Job,
    encoder: Encoder,
    like: Operator,
    scale: TargetScale,
    weight_unit: float,
    precision: Any = float,
) -> StreamedRows:
    """`like` is the operator on the sample."""
    source, precision = job.source, np.dtype(precision)
    solver = source.solver_backend(job.backend.name)
    recipe = _BlockRecipe(
        encoder, like.terms.variables, like.recipe(), precision, scale, weight_unit, job.device
    )
    blocks = source.chunks.map(partial(Chunk.read, reader=recipe)).keep(source.budget(solver))
    seconds = like.plan.seconds * source.n_rows / len(like.nodes)
    return StreamedRows(blocks, solver, source.n_rows, like.size, 1, False, precision, seconds)
