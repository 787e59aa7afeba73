"""The vectors of a solve for all coefficients, and its preconditioner from the sample's core.

Only the core's Gram matrix is ever formed. The other coefficients, the *fringe*, enter through
products alone. Vectors here hold the core's coefficients, then the fringe's.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.bayes.core import columns_in, enclosing_terms
from anova_gpu.bayes.evidence import Fit
from anova_gpu.bayes.objective import ScaledPrior
from anova_gpu.fit.fringe.spectrum import Spectra, Spectrum
from anova_gpu.series.terms import Term
from anova_gpu.solvers.shifted import cholesky_solve
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.planner import Accuracy, plan_terms

# Where rows crowd, the fringe is stiffer than its diagonal says, and by more than the average.
_CROWDING_POWER = 1.3


class Vectors:
    """The model's boxes as vectors."""

    def __init__(self, spectra: Mapping[Term, Spectrum], constant: float) -> None:
        """Gather the boxes. The core's terms come first among the `spectra`, in its order."""
        self._spectra = spectra
        core = {
            u: spectrum.prior.indices
            for u, spectrum in spectra.items()
            if len(spectrum.prior.indices)
        }
        fringe = {u: np.argwhere(spectrum.is_fringe) for u, spectrum in spectra.items()}
        fringe = {term: indices for term, indices in fringe.items() if len(indices)}
        self._parts = [
            (u, tuple(indices.T)) for part in (core, fringe) for u, indices in part.items()
        ]
        self.terms = enclosing_terms(core, fringe)
        self.columns = np.append(columns_in(self.terms, core), columns_in(self.terms, fringe)[1:])
        self.coefficients = self._gather("coefficients", constant)
        self.variances, self.rows = self._gather("variances", 1.0), self._gather("rows", 0.0)

    def with_coefficients(self, coefficients: np.ndarray) -> Spectra:
        boxes, start = (
            {u: np.zeros(spectrum.variances.shape) for u, spectrum in self._spectra.items()},
            1,
        )
        for term, index in self._parts:
            boxes[term][index] = coefficients[start : (start := start + len(index[0]))]
        return {
            u: replace(spectrum, coefficients=boxes[u]) for u, spectrum in self._spectra.items()
        }

    def prior(self, noise: float) -> ScaledPrior:
        return ScaledPrior(np.sqrt(self.variances / noise), noise)

    def spread(self, by_term: Mapping[Term, float]) -> np.ndarray:
        """Repeat a term's number for each of its coefficients; the constant gets 1."""
        counts = [1, *(len(index[0]) for _, index in self._parts)]
        return np.repeat([1.0, *(by_term[term] for term, _ in self._parts)], counts)

    def _gather(self, field: str, constant: float) -> np.ndarray:
        def box(spectrum: Spectrum) -> np.ndarray:
            values, shape = getattr(spectrum, field), spectrum.variances.shape
            return values if values.shape == shape else np.full(shape, values)

        return np.concatenate([[constant], *(box(self._spectra[u])[at] for u, at in self._parts)])


class FringePreconditioner:
    """Solves roughly with I + scale F' W F scale, where scale^2 is variance over noise.

    It works on the sample's device, with z = c / scale.
    """

    def __init__(
        self,
        fit: Fit,
        vectors: Vectors,
        noise: float,
        n_rows: float,
        accuracy: Accuracy,
        crowding: Mapping[Term, float],
        *,
        eliminates: bool,
    ) -> None:
        """Prepare the solves. With `eliminates`, they allow for the blocks between core and fringe.

        That halves the iterations, for two more products on the core's rows, which pays only where
        passes have many rows.
        """
        self._eliminates = eliminates
        self._core, self._backend = fit.core, fit.core.backend
        backend, n_core = self._backend, len(fit.core.gram)
        self._factor, self._share = fit.posterior.factor.astype(float), fit.core.n_rows / n_rows
        nodes = fit.core.nodes.astype(fit.core.wave_precision)
        plan = plan_terms(nodes, vectors.terms, "auto", accuracy, vectors.columns)
        self._operator = Operator(nodes, vectors.terms, columns=vectors.columns, plan=plan)
        scale = vectors.prior(noise).scale
        fringe_scale = np.append(np.zeros(n_core), scale[n_core:])
        self._core_scale, self._fringe_scale = map(
            backend.asarray, (fit.posterior.scale, fringe_scale)
        )
        self._to_factors = backend.asarray(fit.posterior.scale / scale[:n_core])
        self._diagonal = backend.asarray(
            1 + fringe_scale**2 * vectors.rows * vectors.spread(crowding) ** _CROWDING_POWER
        )

    def __call__(self, gradient: Array) -> Array:
        """Solve by the core's factor, and by a diagonal for the fringe."""
        core = slice(len(self._factor))
        core_part = cholesky_solve(
            self._factor, gradient[:, core] * self._to_factors, self._backend
        )
        core_step = self._share * core_part
        if self._eliminates:
            result = (gradient - self._to_fringe(self._from_core(core_part))) / self._diagonal
            core_step -= self._core_fit(self._from_fringe(result))
        else:
            result = gradient / self._diagonal
        result[:, core] = core_step * self._to_factors
        return result

    def _core_fit(self, values: Array) -> Array:
        core = self._core
        sums = core.engine.pull_back(None, core.without_intercepts(values), core.weights)
        return cholesky_solve(self._factor, self._core_scale * sums, self._backend)

    def _from_core(self, z: Array) -> Array:
        return self._core.engine.forward(self._core_scale * z)

    def _from_fringe(self, z: Array) -> Array:
        return self._operator.forward(self._fringe_scale * z)

    def _to_fringe(self, values: Array) -> Array:
        values = self._core.without_intercepts(values)
        return self._fringe_scale * self._operator.pull_back(None, values, self._core.weights)
