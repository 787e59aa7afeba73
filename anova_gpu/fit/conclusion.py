"""The last step of the automatic procedure: calibration, uncertainty, and the target's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from anova_gpu.bayes.core import columns_in, enclosing_terms
from anova_gpu.bayes.design import Design
from anova_gpu.families.family import Range
from anova_gpu.features.encoder import LABEL, Encoder
from anova_gpu.fit.fringe.completion import Completed
from anova_gpu.fit.fringe.growth import Growth, values_at
from anova_gpu.fit.fringe.refinement import effective_sizes
from anova_gpu.fit.fringe.spectrum import Spectrum
from anova_gpu.fit.job import FitJob, Outcome, Part
from anova_gpu.fit.search_path import is_exact
from anova_gpu.fit.unseen_errors import left_out
from anova_gpu.search.core_model import CoreModel
from anova_gpu.series.terms import Terms
from anova_gpu.uncertainty.noise_learning import LeftOut, learn_noise_model
from anova_gpu.uncertainty.noise_model import NoiseModel
from anova_gpu.uncertainty.spreads import Uncertainty, link_uncertainty, with_noise
from anova_gpu.validation.dependent_rows import point_out_dependence
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.leave_one_out import UnseenErrors
from anova_gpu.validation.quality import (
    Quality,
    beside_held_out,
    held_out_alone,
    quality_of,
    scaled_to_folds,
)
from anova_gpu.weighting.distinct import are_whole

_DIGITS = 9  # of a predictor, beyond which equal rows may differ by rounding


@dataclass(frozen=True)
class _Calibrated:
    """A completed model on the whole sample."""

    job: FitJob
    completed: Completed
    design: Design
    raw: np.ndarray  # its predictors there, before the calibration
    shifts: np.ndarray  # (predictors, 1): the calibration

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.raw + self.shifts

    @cached_property
    def bounds(self) -> Range:
        """On the scale on which effects add up."""
        return self.job.target.family.link_bounds(self.job.scan, self.job.scale, self.fitted)

    @property
    def limits(self) -> Range:
        return self.job.target.family.observation_bounds(self.job.scan, self.job.scale)


def conclude(job: FitJob, completed: Completed, validation: Validation) -> Outcome:
    job.progress.stage("measuring the errors")
    model = completed.model
    states = completed.states
    family = job.target.family
    sample, encoder, nodes = design = model.design_on(model.survey.sample)
    raw = model.backend.to_host(values_at(states, nodes))
    calibrated = _Calibrated(job, completed, design, raw, _shifts(job, model, raw))
    if validation.clusters is None and not is_exact(model):
        residuals = family.at_targets(sample.targets, raw, np).scores[0]
        term_dfs = [{u: own.effective_df for u, own in state.spectra.items()} for state in states]
        point_out_dependence(
            sample.table, encoder, term_dfs, residuals, is_surrogate=job.is_surrogate
        )

    corners = ({u: np.array([n]) - 2 for u, n in own.vectors.terms.items()} for own in states)
    terms = enclosing_terms(*corners)
    uncertainties = _uncertainties(calibrated, terms)
    if sample.dispersion:
        quality, noise_model, uncertainties = _by_given_dispersion(calibrated, uncertainties)
    else:
        unseen = _unseen_errors(calibrated, validation)
        weights = sample.weights if validation.clusters is None else unseen.sample.weights
        quality = quality_of(family, unseen, weights, model.dispersion)
        noise_model, uncertainties = _noise_model(calibrated, unseen, uncertainties)

    pairs = zip(_coefficients(calibrated, terms), uncertainties, strict=True)
    parts = [Part(*pair, calibrated.bounds) for pair in pairs]
    weights, history = family.within(sample.y, sample.weights)[1], completed.history
    outcome = Outcome(
        family, encoder, terms, parts, quality, noise_model, sample, nodes, weights, history
    )
    error = _link_error(calibrated, quality, weights)
    return replace(outcome, link_error=error)


def _link_error(calibrated: _Calibrated, quality: Quality, weights: np.ndarray) -> float | None:
    """To second order, an error e in the predictors adds information e^2 / 2 to a row's loss."""
    job, sample, fitted = calibrated.job, calibrated.design.sample, calibrated.fitted
    if math.isnan(quality.r_squared):
        return None
    plain = weights @ job.target.family.deviances(
        sample.y, sample.with_offsets(np.zeros_like(fitted))
    )
    information = np.sum(
        job.target.family.at_targets(sample.targets, fitted, np).information @ weights
    )
    square = 2 * max(1 - quality.r_squared, 0) * plain / (information + 1e-300)
    return float(job.target.link_scale(job.scale)[1] * math.sqrt(square))


def _unseen_errors(calibrated: _Calibrated, validation: Validation) -> UnseenErrors:
    completed, shifts = calibrated.completed, calibrated.shifts
    formula = left_out(calibrated.job, completed, calibrated.design, calibrated.raw)
    formula = formula._replace(values=formula.values + shifts)
    if completed.held_values is None:
        return formula
    held_values = completed.held_values + shifts
    if validation.clusters is not None:
        return held_out_alone(formula, validation, held_values)
    if not validation.searches_whole:
        n_rows = calibrated.design.sample.total_size
        df_per_row = max(own.effective_df for own in completed.states) / n_rows
        return beside_held_out(formula, validation, held_values, calibrated.fitted, df_per_row)
    return scaled_to_folds(formula, validation, held_values, calibrated.fitted)


def _coefficients(calibrated: _Calibrated, terms: Terms) -> np.ndarray:
    """(predictors, coefficients), on the scale on which effects add up."""
    states = calibrated.completed.states
    origins, unit = calibrated.job.target.link_scale(calibrated.job.scale)
    coefficients = np.array([_laid_out(terms, s, lambda own: own.coefficients) for s in states])
    coefficients[:, 0] = [state.constant for state in states]
    coefficients *= unit
    coefficients[:, 0] += origins + unit * calibrated.shifts[:, 0]
    if len(states) > 1:  # only differences between the classes count
        coefficients -= coefficients.mean(axis=0)
    return coefficients


def _shifts(job: FitJob, model: CoreModel, values: np.ndarray) -> np.ndarray:
    """Those that restore the mean prediction, which other weights or another loss have moved."""
    sample, family = model.survey.sample, job.target.family
    is_reweighted = model.row_factors is not None or model.family != family
    if not (is_reweighted and job.scan.is_whole):
        return np.zeros((len(values), 1))
    return family.best_shifts(sample.y, values, sample.weights)


def _uncertainties(calibrated: _Calibrated, terms: Terms) -> list[Uncertainty]:
    """Of the predictors alone. More rows than the core's narrow its posterior."""
    job = calibrated.job
    completed = calibrated.completed
    model = calibrated.completed.model
    found = []
    unit = job.target.link_scale(job.scale)[1]
    sizes = effective_sizes(job, model)
    for regression, state, size in zip(model.regressions, completed.states, sizes, strict=True):
        core, posterior = regression.fit.core, regression.fit.posterior
        scale = posterior.scale * math.sqrt(state.noise * core.n_rows / size)
        factor, columns = core.backend.to_host(posterior.factor), columns_in(terms, core.indices)
        by_labels = _label_variances(state, model.design.encoder)
        own = link_uncertainty(model.design.encoder, unit, columns, scale, factor, by_labels)
        if (variances := _laid_out(terms, state, partial(_fringe_variances, state.noise))).any():
            own = replace(own, fringe=(np.sqrt(variances) / scale[0]).astype(np.float32))
        found.append(own)
    return found


def _noise_model(
    calibrated: _Calibrated, unseen: UnseenErrors, uncertainties: list[Uncertainty]
) -> tuple[NoiseModel, list[Uncertainty]]:
    """Noise that does not follow the mean also goes into the uncertainty."""
    job, family = calibrated.job, calibrated.job.target.family
    model, states, _, _ = calibrated.completed
    fitted = calibrated.fitted
    if family.has_classes:
        return NoiseModel(), uncertainties
    (origin,), unit = job.target.link_scale(job.scale)
    sample, shares = unseen.sample, unseen.noise_shares
    # Where only held-out rows count, a fit that has seen them would give their errors away.
    known = fitted if sample.groups is None else unseen.values
    predictor = (origin + unit * known[0].round(_DIGITS)).clip(*calibrated.bounds)
    learn = partial(
        learn_noise_model, model, curve_rows=job.plan.noise_rows, limits=calibrated.limits
    )
    if family.noise_follows_mean:
        y, means = job.scale.spread * sample.y, job.scale.spread * np.exp(unseen.values[0])
        shares = shares * np.sqrt(unseen.optimism)
        rows = LeftOut(sample, y, predictor, means, shares, is_plain=np.ones(len(y), bool))
        return learn(rows, noise=0.0), uncertainties
    assumed = states[0].noise * (1 + model.regressions[0].problem.group_ratio)
    uncertainty, is_plain = with_noise(
        uncertainties[0], unseen, model.design.encoder, unit, assumed
    )
    if job.is_surrogate:
        return NoiseModel(), [uncertainty]
    y = origin + unit * sample.y
    rows = LeftOut(sample, y, predictor, y - unit * unseen.errors, shares, is_plain)
    return learn(rows, noise=uncertainty.noise), [uncertainty]


def _by_given_dispersion(
    calibrated: _Calibrated, uncertainties: list[Uncertainty]
) -> tuple[Quality, NoiseModel, list[Uncertainty]]:
    """A small summed table has no cells to spare, so Mallows's C_p gives its quality."""
    job = calibrated.job
    model, (state,), _, _ = calibrated.completed
    sample = calibrated.design.sample
    ours = sample.weights @ job.target.family.deviances(sample.y, calibrated.fitted)
    plain = sample.weights @ job.target.family.deviances(sample.y, np.zeros_like(calibrated.fitted))
    unexplained = (ours + model.dispersion * state.effective_df) / (plain + model.dispersion)
    quality = Quality.of_squares(float(1 - unexplained) if np.ptp(sample.y) else np.nan)
    noise = math.sqrt(model.dispersion * sample.exposures.sum() / sample.weights.sum())
    if job.target.family.noise_follows_mean:
        is_whole = are_whole(job.scale.spread * sample.y * sample.exposures)
        return quality, NoiseModel(noise, job.scale.spread, is_whole), uncertainties
    uncertainty = replace(uncertainties[0], noise=job.scale.spread * noise)
    return quality, NoiseModel(limits=calibrated.limits), [uncertainty]


def _laid_out(terms: Terms, state: Growth, box_of: Callable[[Spectrum], np.ndarray]) -> np.ndarray:
    held, vector = {u: own.variances > 0 for u, own in state.spectra.items()}, np.zeros(terms.size)
    columns = columns_in(terms, {term: np.argwhere(mask) for term, mask in held.items()})
    boxes = (box_of(state.spectra[term])[mask] for term, mask in held.items())
    vector[columns] = np.concatenate([[0], *boxes])
    return vector


def _fringe_variances(noise: float, spectrum: Spectrum) -> np.ndarray:
    """Of the posterior, each by its own rows."""
    variances = spectrum.variances
    return spectrum.is_fringe() * variances / (1 + variances * spectrum.rows / noise)


def _label_variances(state: Growth, encoder: Encoder) -> dict[int, np.ndarray]:
    """Of the main effects of labels outside the core, each by its own count; by column."""
    found = {}
    for (first, *others), own in state.spectra.items():
        variable = encoder.variables[first]
        is_label = variable.part == LABEL and not variable.has_point_values
        if is_label and not others and own.is_fringe().any():
            found[variable.column] = _fringe_variances(state.noise, own)
    return found
