"""All training rows as blocks of nodes, over which any model's sums can be taken."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import Array, choose_backend, move
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.scan import targets_of
from anova_gpu.features.target import TargetScale
from anova_gpu.partitions.collection import Chunk, LocalPartitions, Partitions
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.streamed import Block, StreamedRows
from anova_gpu.series.terms import Terms
from anova_gpu.training.job import Job
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.planner import Accuracy, plan_terms

_PLANNED_ROWS = 400_000  # a typical block; one plan serves all, so that their sizes change nothing


@dataclass(frozen=True)
class _BlockRecipe:
    """How a chunk becomes a block, on whichever worker it lies."""

    encoder: Encoder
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
            nodes = self.encoder.nodes(codes, backend, None, self.precision)
            return _block(nodes, targets, weights, self.device)


def _block(nodes: Nodes, y: Array, weights: Array, device: str) -> Block:
    y, weights = (own.astype(nodes.precision, copy=False) for own in (y, weights))
    return Block(MemoryRows(Operator(nodes, Terms({})), y[None], weights), device)


@dataclass(frozen=True)
class Recipe:
    """Makes an operator at a block's nodes. The block keeps it for the next pass."""

    make: Callable[[Nodes], Operator]
    size: int
    seconds: float  # of a product, for each row
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, block: Block) -> Block:
        if (kept := block.derived.get(self.name)) is None:
            rows = block.rows
            kept = block.with_rows(
                MemoryRows(self.make(rows.operator.nodes), rows.targets, rows.weights)
            )
            block.derived = {self.name: kept}
        return kept


class ResidualSums(NamedTuple):
    squares: float
    sums: list[np.ndarray]

    def join(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(self.squares + other.squares, list(map(np.add, self.sums, other.sums)))


Summand = Callable[[Nodes, Array, Array], list[np.ndarray]]  # of nodes, weights and residuals


class AllRows:
    def __init__(self, blocks: Partitions, n_rows: int, sample: Nodes, precision: Any) -> None:
        self._blocks, self.n_rows, self._sample = blocks, n_rows, sample.astype(precision)

    @classmethod
    def of_sample(cls, nodes: Nodes, y: Array, weights: Array) -> "AllRows":
        block = _block(nodes, y, weights, nodes.backend.name)
        return cls(
            LocalPartitions(lambda: iter([lambda: block])), len(nodes), nodes, nodes.precision
        )

    @classmethod
    def of_source(
        cls, job: Job, encoder: Encoder, sample: Nodes, scale: TargetScale, weight_unit: float,
        precision: Any = float,
    ) -> "AllRows":  # fmt: skip
        recipe = _BlockRecipe(encoder, np.dtype(precision), scale, weight_unit, job.device)
        blocks = job.source.chunks.map(partial(Chunk.read, reader=recipe))
        return cls(
            blocks.keep(job.source.budget(job.backend)), job.source.n_rows, sample, precision
        )

    def recipe(self, terms: Terms, columns: np.ndarray | None, accuracy: Accuracy) -> Recipe:
        planned_rows = min(self.n_rows, _PLANNED_ROWS)
        plan = plan_terms(self._sample, terms, "auto", accuracy, columns, planned_rows)
        make = partial(Operator, terms=terms, columns=columns, plan=plan)
        size = terms.size if columns is None else len(columns)
        return Recipe(make, size, plan.seconds / planned_rows)

    def as_rows(self, recipe: Recipe) -> StreamedRows:
        sample, seconds = self._sample, recipe.seconds * self.n_rows
        return StreamedRows(
            self._blocks, sample.backend, self.n_rows, recipe.size, 1, False, sample.precision,
            seconds, prepare=recipe,
        )  # fmt: skip

    def residual_sums(
        self, recipe: Recipe, coefficients: np.ndarray, summands: Sequence[Summand]
    ) -> ResidualSums:
        """One pass: the weighted squares of the residuals, and the summands' arrays in turn."""
        task = partial(_residual_sums, recipe, coefficients, summands)
        return self._blocks.total(task, ResidualSums.join)


def _residual_sums(
    recipe: Recipe, coefficients: np.ndarray, summands: Sequence[Summand], block: Block
) -> ResidualSums:
    with block.rows.backend.activate():
        rows = recipe(block).rows
        residuals = (
            rows.targets - rows.operator.forward(rows.backend.asarray(coefficients[None]))
        )[0]
        squares = float((rows.weights * residuals**2).sum(dtype=np.float64))
        parts = (summand(rows.operator.nodes, rows.weights, residuals) for summand in summands)
        return ResidualSums(squares, [array for part in parts for array in part])
