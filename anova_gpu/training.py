"""A user's training data, checked and placed once for any number of fits."""

from typing import Any

import numpy as np

from anova_gpu.backends import Array, home_of, move
from anova_gpu.bases import Basis
from anova_gpu.expansion import Expansion
from anova_gpu.inputs import sample_weights, vector_batch
from anova_gpu.partitions.memory import MemoryRows
from anova_gpu.solvers.problem import SolverReport
from anova_gpu.terms import Terms
from anova_gpu.transform.direct import join_parts, split_parts
from anova_gpu.transform.grouped import checked_operator
from anova_gpu.transform.nodes import place_nodes


class TrainingData:
    def __init__(
        self, X: Any, y: Any, sample_weight: Any, basis: Basis, method: str, device: str, dtype: Any
    ) -> None:
        self.nodes = place_nodes(X, basis, device, dtype)
        self.backend, self._home = self.nodes.backend, home_of(X)
        self._method, self._device = method, device
        with self.backend.activate():
            xp, n_rows = self.backend.xp, len(self.nodes)
            targets, self._is_vector = vector_batch("y", y, n_rows, "row of X", self.backend)
            self._weights = sample_weights(sample_weight, n_rows, self.backend)
            counted = targets if self._weights is None else targets[:, self._weights > 0]
            self._varies = self.backend.to_host((counted != counted[:, :1]).any(axis=1))
            is_fourier = "exp" in self.nodes.bases
            self._in_parts = targets.dtype.kind == "c" and not is_fourier
            if self._in_parts:
                targets = split_parts(targets, xp)
            self._targets = xp.ascontiguousarray(targets, complex if is_fourier else float)

    def rows(self, terms: Terms) -> MemoryRows:
        operator = checked_operator(self.nodes, terms, self._method)
        return MemoryRows(operator, self._targets, self._weights)

    def expansion(
        self, terms: Terms, batch: Array, alpha: float, report: SolverReport
    ) -> Expansion:
        """From a solver's coefficients, (outputs, size)."""
        batch = join_parts(batch) if self._in_parts else batch
        kind = np.complex64 if batch.dtype.kind == "c" else np.float32
        batch = batch.astype(np.result_type(self.nodes.precision, kind))
        coefficients = move(batch[0] if self._is_vector else batch.T, self._home)
        fitted = Expansion(terms, coefficients, self.nodes.bases, device=self._device)
        fitted.alpha, fitted.report = alpha, report
        # The penalty pushes a little of a constant target into the other terms: no sensitivity.
        fitted._varies = self._varies[0] if self._is_vector else self._varies
        return fitted
