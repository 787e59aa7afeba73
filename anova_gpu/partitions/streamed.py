"""Rows in many blocks, on disk or on a cluster. Only coefficient-sized arrays leave a block."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import add
from typing import Any

import numpy as np

from anova_gpu.backends import CPU, Array, Backend, choose_backend, home_of, move
from anova_gpu.boundary.deadline import check_time
from anova_gpu.partitions.collection import Partitions
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator


class Block:
    """`MemoryRows` that Dask can weigh, spill to disk and send to another worker."""

    def __init__(self, rows: MemoryRows, device: str, facts: Any = None) -> None:
        """`facts` is whatever small record its maker wants to travel with it."""
        self.rows, self._device, self.facts = rows, device, facts
        self.derived: dict[Any, Any] = {}  # other operators at the same rows; they stay here
        arrays = rows.operator.nodes.angles, rows.targets, rows.weights
        self.nbytes = sum(array.nbytes for array in arrays if array is not None)
        self.nbytes += getattr(facts, "nbytes", 0)
        self.last_values: tuple[Any, Array] | None = None  # of a model, with its name
        nodes = rows.operator.nodes
        if nodes.backend.is_slow_in_double and nodes.precision == np.float64:
            self.nbytes += nodes.angles.nbytes // 2  # for the copy on which solves take their steps
        if module := sys.modules.get("dask_cuda.is_device_object"):
            _introduce_to_dask_cuda(module.is_device_object)

    def with_rows(self, rows: MemoryRows) -> "Block":
        return Block(rows, self._device, self.facts)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        operator = self.rows.operator
        arrays = operator.nodes.angles, self.rows.targets, self.rows.weights
        on_host = [None if array is None else move(array, CPU) for array in arrays]
        parts = on_host, operator.nodes.bases, operator.recipe(), self._device, self.facts
        return _rebuild, parts


class ParkedBlock:
    """A block that waits in the host's memory, and visits the card for each pass."""

    def __init__(self, block: Block) -> None:
        self._parts, self._nbytes = block.__reduce__()[1], block.nbytes

    def placed(self) -> Block:
        return _rebuild(*self._parts)

    def __sizeof__(self) -> int:
        return self._nbytes


@cache
def _introduce_to_dask_cuda(is_device_object: Any) -> None:
    """Or it counts a block as host memory, and never spills it from a full card."""
    is_device_object.register(Block, lambda block: block.rows.backend is not CPU)


def _rebuild(
    arrays: list[Any],
    bases: tuple[str, ...],
    recipe: Callable[[Nodes], Operator],
    device: str,
    facts: Any,
) -> Block:
    backend = choose_backend(device)
    angles, targets = map(backend.asarray, arrays[:2])
    weights = None if arrays[2] is None else backend.asarray(arrays[2])
    return Block(MemoryRows(recipe(Nodes(backend, angles, bases)), targets, weights), device, facts)


@dataclass
class StreamedRows:
    """Implements `solvers.problem.Rows` as sums over `Partitions` of `Block`s."""

    blocks: Partitions
    backend: Backend  # of the solver
    n_rows: int
    size: int
    n_outputs: int
    is_complex: bool
    precision: np.dtype
    product_seconds: float
    is_exact: bool = False
    prepare: Callable[[Block], Block] | None = None  # gives a block its operator

    def pull_back(self, coefficients: Array | None, with_targets: bool) -> Array:
        return self._total(partial(_pull_back, coefficients, with_targets))

    def residual_sums(self, coefficients: Array) -> Array:
        return self._total(partial(_residual_sums, coefficients))

    def gram(self) -> Array:
        return self._total(MemoryRows.gram)

    def triangle(self) -> Array:
        return self._total(MemoryRows.triangle, _join_triangles)

    def exact(self) -> "StreamedRows":
        return self if self.is_exact else replace(self, is_exact=True)

    def sample_gram(self, n_rows: int) -> Array:
        return self._total(partial(_sample_gram, n_rows / self.n_rows))

    def _total(self, function: Callable[[MemoryRows], Array], combine: Any = add) -> Array:
        check_time()
        task = partial(_on_block, function, self.prepare, self.is_exact, self.blocks.is_remote)
        return move(self.blocks.total(task, partial(_combined, combine)), self.backend)


def _combined(combine: Callable[[Array, Array], Array], first: Array, second: Array) -> Array:
    """Some blocks may lie on the host, and others on a card."""
    home = home_of(second)
    with home.activate():
        return combine(move(first, home), second)


def _on_block(
    function: Callable[[MemoryRows], Array],
    prepare: Callable[[Block], Block] | None,
    is_exact: bool,
    to_host: bool,
    block: Block,
) -> Array:
    with block.rows.backend.activate():
        rows = (prepare(block) if prepare else block).rows
        result = function(rows.exact() if is_exact else rows)
        return move(result, CPU) if to_host else result


def _pull_back(coefficients: Array | None, with_targets: bool, rows: MemoryRows) -> Array:
    placed = None if coefficients is None else move(coefficients, rows.backend)
    return rows.pull_back(placed, with_targets)


def _residual_sums(coefficients: Array, rows: MemoryRows) -> Array:
    return rows.residual_sums(move(coefficients, rows.backend))


def _sample_gram(share: float, rows: MemoryRows) -> Array:
    return rows.sample_gram(max(1, round(share * rows.n_rows)))


def _join_triangles(upper: Array, lower: Array) -> Array:
    xp = home_of(upper).xp
    return xp.linalg.qr(xp.concatenate([upper, lower]), mode="r")
