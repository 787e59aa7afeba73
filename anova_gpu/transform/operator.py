"""F as the rest of the package uses it: unchecked, on the device, on batches of row vectors."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.series.terms import Terms, positions, subset
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.modes import Grid
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.nufft import NufftEngine
from anova_gpu.transform.planner import plan_terms

DEFAULT_ACCURACY = 3e-10  # FINUFFT's error is up to twice its tolerance


class Operator:
    """Inputs are complex exactly if F is. Engines are built when first needed."""

    def __init__(
        self,
        nodes: Nodes,
        terms: Terms,
        method: str = "auto",
        accuracy: float = DEFAULT_ACCURACY,
        columns: np.ndarray | None = None,
    ) -> None:
        """With `columns`, for a real F only, the matrix is F[:, columns], by the direct engine."""
        self.nodes, self.terms, self.backend = nodes, terms, nodes.backend
        self.method, self.accuracy = method if columns is None else "direct", accuracy
        self.columns, self.size = columns, terms.size if columns is None else len(columns)
        self.is_complex = "exp" in nodes.bases
        self.dtype = np.result_type(
            nodes.precision, np.complex64 if self.is_complex else np.float32
        )
        self.plan = plan_terms(nodes, terms, self.method)

    def forward(self, coefficients: Array) -> Array:
        """F c."""
        if not self.plan.grids:
            return self.direct.forward(coefficients)
        values = self.direct.forward(coefficients.take(self._direct_positions, axis=1))
        values += self._through(self._nufft.forward, coefficients)
        return values

    def pull_back(
        self, coefficients: Array | None, values: Array | None = None, weights: Array | None = None
    ) -> Array:
        """F^H (w (F c + v)) in double precision; one pass if all terms are direct."""
        if not self.plan.grids:
            return self.direct.pull_back(coefficients, values, weights)
        total: Array = values
        if coefficients is not None:
            total = self.forward(coefficients) + (0 if values is None else values)
        if weights is not None:
            total = total * weights
        sums = self._through(self._nufft.adjoint, total)
        sums[:, self._direct_positions] = self.direct.pull_back(None, total, None)
        return sums

    def recipe(self) -> Callable[[Nodes], "Operator"]:
        """Makes the same operator at other nodes; it can be pickled."""
        return partial(
            Operator,
            terms=self.terms,
            method=self.method,
            accuracy=self.accuracy,
            columns=self.columns,
        )

    def exact(self) -> "Operator":
        """The same F by direct sums in double precision, whose engine also gives dense blocks."""
        if not self.plan.grids and self.nodes.precision == np.float64:
            return self
        return Operator(self.nodes.astype(np.float64), self.terms, "direct", columns=self.columns)

    @cached_property
    def direct(self) -> DirectEngine:
        return DirectEngine(self.nodes, self._direct_terms, self.columns)

    @cached_property
    def _direct_terms(self) -> Terms:
        return subset(self.terms, self.plan.direct) if self.plan.grids else self.terms

    @cached_property
    def _direct_positions(self) -> Array:
        return self.backend.asarray(positions(self._direct_terms, self.terms))

    @cached_property
    def _nufft(self) -> NufftEngine:
        grids = [Grid(*entry, self.terms, self.nodes.bases) for entry in self.plan.grids.items()]
        return NufftEngine(self.nodes, grids, self.terms.size, self.accuracy)

    def _through(self, nufft: Callable[[Array], Array], batch: Array) -> Array:
        """A real F maps real and imaginary parts apart, so one NUFFT carries two vectors."""
        if self.is_complex:
            return nufft(batch)
        if len(batch) == 1:
            return nufft(batch).real
        xp, half = self.backend.xp, -(-len(batch) // 2)
        # At equal scale, neither vector drowns in the other's rounding.
        scales = xp.abs(batch).max(axis=1, keepdims=True)
        scaled = batch / xp.where(scales > 0, scales, 1)
        paired = scaled[:half] + 0j
        paired[: len(batch) - half] += 1j * scaled[half:]
        result = nufft(paired)
        return xp.concatenate([result.real, result.imag[: len(batch) - half]]) * scales
