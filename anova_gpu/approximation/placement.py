"""A user's training data, checked and placed: whole on one device, or block by block."""

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.approximation.expansion import Expansion
from anova_gpu.approximation.moments import Moments, measure_moments
from anova_gpu.backends import CPU, Array, Backend, home_of, move
from anova_gpu.boundary.progress import SILENT, Progress
from anova_gpu.partitions.collection import Chunk
from anova_gpu.partitions.digest import row_digest
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.partitions.sources import is_out_of_core, open_rows
from anova_gpu.partitions.streamed import Block, StreamedRows
from anova_gpu.series.bases import Basis
from anova_gpu.series.shares import is_rounding
from anova_gpu.series.terms import Terms
from anova_gpu.solvers.problem import Rows, SolverReport
from anova_gpu.solvers.shortcuts import Outset
from anova_gpu.transform.arrays import node_matrix, row_weights, vector_batch
from anova_gpu.transform.grouped import checked_operator, device_for_terms
from anova_gpu.transform.nodes import place_nodes
from anova_gpu.transform.operator import DEFAULT_ACCURACY
from anova_gpu.transform.real_form import join_parts, split_parts

_EPSILON = float(np.finfo(float).eps)
_READ_SECONDS = 10e-9  # to fetch and prepare one value from disk


@dataclass(frozen=True)
class Placement:
    basis: Basis
    method: str
    device: str
    dtype: Any
    accuracy: float = DEFAULT_ACCURACY


@dataclass(frozen=True)
class _Facts:
    """What a fit must know of some rows. Facts of blocks add up."""

    origin: str
    columns: tuple[Any, ...]
    bases: tuple[str, ...]
    precision: np.dtype
    y_shape: tuple[int, ...]
    in_parts: bool  # complex values with a real basis are fitted as two real outputs
    first_targets: np.ndarray | None  # of the first row that has any weight
    varies: np.ndarray
    is_real: bool
    moments: Moments  # of the solver's outputs
    digest: int = 0
    product_seconds: float = 0

    def __add__(self, other: "_Facts") -> "_Facts":
        kind = operator.attrgetter("columns", "precision", "y_shape", "in_parts")
        if kind(self) != kind(other):
            raise ValueError(
                f"{other.origin}: from row 0 the columns or their types differ from those of "
                f"{self.origin} ({other.columns} against {self.columns}); make them alike"
            )
        firsts = [f.first_targets for f in (self, other) if f.first_targets is not None]
        return replace(
            self,
            first_targets=firsts[0] if firsts else None,
            varies=self.varies
            | other.varies
            | (~is_rounding(firsts[0], firsts[-1], _EPSILON) if firsts else False),
            is_real=self.is_real and other.is_real,
            moments=self.moments + other.moments,
            digest=self.digest + other.digest,
            product_seconds=self.product_seconds + other.product_seconds,
        )


class PlacedChunk:
    """Checked rows on a device, for any number of fits."""

    def __init__(self, chunk: Chunk, placement: Placement) -> None:
        first_row, self._placement = chunk.origin_row, placement
        matrix = node_matrix(chunk.X)
        self.nodes = place_nodes(
            matrix, placement.basis, placement.device, placement.dtype, first_row
        )
        backend, n_rows = self.nodes.backend, len(self.nodes)
        with backend.activate():
            targets, is_vector = vector_batch("y", chunk.y, n_rows, "row of X", backend, first_row)
            self._weights = row_weights(chunk.weights, n_rows, backend, first_row)
            counted = targets if self._weights is None else targets[:, self._weights > 0]
            counted = counted.astype(np.result_type(counted.dtype, float), copy=False)
            is_fourier, is_real = "exp" in self.nodes.bases, targets.dtype.kind != "c"
            in_parts = not (is_real or is_fourier)
            outputs = split_parts(targets, backend.xp) if in_parts else targets
            self._targets = backend.xp.ascontiguousarray(outputs, complex if is_fourier else float)
            names = getattr(chunk.X, "column_names", getattr(chunk.X, "columns", None))
            self.facts = _Facts(
                origin=chunk.origin,
                columns=(matrix.shape[1],) if names is None else tuple(names),
                bases=self.nodes.bases,
                precision=self.nodes.precision,
                y_shape=() if is_vector else (len(targets),),
                in_parts=in_parts,
                first_targets=backend.to_host(counted[:, 0]) if counted.size else None,
                varies=backend.to_host(
                    (~is_rounding(counted[:, :1], counted, _EPSILON)).any(axis=1)
                ),
                is_real=is_real,
                moments=measure_moments(self._targets, self._weights, backend),
            )

    def rows(self, terms: Terms) -> MemoryRows:
        method, accuracy = self._placement.method, self._placement.accuracy
        transform = checked_operator(self.nodes, terms, method, accuracy)
        return MemoryRows(transform, self._targets, self._weights)


@dataclass(frozen=True)
class TrainingData:
    rows: Rows
    terms: Terms
    facts: _Facts
    home: Backend  # where the user's arrays lie
    placement: Placement

    def __post_init__(self) -> None:
        if self.facts.first_targets is None:
            raise ValueError("sample_weight is zero for all rows; give some row a positive weight")

    def outset(self, start: Array | None = None) -> Outset:
        moments = self.facts.moments
        return Outset(moments.weight, moments.means, moments.spreads, start)

    def expansion(self, batch: Array, alpha: float, report: SolverReport) -> Expansion:
        """From a solver's coefficients, (outputs, size)."""
        facts = self.facts
        batch = join_parts(batch) if facts.in_parts else batch
        kind = np.complex64 if batch.dtype.kind == "c" else np.float32
        batch = batch.astype(np.result_type(facts.precision, kind))
        coefficients = move(batch.T if facts.y_shape else batch[0], self.home)
        device, accuracy = self.placement.device, self.placement.accuracy
        fitted = Expansion(self.terms, coefficients, facts.bases, device=device, accuracy=accuracy)
        fitted.alpha, fitted.report = alpha, report
        # The penalty pushes a little of a constant target into the other terms: no sensitivity.
        fitted._varies = facts.varies.reshape(facts.y_shape)
        return fitted


def prepare(
    X: Any,
    y: Any,
    weights: Any,
    terms: Terms,
    placement: Placement,
    with_digest: bool = False,
    progress: Progress = SILENT,
) -> TrainingData:
    if not is_out_of_core(X):
        here = replace(placement, device=device_for_terms(placement.device, X, terms))
        block = _block(terms, here, Chunk(X, y, weights, 0).with_named_columns())
        return TrainingData(block.rows, terms, _facts(with_digest, block), home_of(X), placement)

    source = open_rows(X, y, weights)
    backend = source.solver_backend(placement.device)
    source = source.read_ahead(backend).watched(progress)
    blocks = source.chunks.map(partial(_block, terms, placement)).keep(source.budget(backend))
    facts = blocks.total(partial(_facts, with_digest))
    reading = source.is_on_disk * source.n_rows * len(facts.bases) * _READ_SECONDS
    rows = StreamedRows(
        blocks,
        backend,
        source.n_rows,
        terms.size,
        n_outputs=len(facts.varies) * (1 + facts.in_parts),
        is_complex="exp" in facts.bases,
        precision=facts.precision,
        product_seconds=facts.product_seconds + reading / 2,
    )
    return TrainingData(rows, terms, facts, CPU, placement)


def _block(terms: Terms, placement: Placement, chunk: Chunk) -> Block:
    placed = chunk.read(partial(PlacedChunk, placement=placement))
    return Block(placed.rows(terms), placement.device, placed.facts)


def _facts(with_digest: bool, block: Block) -> _Facts:
    rows, digest = block.rows, 0
    if with_digest:
        weights = [] if rows.weights is None else [rows.weights]
        digest = row_digest([*rows.operator.nodes.angles, *rows.targets, *weights])
    return replace(block.facts, digest=digest, product_seconds=rows.product_seconds)
