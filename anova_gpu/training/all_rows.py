"""All training rows as blocks of nodes, over which any model's sums can be taken."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend, choose_backend, download, fused, move
from anova_gpu.families.family import Derivatives, Family
from anova_gpu.families.target import TargetScale
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.scan import class_offsets, targets_of
from anova_gpu.partitions.collection import Chained, Chunk, LocalPartitions, Partitions
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.streamed import Block, StreamedRows
from anova_gpu.selection.candidates import Residuals
from anova_gpu.series.terms import Terms
from anova_gpu.training.job import Job
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.planner import Accuracy, Plan, plan_terms

_PLANNED_ROWS = 400_000  # a typical block; one plan serves all, so that their sizes change nothing


@dataclass(frozen=True)
class _BlockRecipe:
    """How a chunk becomes a block, on whichever worker it lies."""

    encoder: Encoder
    precision: np.dtype
    scale: TargetScale
    weight_unit: float
    predictor_unit: float
    device: str

    def __call__(self, chunk: Chunk) -> Block:
        backend, scale = choose_backend(self.device, chunk.X), self.scale
        codes = self.encoder.read(chunk.X, chunk.origin_row, False, backend, chunk.uploads)
        if chunk.uploads:
            chunk.uploads.clear()
        y, given = targets_of(chunk, len(codes[0]))
        with backend.activate():
            targets, weights = _standardised(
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
            return _block(nodes, targets, weights, self.device)


@fused
def _standardised(
    xp: Any, y: Array, weights: Array, weight_unit: float, *scale: float, precision: np.dtype
) -> tuple[Array, Array]:
    """Targets outside the tame range get no weight."""
    centre, spread, low, high = scale
    is_tame = (y >= low) & (y <= high)
    targets = xp.where(is_tame, y - centre, 0.0) / spread
    weights = xp.where(is_tame, weights * weight_unit, 0.0)
    return targets.astype(precision), weights.astype(precision)


def _block(nodes: Nodes, targets: Array, weights: Array, device: str) -> Block:
    """`targets` are as `Family.at_targets` takes them."""
    targets, weights = (own.astype(nodes.precision, copy=False) for own in (targets, weights))
    return Block(MemoryRows(Operator(nodes, Terms({})), targets, weights), device)


@dataclass(frozen=True)
class Recipe:
    """Makes an operator at a block's nodes. The block keeps it for the next pass."""

    make: Callable[[Nodes], Operator]
    size: int
    seconds: float  # of a product, for each row
    name: tuple[str, int] = field(default_factory=lambda: (uuid.uuid4().hex, 0))  # model, predictor

    def __call__(self, block: Block) -> Block:
        if (kept := block.derived.get(self.name)) is None:
            rows = block.rows
            kept = block.with_rows(
                MemoryRows(self.make(rows.operator.nodes), rows.targets, rows.weights)
            )
            others = {name: own for name, own in block.derived.items() if name[0] == self.name[0]}
            block.derived = others | {self.name: kept}
        return kept


def together(recipes: Sequence[Recipe]) -> list[Recipe]:
    """Recipes whose operators a block keeps side by side."""
    return [replace(own, name=(recipes[0].name[0], k)) for k, own in enumerate(recipes)]


@dataclass(frozen=True)
class Predictors:
    """A whole model, as it travels to the blocks."""

    family: Family
    recipes: Sequence[Recipe]
    coefficients: Sequence[np.ndarray]
    mean_information: Sequence[float]

    def derivatives(self, block: Block) -> Derivatives:
        backend, both = block.rows.backend, zip(self.recipes, self.coefficients, strict=True)
        values = [own(block).rows.operator.forward(backend.asarray(c[None])) for own, c in both]
        return self.family.at_targets(
            block.rows.targets, backend.xp.concatenate(values), backend.xp
        )


class PassSums(NamedTuple):
    total: float
    sums: list[np.ndarray]

    def join(self, other: "PassSums") -> "PassSums":
        return PassSums(self.total + other.total, list(map(np.add, self.sums, other.sums)))


Summand = Callable[[Nodes, Residuals], list[Array]]


class AllRows:
    def __init__(self, blocks: Partitions, n_rows: int, sample: Nodes, device: Backend) -> None:
        """Plans are made from the `sample`, for the `device`. Solves run where the sample lies."""
        self._blocks = blocks
        self.n_rows = n_rows
        self._sample = sample
        self._device = device

    @classmethod
    def of_sample(cls, nodes: Nodes, targets: Array, weights: Array) -> "AllRows":
        block = _block(nodes, targets, weights, nodes.backend.name)
        blocks = LocalPartitions(lambda: iter([lambda: block]))
        return cls(blocks, len(nodes), nodes.astype(nodes.precision), nodes.backend)

    @classmethod
    def of_source(
        cls,
        job: Job,
        encoder: Encoder,
        sample: Nodes,
        scale: TargetScale,
        weight_unit: float,
        precision: Any = float,
    ) -> "AllRows":
        units = weight_unit, job.task.family.unit
        recipe = _BlockRecipe(encoder, np.dtype(precision), scale, *units, job.device)
        blocks = job.source.chunks.map(partial(Chunk.read, reader=recipe))
        blocks = blocks.keep(job.source.budget(job.backend))
        return cls(blocks, job.source.n_rows, sample.astype(precision), job.backend)

    def recipe(
        self, terms: Terms, columns: np.ndarray | None, accuracy: Accuracy, is_rough: bool = False
    ) -> Recipe:
        """If its sums may be rough, a card that is slow in float64 takes them in float32."""
        planned_rows, sample = min(self.n_rows, _PLANNED_ROWS), self._sample
        sample = sample.astype(np.float32) if is_rough and self.refines else sample
        plan = plan_terms(sample, terms, "auto", accuracy, columns, planned_rows, self._device)
        make = partial(_operator, sample.precision, terms, columns, plan)
        size = terms.size if columns is None else len(columns)
        return Recipe(make, size, plan.seconds / planned_rows)

    @property
    def refines(self) -> bool:
        """Whether the steps of a solve are taken in less precision than its residuals."""
        return self._device.is_slow_in_double and self._sample.precision == np.float64

    def as_rows(self, recipe: Recipe) -> StreamedRows:
        sample, seconds = self._sample, recipe.seconds * self.n_rows
        return StreamedRows(
            self._blocks,
            sample.backend,
            self.n_rows,
            recipe.size,
            1,
            False,
            sample.precision,
            seconds,
            prepare=recipe,
        )

    def without(self, others: "AllRows") -> "AllRows":
        """Sums are linear in the weights, so some of the rows cancel with negative ones."""

        def negated(block: Block) -> Block:
            rows = block.rows
            assert rows.weights is not None
            with rows.backend.activate():
                nodes = rows.operator.nodes.astype(self._sample.precision)
                return _block(nodes, rows.targets, -rows.weights, rows.backend.name)

        blocks = Chained(self._blocks, others._blocks.map(negated).keep(math.inf))
        return AllRows(blocks, self.n_rows, self._sample, self._device)

    def residual_sums(
        self, model: Predictors, summands: Mapping[int, Sequence[Summand]]
    ) -> dict[int, PassSums]:
        """One pass. By predictor: its weighted squared residuals, and its summands' arrays."""
        return self._blocks.total(partial(_residual_sums, model, summands), _joined)

    def loss_sums(self, model: Predictors) -> PassSums:
        """One pass: the loss, and its negative gradient for each predictor."""
        return self._blocks.total(partial(_loss_sums, model), PassSums.join)


def _operator(
    precision: np.dtype, terms: Terms, columns: np.ndarray | None, plan: Plan, nodes: Nodes
) -> Operator:
    nodes = nodes if nodes.precision == precision else nodes.astype(precision)
    return Operator(nodes, terms, columns=columns, plan=plan)


def _residual_sums(
    model: Predictors, summands: Mapping[int, Sequence[Summand]], block: Block
) -> dict[int, PassSums]:
    rows, backend = block.rows, block.rows.backend
    family = model.family
    found = {}
    with backend.activate():
        _, scores, information = model.derivatives(block)
        values, information = family.working_response(scores, information, backend.xp)
        for k, own in summands.items():
            weights, sizes, squares = _working_weights(
                backend.xp, values[k], rows.weights, information[k], model.mean_information[k]
            )
            residuals = Residuals(values[k], weights, 1.0 if family.is_quadratic else sizes)
            parts = [array for summand in own for array in summand(rows.operator.nodes, residuals)]
            total, *sums = download(backend, squares.sum(), *parts)
            found[k] = PassSums(float(total), sums)
    return found


@fused
def _working_weights(
    xp: Any, residuals: Array, weights: Array, information: Array, mean_information: float
) -> tuple[Array, Array, Array]:
    """With their sizes, since a row may cancel another; and the weighted squares."""
    working = weights * information / mean_information
    return working, xp.abs(working), (working * residuals * residuals).astype(np.float64)


def _joined(ours: dict[int, PassSums], theirs: dict[int, PassSums]) -> dict[int, PassSums]:
    return {k: own.join(theirs[k]) for k, own in ours.items()}


def _loss_sums(model: Predictors, block: Block) -> PassSums:
    backend, weights = block.rows.backend, block.rows.weights
    with backend.activate():
        values, scores, _ = model.derivatives(block)
        parts = [
            recipe(block).rows.operator.pull_back(None, scores[k : k + 1], weights)[0]
            for k, recipe in enumerate(model.recipes)
        ]
        total, *sums = download(backend, (weights * values).astype(float, copy=False).sum(), *parts)
        return PassSums(float(total), sums)
