"""The last step of the automatic procedure: calibration, uncertainty, and the target's units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from anova_gpu.bayes.core import columns_in, enclosing_terms
from anova_gpu.bayes.design import Design
from anova_gpu.families.family import Range
from anova_gpu.features.encoder import LABEL, Encoder
from anova_gpu.fit.completion import Completed
from anova_gpu.fit.fringe.growth import Growth, values_at
from anova_gpu.fit.fringe.refinement import effective_sizes
from anova_gpu.fit.fringe.spectrum import Spectrum
from anova_gpu.fit.job import FitJob, Outcome, Part
from anova_gpu.fit.search_path import is_exact
from anova_gpu.fit.unseen_errors import leave_rows_out
from anova_gpu.model.training import Training
from anova_gpu.series.terms import Terms
from anova_gpu.uncertainty.noise_learning import LeftOut, learn_noise_model
from anova_gpu.uncertainty.noise_model import NoiseModel
from anova_gpu.uncertainty.spreads import Uncertainty, add_noise, link_uncertainty
from anova_gpu.validation.dependent_rows import point_out_dependence
from anova_gpu.validation.held_out import Validation
from anova_gpu.validation.leave_one_out import UnseenErrors
from anova_gpu.validation.quality import (
    Quality,
    combine_with_held_out,
    measure_quality,
    scale_to_folds,
    use_held_out_alone,
)
from anova_gpu.weighting.distinct import are_whole

_CLEAR_EFFECT = 3.5  # standard errors; of dozens of idle columns, none should reach that
_DIGITS = 9  # of a predictor, beyond which equal rows may differ by rounding


@dataclass(frozen=True)
class _Calibrated:
    """A completed model on the whole sample."""

    job: FitJob
    completed: Completed
    design: Design
    raw: np.ndarray  # its predictors there, before the calibration

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.raw + self.completed.shifts

    @cached_property
    def bounds(self) -> Range:
        """The range of the predictors, on the scale on which effects add up."""
        return self.job.target.family.link_bounds(self.job.scan, self.job.scale, self.fitted)

    @property
    def limits(self) -> Range:
        return self.job.target.family.observation_bounds(self.job.scan, self.job.scale)


class _ErrorModel(NamedTuple):
    quality: Quality
    noise_model: NoiseModel
    uncertainties: list[Uncertainty]  # by predictor


def conclude(job: FitJob, completed: Completed, validation: Validation) -> Outcome:
    """Measure a completed model's errors, and bring it to the target's units."""
    job.progress.stage("measuring the errors")
    model = completed.model
    states = completed.states
    family = job.target.family
    sample, encoder, nodes = design = model.design_on(model.survey.sample)
    raw = model.backend.to_host(values_at(states, nodes))
    calibrated = _Calibrated(job, completed, design, raw)
    if validation.clusters is None and not is_exact(model):
        residuals = family.at_targets(sample.targets, raw, np).scores[0]
        term_dfs = [
            {u: spectrum.effective_df for u, spectrum in state.spectra.items()} for state in states
        ]
        point_out_dependence(
            sample.table, encoder, term_dfs, residuals, is_surrogate=job.is_surrogate
        )

    corners = ({u: np.array([n]) - 2 for u, n in state.vectors.terms.items()} for state in states)
    terms = enclosing_terms(*corners)
    uncertainties = _uncertainties(calibrated, terms)
    if sample.dispersion:
        errors = _errors_by_given_dispersion(calibrated, uncertainties)
    else:
        errors = _errors_on_unseen_rows(calibrated, validation, uncertainties)

    weights = family.adapt_to_sample(sample.y, sample.even_weights)[1]
    link_error = _link_error(calibrated, errors.quality, weights)
    luck = _CLEAR_EFFECT * (link_error or 0) / math.sqrt(sample.total_size)
    widening = float(errors.uncertainties[0].scale[0] / (uncertainties[0].scale[0] or 1)) or 1.0
    accuracy = job.plan.spread_accuracy
    uncertainties = [replace(own, luck=luck, accuracy=accuracy) for own in errors.uncertainties]
    pairs = zip(_coefficients(calibrated, terms), uncertainties, strict=True)
    limits = family.link_limits(job.scan, job.scale, calibrated.bounds)
    return Outcome(
        family=family,
        encoder=encoder,
        terms=terms,
        parts=[Part(*pair, calibrated.bounds, limits) for pair in pairs],
        quality=errors.quality,
        noise_model=errors.noise_model,
        sample=sample,
        nodes=nodes,
        weights=weights,
        history=completed.history,
        link_error=link_error,
        training=_training(calibrated, weights, widening),
    )


def _training(calibrated: _Calibrated, weights: np.ndarray, widening: float) -> Training:
    """The errors on unseen rows have widened the posterior's spreads by this factor."""
    job, sample = calibrated.job, calibrated.design.sample
    model, states, shifts, *_ = calibrated.completed
    family = job.target.family
    plain = family.deviances(sample.y, sample.with_offsets(np.zeros_like(calibrated.raw)))
    dispersion = states[0].noise * model.regressions[0].problem.mean_information
    stretches = sample.grouping if job.time_column is not None else None
    return Training(
        family,
        model.tempering or model.family,
        job.scale,
        job.target.class_shifts,
        tuple(shifts[:, 0].tolist()),
        weight_unit=float(sample.weight_unit),
        dispersion=float(dispersion * widening**2),
        group_variance=float(model.group_variance * widening**2),
        stretch_rows=stretches and job.scan.n_weighted / stretches.n_groups,
        plain_loss=float(np.average(plain, weights=weights)),
        n_searched=job.scan.n_weighted,
    )


def _errors_on_unseen_rows(
    calibrated: _Calibrated, validation: Validation, uncertainties: list[Uncertainty]
) -> _ErrorModel:
    unseen = _unseen_errors(calibrated, validation)
    weighed = calibrated.design.sample if validation.clusters is None else unseen.sample
    family, dispersion = calibrated.job.target.family, calibrated.completed.model.dispersion
    quality = measure_quality(family, unseen, weighed.even_weights, dispersion)
    return _ErrorModel(quality, *_learn_noise(calibrated, unseen, uncertainties))


def _link_error(calibrated: _Calibrated, quality: Quality, weights: np.ndarray) -> float | None:
    """Estimate the error e in the predictors that would explain the loss on unseen rows.

    To second order, it adds information * e^2 / 2 to a row's loss.
    """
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
    completed, shifts = calibrated.completed, calibrated.completed.shifts
    formula = leave_rows_out(calibrated.job, completed, calibrated.design, calibrated.raw)
    formula = formula._replace(values=formula.values + shifts)
    if completed.held_values is None:
        return formula
    held_values = completed.held_values + shifts
    if validation.clusters is not None:
        return use_held_out_alone(formula, validation, held_values)
    if not validation.searches_whole:
        n_rows = calibrated.design.sample.total_size
        df_per_row = max(state.effective_df for state in completed.states) / n_rows
        return combine_with_held_out(
            formula, validation, held_values, calibrated.fitted, df_per_row
        )
    return scale_to_folds(formula, validation, held_values, calibrated.fitted)


def _coefficients(calibrated: _Calibrated, terms: Terms) -> np.ndarray:
    """Lay out (predictors, coefficients), on the scale on which effects add up."""
    states = calibrated.completed.states
    origins, unit = calibrated.job.target.link_scale(calibrated.job.scale)
    coefficients = np.array(
        [_lay_out(terms, s, lambda spectrum: spectrum.coefficients) for s in states]
    )
    coefficients[:, 0] = [state.constant for state in states]
    coefficients *= unit
    coefficients[:, 0] += origins + unit * calibrated.completed.shifts[:, 0]
    if len(states) > 1:  # only differences between the classes count
        coefficients -= coefficients.mean(axis=0)
    return coefficients


def _uncertainties(calibrated: _Calibrated, terms: Terms) -> list[Uncertainty]:
    """Give the uncertainty of the predictors alone. More rows than the core's narrow it."""
    job = calibrated.job
    completed = calibrated.completed
    model = calibrated.completed.model
    found = []
    unit = job.target.link_scale(job.scale)[1] * model.marginal()[0]
    sizes = effective_sizes(job, model)
    for regression, state, size in zip(model.regressions, completed.states, sizes, strict=True):
        core, posterior = regression.fit.core, regression.fit.posterior
        scale = posterior.scale * math.sqrt(state.noise * core.n_rows / size)
        factor, columns = core.backend.to_host(posterior.factor), columns_in(terms, core.indices)
        by_labels = _label_variances(state, model.design.encoder)
        uncertainty = link_uncertainty(
            model.design.encoder, unit, columns, scale, factor, by_labels
        )
        if (variances := _lay_out(terms, state, partial(_fringe_variances, state.noise))).any():
            uncertainty = replace(
                uncertainty, fringe=(np.sqrt(variances) / scale[0]).astype(np.float32)
            )
        found.append(uncertainty)
    return found


def _learn_noise(
    calibrated: _Calibrated, unseen: UnseenErrors, uncertainties: list[Uncertainty]
) -> tuple[NoiseModel, list[Uncertainty]]:
    """Learn the noise model. Noise that does not follow the mean also joins the uncertainty."""
    job, family = calibrated.job, calibrated.job.target.family
    model, states, *_ = calibrated.completed
    fitted = calibrated.fitted
    if family.has_classes:
        return NoiseModel(), uncertainties
    (origin,), unit = job.target.link_scale(job.scale)
    sample, shares = unseen.sample, unseen.noise_shares
    # Where only held-out rows count, a fit that has seen them would give their errors away.
    known = fitted if sample.groups is None else unseen.values
    predictor = (origin + unit * known[0].round(_DIGITS)).clip(*calibrated.bounds)
    learn = partial(
        learn_noise_model,
        model,
        curve_rows=job.plan.noise_rows,
        limits=calibrated.limits,
        progress=job.progress,
    )
    if family.noise_follows_mean:
        y, means = job.scale.spread * sample.y, job.scale.spread * np.exp(unseen.values[0])
        shares = shares * np.sqrt(unseen.optimism)
        rows = LeftOut(sample, y, predictor, means, shares, is_plain=np.ones(len(y), bool))
        return learn(rows, noise=0.0), uncertainties
    assumed = states[0].noise + model.group_variance
    uncertainty, is_plain = add_noise(uncertainties[0], unseen, model.design.encoder, unit, assumed)
    if job.is_surrogate:
        return NoiseModel(), [uncertainty]
    y = origin + unit * sample.y
    rows = LeftOut(sample, y, predictor, y - unit * unseen.errors, shares, is_plain)
    return learn(rows, noise=uncertainty.noise), [uncertainty]


def _errors_by_given_dispersion(
    calibrated: _Calibrated, uncertainties: list[Uncertainty]
) -> _ErrorModel:
    """Judge a small summed table, which has no cells to spare, by Mallows's C_p."""
    job = calibrated.job
    model, (state,), *_ = calibrated.completed
    sample = calibrated.design.sample
    ours = sample.weights @ job.target.family.deviances(sample.y, calibrated.fitted)
    plain = sample.weights @ job.target.family.deviances(sample.y, np.zeros_like(calibrated.fitted))
    unexplained = (ours + model.dispersion * state.effective_df) / (plain + model.dispersion)
    quality = Quality.of_squares(float(1 - unexplained) if np.ptp(sample.y) else np.nan)
    noise = math.sqrt(model.dispersion * sample.exposures.sum() / sample.weights.sum())
    if job.target.family.noise_follows_mean:
        is_whole = are_whole(job.scale.spread * sample.y * sample.exposures)
        return _ErrorModel(quality, NoiseModel(noise, job.scale.spread, is_whole), uncertainties)
    uncertainty = replace(uncertainties[0], noise=job.scale.spread * noise)
    return _ErrorModel(quality, NoiseModel(limits=calibrated.limits), [uncertainty])


def _lay_out(terms: Terms, state: Growth, box_of: Callable[[Spectrum], np.ndarray]) -> np.ndarray:
    held, vector = (
        {u: spectrum.variances > 0 for u, spectrum in state.spectra.items()},
        np.zeros(terms.size),
    )
    columns = columns_in(terms, {term: np.argwhere(mask) for term, mask in held.items()})
    boxes = (box_of(state.spectra[term])[mask] for term, mask in held.items())
    vector[columns] = np.concatenate([[0], *boxes])
    return vector


def _fringe_variances(noise: float, spectrum: Spectrum) -> np.ndarray:
    """Approximate the posterior variance of each fringe coefficient, by its own rows alone."""
    variances = spectrum.variances
    return spectrum.is_fringe * variances / (1 + variances * spectrum.rows / noise)


def _label_variances(state: Growth, encoder: Encoder) -> dict[int, np.ndarray]:
    """Give, by column, the `_fringe_variances` of its labels' main effects."""
    found = {}
    for (first, *others), spectrum in state.spectra.items():
        variable = encoder.variables[first]
        is_label = variable.part == LABEL and not variable.knots
        if is_label and not others and spectrum.is_fringe.any():
            found[variable.column] = _fringe_variances(state.noise, spectrum)
    return found
