"""The rows of an update: their scan, their score under the old model, and their blocks."""

from dataclasses import dataclass
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, choose_backend, move
from anova_gpu.bayes.row_blocks import RowBlocks, make_block
from anova_gpu.features.groups import Grouping, Membership
from anova_gpu.features.rows import class_offsets, targets_of
from anova_gpu.features.scan import Scan
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import evaluate_codes
from anova_gpu.model.training import Training
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.sources import Source
from anova_gpu.partitions.streamed import Block
from anova_gpu.transform.nodes import Nodes


class Batch(NamedTuple):
    """Some rows in the units of the fit. All but the codes lie on the host."""

    codes: list[Array]
    y: np.ndarray
    weights: np.ndarray  # in independent rows
    predictors: np.ndarray  # of the model as it is
    offsets: np.ndarray | float  # of the log odds
    is_known: np.ndarray  # the model has an effect for each of the row's values


class Score(NamedTuple):
    """Weighted sums over rows that the model has not seen."""

    weight: float
    loss: float
    loss_variance: float  # an upper bound
    plain_loss: float  # of the constant
    n_wild: int  # rows whose target the fit would have taken for an error

    def join(self, other: "Score") -> "Score":
        return Score._make(map(add, self, other))


@dataclass(frozen=True)
class Reader:
    """Reads rows for a model, on whichever worker they lie."""

    model: Model
    training: Training
    device: str
    grouping: Grouping | None = None

    def of_sample(self, scan: Scan, backend: Backend) -> Batch:
        codes = self.model.encoder.codes(scan.table)
        return self._batch(codes, scan.y, scan.weights, scan.offsets, backend)

    def of_chunk(self, chunk: Chunk) -> Batch:
        backend = choose_backend(self.device, chunk.X)
        codes = self.model.encoder.read(chunk.X, chunk.origin_row, backend=backend)
        y, given = targets_of(chunk, len(codes[0]))
        weights = np.ones(len(y)) if given is None else move(given, CPU)
        return self._batch(codes, move(y, CPU), weights, class_offsets(chunk, len(y)), backend)

    def score(self, chunk: Chunk) -> Score:
        batch, family = self.of_chunk(chunk), self.training.family
        losses = batch.weights * family.deviances(batch.y, batch.predictors + batch.offsets)
        plain = family.deviances(batch.y, np.zeros_like(batch.predictors) + batch.offsets)
        given = targets_of(chunk, len(batch.y))[1]
        n_given = len(batch.y) if given is None else int((given > 0).sum())
        return Score(
            float(batch.weights.sum()),
            float(losses.sum()),
            float(losses @ losses),
            float(batch.weights @ plain),
            n_given - int(np.count_nonzero(batch.weights)),
        )

    def at_mode(self, batch: Batch) -> np.ndarray:
        """Undo what the fit did after its solve: the shifts, and the average over groups."""
        factor, shifts = self.training.family.marginal(self.training.group_variance)
        balancing = np.array(self.training.balancing_shifts)[:, None]
        return (batch.predictors + batch.offsets - balancing - shifts) / factor

    def all_rows(self, source: Source, sample: Nodes, backend: Backend) -> RowBlocks:
        """Give blocks whose offsets are the model's values, so a solve finds only its change."""
        blocks = source.chunks.map(partial(Chunk.read, reader=self._block))
        return RowBlocks(blocks.keep(source.budget(backend)), source.n_rows, sample, backend)

    def _block(self, chunk: Chunk) -> Block:
        batch, backend = self.of_chunk(chunk), choose_backend(self.device, chunk.X)
        groups = self.grouping and Membership(
            self.grouping.of_block(chunk, batch.codes), self.grouping.n_groups
        )
        # `Intercepts` takes offsets on the scale of predictions for a new group.
        factor = self.training.family.marginal(self.training.group_variance)[0]
        targets = np.vstack([batch.y, factor * self.at_mode(batch)])
        with backend.activate():
            nodes = self.model.encoder.nodes(batch.codes, backend, self.model.variables_in_use)
            weights = backend.asarray(batch.weights * batch.is_known)
            return make_block(nodes, backend.asarray(targets), weights, self.device, groups)

    def _batch(
        self,
        codes: list[Array],
        y: np.ndarray,
        weights: np.ndarray,
        offsets: np.ndarray | None,
        backend: Backend,
    ) -> Batch:
        model, scale = self.model, self.training.scale
        origins, unit = self.training.link_scale()
        values = move(evaluate_codes(model, "decisions", backend, codes), CPU)
        is_tame, is_known = (scale.low <= y) & (y <= scale.high), np.ones(len(y), bool)
        used = {column for term in model.strengths for column in term}
        for column, rows in model.encoder.unknown(codes).items():
            is_known &= ~rows | (column not in used)
        return Batch(
            codes,
            np.where(is_tame, y - scale.centre, 0) / scale.spread,
            weights * self.training.weight_unit * is_tame,
            (values.reshape(len(y), -1).T - origins) / unit,
            0.0 if offsets is None else (offsets - scale.offset_centre) / unit,
            is_known,
        )
