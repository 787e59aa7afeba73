"""Rows that lie in the memory of one device."""

from functools import cached_property

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.transform.operator import Operator


class MemoryRows:
    """Implements `solvers.problem.RowsInReach`. `targets` is (outputs, rows)."""

    def __init__(self, operator: Operator, targets: Array, weights: Array | None) -> None:
        self.operator, self.targets, self.weights = operator, targets, weights
        self.backend, self.is_complex = operator.backend, operator.is_complex
        self.n_outputs, self.n_rows = targets.shape
        self.size, self.precision = operator.size, operator.nodes.precision
        self.product_seconds = operator.plan.seconds

    def pull_back(self, coefficients: Array | None, with_targets: bool) -> Array:
        values = self.targets if with_targets else None
        return self.operator.pull_back(coefficients, values, self.weights)

    def residual_sums(self, coefficients: Array) -> Array:
        # Repeating y for many alphas at once would take more memory than the nodes.
        step = self.n_outputs * max(1, self.backend.spare_bytes() // (16 * self.targets.nbytes))
        parts = (coefficients[start : start + step] for start in range(0, len(coefficients), step))
        return self.backend.xp.concatenate(
            [self.operator.pull_back(*self._centre(part), self.weights) for part in parts]
        )

    def residuals(self, coefficients: Array) -> Array:
        negated, targets = self._centre(coefficients)
        return (targets + self.operator.forward(negated)) * self._root_weights

    def _centre(self, coefficients: Array) -> tuple[Array, Array]:
        """Give -c without its constant, and y minus that; F c in float32 would round it off."""
        constants = coefficients[:, :1].reshape(-1, self.n_outputs, 1)
        negated = -coefficients
        negated[:, 0] = 0
        return negated, (self.targets - constants).reshape(-1, self.n_rows)

    def gram(self) -> Array:
        return self.operator.exact().direct.gram(self.weights)

    def triangle(self) -> Array:
        xp, engine = self.backend.xp, self.operator.exact().direct
        pending: list[Array] = []
        for start, stop in engine.spans():
            block = xp.concatenate([engine.block(start, stop).conj(), self.targets[:, start:stop]])
            pending.append((block * self._root_weights[start:stop]).T)
            if stop == self.n_rows or sum(map(len, pending)) >= 3 * self.size:
                pending = [xp.linalg.qr(xp.concatenate(pending), mode="r")]
        return pending[0]

    def exact(self) -> "MemoryRows":
        operator = self.operator.exact()
        return (
            self if operator is self.operator else MemoryRows(operator, self.targets, self.weights)
        )

    def sample_gram(self, n_rows: int) -> Array:
        chosen = np.random.default_rng(0).choice(self.n_rows, min(n_rows, self.n_rows), False)
        return self.take(np.sort(chosen)).gram() * (self.n_rows / len(chosen))

    def take(self, rows: np.ndarray) -> "MemoryRows":
        index = self.backend.asarray(rows)
        weights = None if self.weights is None else self.weights[index]
        operator = self.operator.recipe()(self.operator.nodes.take(rows))
        return MemoryRows(operator, self.targets.take(index, axis=1), weights)

    def weighted_targets(self) -> Array:
        return self.targets * self._root_weights

    def forward(self, coefficients: Array) -> Array:
        return self.operator.forward(coefficients) * self._root_weights

    def adjoint(self, values: Array) -> Array:
        return self.operator.pull_back(None, values, self._root_weights)

    def row_gram(self, scale: Array) -> Array:
        engine = self.operator.exact().direct
        gram = self.backend.xp.empty((self.n_rows,) * 2, np.result_type(self.operator.dtype, float))
        spans = list(engine.spans(longest=True))

        def scaled_block(start: int, stop: int) -> Array:
            block = engine.block(start, stop)
            block *= scale[:, None]
            block *= self._root_weights[start:stop]
            return block

        for index, (start, stop) in enumerate(spans):
            block = scaled_block(start, stop)
            rows = block.conj().T if self.is_complex else block.T
            gram[start:stop, start:stop] = rows @ block
            for first, last in spans[:index]:
                gram[start:stop, first:last] = rows @ scaled_block(first, last)
                gram[first:last, start:stop] = gram[start:stop, first:last].conj().T
        return gram

    @cached_property
    def _root_weights(self) -> Array:
        xp = self.backend.xp
        return xp.ones(self.n_rows) if self.weights is None else xp.sqrt(self.weights)
