"""Rows as blocks of nodes, over which any model's sums can be taken: a sample, or all rows."""

import math
import uuid
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Array, Backend, download
from anova_gpu.backends.protocol import Result
from anova_gpu.bayes.core import Core
from anova_gpu.bayes.random_intercepts import GroupSums, Intercepts, sum_by_group
from anova_gpu.boundary.deadline import check_time
from anova_gpu.families.family import Derivatives, Family
from anova_gpu.features.groups import Membership
from anova_gpu.partitions.collection import Chained, LocalPartitions, Partitions
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.streamed import Block, StreamedRows
from anova_gpu.series.terms import Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.planner import Accuracy, Plan, direct_plan, plan_terms
from anova_gpu.transform.side_by_side import SideBySide

_PLANNED_ROWS = 400_000  # a typical block; one plan serves all, so that their sizes change nothing
_NO_TERMS = Terms({})


def make_block(
    nodes: Nodes, targets: Array, weights: Array, device: str, groups: Membership | None = None
) -> Block:
    """Make a block of rows, with the `targets` as `Family.at_targets` takes them."""
    targets, weights = (array.astype(nodes.precision, copy=False) for array in (targets, weights))
    return Block(
        MemoryRows(Operator(nodes, _NO_TERMS, plan=direct_plan(_NO_TERMS)), targets, weights),
        device,
        groups,
    )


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
            others = {
                name: derived for name, derived in block.derived.items() if name[0] == self.name[0]
            }
            block.derived = others | {self.name: kept}
        return kept


def exact_recipe(core: Core) -> Recipe:
    """Make the recipe for the core's columns, by direct sums."""
    return Recipe(core.operator_at, len(core.gram), 0.0)


def keep_together(recipes: Sequence[Recipe]) -> list[Recipe]:
    """Name these recipes so that a block keeps their operators side by side."""
    return [replace(recipe, name=(recipes[0].name[0], k)) for k, recipe in enumerate(recipes)]


@dataclass(frozen=True)
class Predictors:
    """A whole model, as it travels to the blocks."""

    family: Family
    recipes: Sequence[Recipe]
    coefficients: Sequence[np.ndarray]
    intercepts: Intercepts | None = None
    are_counted: np.ndarray | None = None  # by group

    def operators(self, block: Block) -> SideBySide:
        """Give the predictors' operators at a block's nodes. The block keeps them."""
        operators = [recipe(block).rows.operator for recipe in self.recipes]
        if (name := (self.recipes[0].name[0], len(operators))) not in block.derived:
            block.derived[name] = SideBySide(operators)
        return block.derived[name]

    def values(self, block: Block) -> Array:
        return self.operators(block).forward(self.coefficients)

    def derivatives(self, block: Block) -> Derivatives:
        targets, xp = block.rows.targets, block.rows.backend.xp
        if self.intercepts is None:
            return self.family.at_targets(targets, self.values(block), xp)
        # The intercepts take several passes with the same coefficients.
        name = self.recipes[0].name, [zlib.crc32(c.tobytes()) for c in self.coefficients]
        if block.last_values is None or block.last_values[0] != name:
            block.last_values = name, self.values(block)
        return self.intercepts.derivatives(
            self.family, targets, block.last_values[1], block.facts, xp
        )

    def weights(self, block: Block) -> Array:
        weights = block.rows.weights
        assert weights is not None
        if self.are_counted is None:
            return weights
        return weights * Intercepts.at_rows(self.are_counted[None], weights, block.facts)[0]


class PassSums(NamedTuple):
    """What a pass over the rows adds up: one number, and some arrays."""

    total: float
    sums: list[np.ndarray]

    def join(self, other: "PassSums") -> "PassSums":
        return PassSums(self.total + other.total, list(map(np.add, self.sums, other.sums)))


class RowBlocks:
    def __init__(self, blocks: Partitions, n_rows: int, sample: Nodes, device: Backend) -> None:
        """Hold the blocks. Plans are made from the `sample`, and solves run where it lies."""
        self._blocks = blocks
        self.n_rows = n_rows
        self._sample = sample
        self._device = device
        self.backend = sample.backend

    @classmethod
    def of_sample(
        cls, nodes: Nodes, targets: Array, weights: Array, groups: Membership | None = None
    ) -> "RowBlocks":
        block = make_block(nodes, targets, weights, nodes.backend.name, groups)
        blocks = LocalPartitions(lambda: iter([lambda: block]))
        return cls(blocks, len(nodes), nodes.astype(nodes.precision), nodes.backend)

    def recipe(
        self,
        terms: Terms,
        columns: np.ndarray | None,
        accuracy: Accuracy,
        *,
        is_rough: bool = False,
    ) -> Recipe:
        """Plan the products with these columns of F, for all blocks alike.

        If the sums may be rough, a card that is slow in float64 takes them in float32.
        """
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

    def without(self, others: "RowBlocks") -> "RowBlocks":
        """Cancel some of the rows by negative weights, since all sums are linear in the weights."""

        def negated(block: Block) -> Block:
            rows = block.rows
            assert rows.weights is not None
            with rows.backend.activate():
                nodes = rows.operator.nodes.astype(self._sample.precision)
                return make_block(nodes, rows.targets, -rows.weights, rows.backend.name)

        blocks = Chained(self._blocks, others._blocks.map(negated).keep(math.inf))
        return RowBlocks(blocks, self.n_rows, self._sample, self._device)

    def total(
        self, sums_of: Callable[[Block], Result], join: Callable[[Result, Result], Result]
    ) -> Result:
        """Take one pass over the blocks, and join their sums."""
        check_time()
        return self._blocks.total(sums_of, join)

    def loss_sums(self, model: Predictors) -> PassSums:
        """Sum the loss, and its negative gradient for each predictor, by one pass."""
        return self.total(partial(_loss_sums, model), PassSums.join)


class GroupedPasses:
    """Keeps the intercepts of some rows' groups at their best, for each model that passes them."""

    def __init__(
        self, rows: RowBlocks, start: Intercepts, are_counted: np.ndarray | None = None
    ) -> None:
        """Hold the first guess. `are_counted` may leave some groups out of all sums."""
        self._rows, self._latest, self._are_counted = rows, start, are_counted

    def complete(
        self, model: Predictors, dispersion: float, *, keeps_variances: bool = False
    ) -> Predictors:
        """Give the model its best intercepts. Their search starts from the last model's."""
        model = replace(model, are_counted=self._are_counted)

        def sums_at(intercepts: Intercepts) -> GroupSums:
            sums_of = partial(_group_sums, replace(model, intercepts=intercepts))
            return self._rows.total(sums_of, GroupSums.join)

        self._latest = self._latest.settle(
            model.family, dispersion, sums_at, keeps_variances=keeps_variances
        )
        return replace(model, intercepts=self._latest)


def _group_sums(model: Predictors, block: Block) -> GroupSums:
    with block.rows.backend.activate():
        return sum_by_group(model.derivatives(block), model.weights(block), block.facts)


def _operator(
    precision: np.dtype, terms: Terms, columns: np.ndarray | None, plan: Plan, nodes: Nodes
) -> Operator:
    nodes = nodes if nodes.precision == precision else nodes.astype(precision)
    return Operator(nodes, terms, columns=columns, plan=plan)


def _loss_sums(model: Predictors, block: Block) -> PassSums:
    backend = block.rows.backend
    with backend.activate():
        weights = model.weights(block)
        values, scores, _ = model.derivatives(block)
        operators = model.operators(block)
        parts = operators.pull_back(scores, weights)
        total, *sums = download(backend, (weights * values).astype(float, copy=False).sum(), *parts)
        return PassSums(float(total), operators.by_operator(sums))
