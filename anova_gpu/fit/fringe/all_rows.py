"""All training rows as blocks of nodes, and the pass that sums their residuals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import numpy as np

from anova_gpu.backends import Array, choose_backend, download, fused, move
from anova_gpu.bayes.row_blocks import PassSums, Predictors, RowBlocks, make_block
from anova_gpu.families.target_scale import TargetScale
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.groups import Grouping, Membership
from anova_gpu.features.rows import class_offsets, targets_of
from anova_gpu.fit.job import FitJob
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.streamed import Block
from anova_gpu.search.candidates.candidate_scores import Residuals
from anova_gpu.transform.nodes import Nodes


@dataclass(frozen=True)
class _BlockRecipe:
    """How a chunk becomes a block, on whichever worker it lies."""

    encoder: Encoder
    precision: np.dtype
    scale: TargetScale
    weight_unit: float
    predictor_unit: float
    device: str
    grouping: Grouping | None

    def __call__(self, chunk: Chunk) -> Block:
        backend, scale = choose_backend(self.device, chunk.X), self.scale
        codes = self.encoder.read(
            chunk.X, chunk.origin_row, warns=False, backend=backend, uploads=chunk.uploads
        )
        groups = self.grouping and Membership(
            self.grouping.of_block(chunk, codes), self.grouping.n_groups
        )
        if chunk.uploads:
            chunk.uploads.clear()
        y, given = targets_of(chunk, len(codes[0]))
        with backend.activate():
            targets, weights = _standardise(
                backend.xp,
                move(y, backend),
                1.0 if given is None else move(given, backend),
                self.weight_unit,
                *(scale.centre, scale.spread or 1.0, scale.low, scale.high),
                precision=self.precision,
            )
            targets = targets[None]
            if (offsets := class_offsets(chunk, len(y))) is not None:
                scaled = (offsets[None] - scale.offset_centre) / self.predictor_unit
                targets = backend.xp.concatenate([targets, backend.asarray(scaled, self.precision)])
            nodes = self.encoder.nodes(codes, backend, None, self.precision)
            return make_block(nodes, targets, weights, self.device, groups)


@fused
def _standardise(
    xp: ModuleType, y: Array, weights: Array, weight_unit: float, *scale: float, precision: np.dtype
) -> tuple[Array, Array]:
    """Scale the targets and the weights. Targets outside the tame range get no weight."""
    centre, spread, low, high = scale
    is_tame = (y >= low) & (y <= high)
    targets = xp.where(is_tame, y - centre, 0.0) / spread
    weights = xp.where(is_tame, weights * weight_unit, 0.0)
    return targets.astype(precision), weights.astype(precision)


Summand = Callable[[Nodes, Residuals], list[Array]]


def read_all_rows(
    job: FitJob,
    encoder: Encoder,
    sample: Nodes,
    scale: TargetScale,
    weight_unit: float,
    precision: type = float,
    grouping: Grouping | None = None,
) -> RowBlocks:
    """Give all training rows as blocks of nodes, which are kept while memory allows."""
    units = weight_unit, job.target.family.unit
    recipe = _BlockRecipe(encoder, np.dtype(precision), scale, *units, job.device, grouping)
    blocks = job.source.chunks.map(partial(Chunk.read, reader=recipe))
    blocks = blocks.keep(job.source.budget(job.backend))
    return RowBlocks(blocks, job.source.n_rows, sample.astype(precision), job.backend)


def sum_residuals(
    rows: RowBlocks,
    model: Predictors,
    mean_information: Sequence[float],
    copies: float,
    summands: Mapping[int, Sequence[Summand]],
) -> dict[int, PassSums]:
    """Sum each predictor's squared residuals and its summands' arrays, by one pass.

    A first array has the sums of (w r)^2 and of w, without the cancelling rows.
    `copies` is the factor that turns the rows' squared weights into those of observations.
    """
    return rows.total(partial(_residual_sums, model, mean_information, copies, summands), _join)


def _residual_sums(
    model: Predictors,
    mean_information: Sequence[float],
    copies: float,
    summands: Mapping[int, Sequence[Summand]],
    block: Block,
) -> dict[int, PassSums]:
    rows, backend = block.rows, block.rows.backend
    found = {}
    with backend.activate():
        _, scores, information = model.derivatives(block)
        values, information = model.family.working_response(scores, information, backend.xp)
        counted = model.weights(block)
        for k, wanted in summands.items():
            weights, sizes, *squares = _working_weights(
                backend.xp, values[k], counted, information[k], mean_information[k], copies
            )
            residuals = Residuals(values[k], weights, sizes)
            parts = [
                array for summand in wanted for array in summand(rows.operator.nodes, residuals)
            ]
            totals = backend.xp.stack([part.sum(dtype=np.float64) for part in (*squares, sizes)])
            (total, *of_scores), *arrays = download(backend, totals, *parts)
            found[k] = PassSums(float(total), [np.divide(of_scores, [1, copies]), *arrays])
    return found


@fused
def _working_weights(
    xp: ModuleType,
    residuals: Array,
    weights: Array,
    information: Array,
    mean_information: float,
    copies: float,
) -> tuple[Array, ...]:
    """Give the working weights, those of whole observations, and the squares under each.

    A row with a negative weight cancels another. But it does not cancel that one's square.
    """
    working = weights * information / mean_information
    sizes = xp.maximum(working, 0) * copies
    squares = working * residuals * residuals
    return working, sizes, squares, sizes * squares


def _join(ours: dict[int, PassSums], theirs: dict[int, PassSums]) -> dict[int, PassSums]:
    return {k: sums.join(theirs[k]) for k, sums in ours.items()}
