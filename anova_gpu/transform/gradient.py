"""The derivatives of F c in the nodes: one more product for each variable, by any engine."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from anova_gpu.backends import Array, Backend, move
from anova_gpu.backends.protocol import DirectParts
from anova_gpu.series.bases import WAVES
from anova_gpu.series.derivative_layout import DerivativeLayout, lay_out_derivatives
from anova_gpu.series.derivatives import cosine_slopes
from anova_gpu.series.layout import lay_out
from anova_gpu.series.terms import Terms, unchecked_terms
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.real_form import join_parts, split_parts
from anova_gpu.transform.reusable import ReusableOperator, Workload

# The constant factor of d angle / d x. For "cheb" the rest is 1 / sin(angle), which cancels.
_TURN_RATES = {"cos": math.pi, "cheb": -2.0, "exp": 2 * math.pi, "normal": math.sqrt(math.pi / 2)}


class Gradient:
    """For fixed terms and bases, and any nodes and coefficients."""

    def __init__(self, terms: Terms, bases: Sequence[str], accuracy: float) -> None:
        self._layout, self._is_complex = lay_out_derivatives(terms, bases), "exp" in bases
        series = self._layout.series.values()
        self._operators = [ReusableOperator(own, accuracy) for own in series]
        self._edges = list(itertools.accumulate((own.size for own in series), initial=0))
        self._placed: dict[Backend, DerivativeLayout] = {}
        self._parts: dict[Workload, DirectParts | None] = {}
        self._sine_tables: dict[Workload, DirectEngine] = {}

    def __call__(self, X: Array, nodes: Nodes, coefficients: Array) -> Array:
        """Give (batch, variables, rows), from `X` as the user gave it and as `nodes`."""
        xp, dtype = nodes.backend.xp, nodes.precision
        if coefficients.dtype.kind == "c" and not self._is_complex:
            return join_parts(self(X, nodes, split_parts(coefficients, xp)))
        dtype = np.result_type(dtype, np.complex64) if self._is_complex else dtype
        shape, variables = (len(coefficients), *nodes.angles.shape), list(self._layout.series)
        if not variables:
            return xp.zeros(shape, dtype)
        batch = self._differentiate(coefficients.astype(dtype, copy=False), nodes.backend)
        slopes = self._sum(batch, nodes).astype(dtype, copy=False)
        if len(variables) < len(nodes.bases):
            slopes, used = xp.zeros(shape, dtype), slopes
            slopes[:, variables] = used
        self._apply_chain_rule(slopes, X, nodes)
        return slopes

    def _differentiate(self, coefficients: Array, backend: Backend) -> Array:
        """Give the coefficients of all derivatives in the angles, end to end."""
        xp, layout, batch = backend.xp, self._place(backend), len(coefficients)
        zero = xp.zeros((1, batch), coefficients.dtype)
        columns, slopes = xp.concatenate([coefficients.T, zero]), [zero]
        for lines in layout.lines:
            constants, waves = cosine_slopes(columns.take(lines, axis=0), xp)
            slopes += [constants, waves.reshape(-1, batch)]
        if len(layout.fourier):
            turns = 1j * layout.fourier_frequencies[:, None].astype(coefficients.dtype)
            slopes.append(columns.take(layout.fourier, axis=0) * turns)
        return xp.concatenate(slopes).take(layout.places, axis=0).T

    def _apply_chain_rule(self, slopes: Array, X: Array, nodes: Nodes) -> None:
        """Multiply by d angle / d x; cosines also by the sin(angle) that their series lacks."""
        backend, sines, stop = nodes.backend, None, 0
        for basis, run in itertools.groupby(nodes.bases):
            start, stop = stop, stop + len(list(run))
            own = slopes[:, start:stop]
            own *= _TURN_RATES[basis]
            if basis in ("cos", "normal"):
                sines = self._sines(nodes) if sines is None else sines
                own *= sines[start:stop]
            if basis == "normal":
                x = move(X[:, start:stop], backend, np.float64).T
                own *= backend.xp.exp(-x * x / 2)

    def _sines(self, nodes: Nodes) -> Array:
        if (workload := Workload.of(nodes)) not in self._sine_tables:
            self._sine_tables[workload] = sine_table(workload.one_node(), range(len(nodes.bases)))
        return self._sine_tables[workload].at(nodes).block(0, len(nodes))

    def _place(self, backend: Backend) -> DerivativeLayout:
        if backend not in self._placed:
            series, lines, *indices = self._layout
            self._placed[backend] = DerivativeLayout(
                series, list(map(backend.asarray, lines)), *map(backend.asarray, indices)
            )
        return self._placed[backend]

    def _sum(self, batch: Array, nodes: Nodes) -> Array:
        """Give (batch, series, rows). Direct sums share one table of waves."""
        if (workload := Workload.of(nodes)) not in self._parts:
            self._parts[workload] = self._join(workload)
        if parts := self._parts[workload]:
            return parts.at(nodes.angles).forward(batch)
        values = nodes.backend.xp.empty((len(batch), len(self._operators), len(nodes)), batch.dtype)
        for index, (start, stop) in enumerate(itertools.pairwise(self._edges)):
            values[:, index] = self._operators[index].at(nodes).forward(batch[:, start:stop])
        return values

    def _join(self, workload: Workload) -> DirectParts | None:
        if self._is_complex or not all(own.is_direct(workload) for own in self._operators):
            return None
        layouts = [lay_out(own.terms, workload.bases) for own in self._operators]
        return workload.backend.direct_parts(workload.one_node().angles, layouts)


def sine_table(nodes: Nodes, variables: Iterable[int]) -> DirectEngine:
    """Its blocks hold the angles' sines, as their second waves. NumPy's take ten times as long."""
    periodic = Nodes(nodes.backend, nodes.angles, (WAVES,) * len(nodes.bases))
    terms = unchecked_terms({(variable,): (3,) for variable in variables})
    return DirectEngine(periodic, terms, np.arange(2, terms.size, 2))
