"""A user's start for the solver, as coefficients of the terms at hand."""

from typing import Any

from anova_gpu.approximation.expansion import Expansion
from anova_gpu.approximation.placement import TrainingData
from anova_gpu.backends import Array, move
from anova_gpu.series.frequencies import shared_places
from anova_gpu.transform.arrays import vector_batch
from anova_gpu.transform.real_form import split_parts


def start_batch(start: Any, data: TrainingData) -> Array | None:
    """Give (outputs, size) on the solver's device, with the outputs as the solver counts them."""
    if start is None:
        return None
    backend, facts = data.rows.backend, data.facts
    with backend.activate():
        if isinstance(start, Expansion):
            start = _carry_over(start, data)
        batch, is_vector = vector_batch("start", start, data.terms.size, "coefficient", backend)
        if (shape := () if is_vector else (len(batch),)) != facts.y_shape:
            raise ValueError(
                f"start has outputs of the shape {shape}, but y has {facts.y_shape}; "
                "give a start for the same outputs"
            )
        if facts.in_parts:
            return split_parts(batch.astype(complex), backend.xp)
        return batch.astype(complex) if data.rows.is_complex else batch.real.astype(float)


def _carry_over(start: Expansion, data: TrainingData) -> Array:
    """Keep the coefficients whose frequencies the new terms have too. The others start at 0."""
    backend, bases = data.rows.backend, data.facts.bases
    for variable in sorted(set(start.terms.variables) & set(data.terms.variables)):
        if start.basis[variable] != bases[variable]:
            raise ValueError(
                f"start has the {start.basis[variable]!r} basis for variable {variable}, but this "
                f"fit has {bases[variable]!r}; use the same basis, or leave start out"
            )
    old, new = map(backend.asarray, shared_places(start.terms, data.terms, bases))
    given = move(start.coefficients, backend)
    carried = backend.xp.zeros((data.terms.size, *given.shape[1:]), given.dtype)
    carried[new] = given[old]
    return carried
