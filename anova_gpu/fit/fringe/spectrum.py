"""A term's coefficients and prior variances as boxes over its frequencies, and how those grow."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from anova_gpu.bayes.evidence import Fit
from anova_gpu.bayes.prior import TermPrior, Variables, log_variances
from anova_gpu.features.encoder import LABEL
from anova_gpu.search.allocation import Space, choose_most_useful
from anova_gpu.series.grid_layout import ORDER
from anova_gpu.series.terms import Term

# Of signal to noise, that earns a coefficient its place. A term's first ones, which no sums have
# borne out yet, need more; and those beside a core that has seen all rows cost little.
LEAST_RATIO, _LEAST_NEW_RATIO, LEAST_GUESSED_RATIO = 0.1, 1.0, 0.02
_GROWTH = 8  # the most that an axis grows by at a time, since decay is trusted only so far
_BOX_ROWS, _BOX_SIZES = 4, (2**16, 2**17)  # an interaction's box has a cell for so many rows
_DIRECT_GROWTH, _DIRECT_OFFER = 4, 128  # beyond the orders of gridding, every coefficient costs


@dataclass(frozen=True)
class Spectrum:
    """One term's coefficients and their prior variances, in the core and beyond it."""

    prior: TermPrior  # its indices are those in the core
    core_variances: np.ndarray
    variances: np.ndarray  # 0 for a coefficient that is not in the model
    coefficients: np.ndarray
    rows: np.ndarray  # the effective number in which each basis function is not 0; it broadcasts
    effective_df: float = 0.0

    def resize(self, shape: Sequence[int]) -> "Spectrum":
        boxes = (_resize(box, shape) for box in (self.variances, self.coefficients))
        return replace(self, variances=next(boxes), coefficients=next(boxes))

    @cached_property
    def is_fringe(self) -> np.ndarray:
        return (self.variances > 0) & ~_box(self.prior.indices, True, self.variances.shape)

    def fringe_ratios(self, noise: float) -> np.ndarray:
        """Give the ratio of signal to noise of each coefficient in the fringe."""
        return (self.variances * self.rows)[self.is_fringe] * self.prior.efficiency / noise


Spectra = dict[Term, Spectrum]


def core_spectra(fit: Fit, rows_of: Callable[[Term], float], n_rows: float) -> Spectra:
    """Box the core's terms. `rows_of` counts how many of the `n_rows` tell of each."""
    variances = fit.by_term(fit.posterior.scale**2 * fit.posterior.noise)
    coefficients, spectra = fit.by_term(fit.coefficients), {}
    for term, prior in fit.priors.items():
        shape = tuple(prior.indices.max(axis=0) + 1)
        first, second = (
            _box(prior.indices, by_term[term], shape) for by_term in (variances, coefficients)
        )
        rows = rows_of(term)
        prior = replace(prior, efficiency=min(prior.efficiency * (n_rows / rows), 1))
        spectra[term] = Spectrum(
            prior, variances[term], first, second, np.array(rows), fit.effective_df[term]
        )
    return spectra


def empty_spectrum(prior: TermPrior, n_rows: float) -> Spectrum:
    box, bare = np.zeros((1,) * prior.indices.shape[1]), replace(prior, indices=prior.indices[:0])
    return Spectrum(bare, np.zeros(0), box, box, np.array(n_rows))


def first_spectrum(
    term: Term,
    prior: TermPrior,
    space: Space,
    n_rows: float,
    noise: float,
    least_ratio: float = _LEAST_NEW_RATIO,
) -> Spectrum:
    """Start a new term with the first few variances of its prior."""
    shape = [min(space.variables[v].frequencies, _GROWTH) for v in term]
    variances = np.exp(log_variances(term, prior.parameters, shape, space.variables))
    rows = n_rows * space.shares(term, shape)
    ratios = variances * rows / noise
    is_held = ratios >= min(least_ratio, ratios.max())
    effective_df = float(np.sum(is_held * ratios / (1 + ratios)))
    spectrum = empty_spectrum(prior, n_rows).resize(shape)
    return replace(spectrum, variances=variances * is_held, rows=rows, effective_df=effective_df)


def extrapolate(
    term: Term, spectrum: Spectrum, space: Space, n_rows: float, noise: float
) -> Spectrum:
    """Add a fringe that follows the decay which the core has shown."""
    prior, least = spectrum.prior, LEAST_GUESSED_RATIO / spectrum.prior.efficiency
    offered = offer(term, spectrum, space.variables, n_rows, noise, least)
    spectrum, rows = spectrum.resize(offered.shape), n_rows * space.shares(term, offered.shape)
    variances = np.exp(log_variances(term, prior.parameters, offered.shape, space.variables))
    is_new = offered & (variances * rows >= least * noise) & (spectrum.variances == 0)
    wider = replace(spectrum, variances=np.where(is_new, variances, spectrum.variances), rows=rows)
    ratios = wider.fringe_ratios(noise)
    return replace(wider, effective_df=spectrum.effective_df + float(np.sum(ratios / (1 + ratios))))


def offer(
    term: Term,
    spectrum: Spectrum,
    variables: Variables,
    n_rows: float,
    noise: float,
    least_ratio: float = LEAST_RATIO,
) -> np.ndarray:
    """Mask the coefficients worth a look: a box of twice the reach that the decay predicts."""
    held, parameters = spectrum.variances > 0, spectrum.prior.parameters
    if spectrum.prior.is_pooled:
        return held
    extents = extents_of(held)
    least = math.log(least_ratio * noise / n_rows)
    shape = []
    edges = []
    for axis, (v, extent) in enumerate(zip(term, extents, strict=True)):
        most = variables[v].frequencies
        most = min(most, _GROWTH * (extent + 1)) if variables[v].is_ordered else most
        line = [most if other == axis else 1 for other in range(len(term))]
        edges.append(log_variances(term, parameters, line, variables).ravel())
        reach = 2 * max(int(np.sum(edges[-1] >= least)), extent) + 2
        shape.append(min(reach, most) if variables[v].is_ordered else most)
        if variables[v].part == LABEL:  # the commonest come first, and counts fall about as 1 / k
            edges[-1] = edges[-1] - np.log(np.arange(1.0, most + 1))
    size = int(np.clip(n_rows / _BOX_ROWS, *_BOX_SIZES)) if len(term) > 1 else math.inf
    while math.prod(shape) > size and (loose := [a for a, n in enumerate(shape) if n > extents[a]]):
        axis = min(loose, key=lambda a: round(edges[a][shape[a] - 1], 3))
        shape[axis] = max(extents[axis], shape[axis] * 7 // 8)
    if len(term) <= ORDER:
        return np.ones(shape, bool)
    logs = log_variances(term, parameters, shape, variables)
    count = min(logs.size, _DIRECT_GROWTH * int(held.sum()) + _DIRECT_OFFER)
    return (logs >= np.sort(logs, axis=None)[-count] - 1e-9) | _resize(held, shape)


def fit_into_budget(spectra: Spectra, budget: int) -> Spectra:
    """Keep at most so many coefficients beside the core: those that the data determine best."""
    masks = {term: spectrum.is_fringe for term, spectrum in spectra.items()}
    if sum(int(mask.sum()) for mask in masks.values()) <= budget:
        return spectra
    ratios = {
        u: spectrum.variances * spectrum.rows * spectrum.prior.efficiency
        for u, spectrum in spectra.items()
    }
    logs = {term: np.log(ratios[term][mask] + 1e-300) for term, mask in masks.items()}
    chosen, result = choose_most_useful(logs, max(budget, 0), -np.inf), {}
    for term, spectrum in spectra.items():
        kept = spectrum.variances > 0
        kept[masks[term]] = chosen.get(term, False)
        if kept.any():
            boxes = {
                "variances": spectrum.variances * kept,
                "coefficients": spectrum.coefficients * kept,
            }
            result[term] = replace(
                spectrum, **boxes, effective_df=min(spectrum.effective_df, float(kept.sum()))
            )
    return result


def extents_of(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(axis.max(initial=0)) + 1 for axis in np.nonzero(mask))


def _box(indices: np.ndarray, values: np.ndarray | bool, shape: Sequence[int]) -> np.ndarray:
    box = np.zeros(shape, np.asarray(values).dtype)
    box[tuple(indices.T)] = values
    return box


def _resize(box: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    result, corner = np.zeros(shape, box.dtype), tuple(map(slice, np.minimum(box.shape, shape)))
    result[corner] = box[corner]
    return result
