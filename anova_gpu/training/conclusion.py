"""The last step of the automatic procedure: calibration, uncertainty, and the target's units."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from anova_gpu.features.encoder import LABEL, Encoder
from anova_gpu.losses.families import best_offsets
from anova_gpu.selection.core import columns_in, enclosing_terms
from anova_gpu.selection.problem import Design
from anova_gpu.selection.spectrum import Spectrum
from anova_gpu.series.terms import Terms
from anova_gpu.training.assessment import left_out, quality_of, with_held_out
from anova_gpu.training.bounds import Range, predictor_bounds, target_bounds
from anova_gpu.training.completion import Completed
from anova_gpu.training.growth import Growth, values_at
from anova_gpu.training.held_out import HeldOut
from anova_gpu.training.history import Step
from anova_gpu.training.job import Job, Outcome, Part, Quality
from anova_gpu.training.noise import LeftOut, learn_noise_model
from anova_gpu.training.noise_model import NoiseModel
from anova_gpu.training.path import is_exact, relative_loss
from anova_gpu.training.refinement import effective_sizes
from anova_gpu.training.uncertainty import Uncertainty, link_uncertainty, with_noise
from anova_gpu.training.validation import Validation
from anova_gpu.weighting.distinct import are_whole

_DIGITS = 9  # of a predictor, beyond which equal rows may differ by rounding
_SCORE_FACTORS = (0.3, 3.0)


class _Calibration(NamedTuple):
    """Of the predictors."""

    factor: float
    offsets: np.ndarray  # (predictors, 1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.factor * values + self.offsets


def conclude(job: Job, completed: Completed, held_out: HeldOut, searched_whole: bool) -> Outcome:
    job.progress.stage("measuring the errors")
    model, states, held_values, history = completed
    design = model.design_on(model.survey.sample)
    sample, loss = design.sample, job.task.loss
    raw = job.backend.to_host(values_at(states, design.nodes))
    calibration = _calibration(job, completed, held_out, raw)
    fitted = calibration(raw)
    if calibration.factor != 1 and held_values is not None:
        held_loss = relative_loss(held_out, calibration(held_values))
        last = [step for step in history if step.kept][-1]
        name = f"scores times {calibration.factor:.2f}"
        history = (*history, Step(name, last.n_terms, last.n_coefficients, None, held_loss))

    terms = enclosing_terms(
        *({u: np.array([n]) - 2 for u, n in s.vectors.terms.items()} for s in states)
    )
    origins, unit = job.task.link(job.scale)
    uncertainties = _uncertainties(job, completed, terms, unit * calibration.factor)
    if sample.dispersion:
        quality, noise_model = _by_given_dispersion(job, completed, fitted, uncertainties)
    else:
        validation = left_out(job, completed, design, raw)
        validation = validation._replace(values=calibration(validation.values))
        n_rows = job.scan.total_weight * sample.weight_unit
        if held_values is not None and not (searched_whole and is_exact(model)):
            df_per_row = (
                None if searched_whole else max(own.effective_df for own in states) / n_rows
            )
            validation = with_held_out(
                validation, held_out, calibration(held_values), fitted, df_per_row
            )
        weights = sample.weights if held_out.clusters is None else validation.sample.weights
        quality = quality_of(loss, validation, weights, n_rows, model.dispersion)
        if held_out.clusters is not None:
            groups = np.full(len(sample.y), -1)
            groups[held_out.numbers] = held_out.clusters
            validation = validation._replace(sample=replace(validation.sample, groups=groups))
        noise_model = _noise_model(job, completed, design, validation, fitted, uncertainties)

    coefficients = np.array([_laid_out(terms, s, lambda own: own.coefficients) for s in states])
    coefficients[:, 0] = [state.constant for state in states]
    coefficients *= unit * calibration.factor
    coefficients[:, 0] += origins + unit * calibration.offsets[:, 0]
    if len(states) > 1:  # only differences between the classes count
        coefficients -= coefficients.mean(axis=0)
    bounds = _bounds(job, fitted)
    parts = [Part(own, u, bounds) for own, u in zip(coefficients, uncertainties, strict=True)]
    weights = loss.within(sample.y, sample.weights)[1]
    return Outcome(
        design.encoder, terms, parts, quality, noise_model, sample, design.nodes, weights, history
    )


def _calibration(
    job: Job, completed: Completed, held_out: HeldOut, values: np.ndarray
) -> _Calibration:
    """Held-out rows may sharpen or flatten a classifier. Nothing may move the mean prediction."""
    model, held, factor = completed.model, completed.held_values, 1.0
    if (
        job.task.classes
        and held is not None
        and job.rules.score_scale
        and np.ptp(held, axis=1).any()
    ):
        clear = job.rules.clear_score
        factor = held_out.best_factor(
            lambda t: held_out.balanced(t * held), _SCORE_FACTORS, 1.0, clear
        )
    sample, loss = model.survey.sample, job.task.loss
    offsets_of = partial(
        best_offsets, loss, sample.y, weights=loss.within(sample.y, sample.weights)[1]
    )
    if factor != 1:
        return _Calibration(factor, offsets_of(factor * values) - offsets_of(values))
    is_reweighted = model.row_factors is not None or model.loss != loss
    if is_reweighted and job.scan.is_whole:
        return _Calibration(1.0, offsets_of(values))
    return _Calibration(1.0, np.zeros((len(values), 1)))


def _uncertainties(job: Job, completed: Completed, terms: Terms, unit: float) -> list[Uncertainty]:
    """Of the predictors alone. More rows than the core's narrow its posterior."""
    model, found = completed.model, []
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
    job: Job,
    completed: Completed,
    design: Design,
    validation: Validation,
    fitted: np.ndarray,
    uncertainties: list[Uncertainty],
) -> NoiseModel:
    """A Gaussian fit's noise also goes into its uncertainty."""
    if job.task.classes:
        return NoiseModel()
    (origin,), unit = job.task.link(job.scale)
    sample, shares = validation.sample, validation.noise_shares
    predictor = (origin + unit * fitted[0].round(_DIGITS)).clip(*_bounds(job, fitted))
    if job.task.power:
        y, means = job.scale.spread * sample.y, job.scale.spread * np.exp(validation.values[0])
        rows = LeftOut(
            sample,
            y,
            predictor,
            means,
            shares * np.sqrt(validation.optimism),
            np.ones(len(y), bool),
        )
        return learn_noise_model(completed.model, rows, job.task.power, 0.0, (0.0, math.inf))
    (state,), (regression,) = completed.states, completed.model.regressions
    assumed = state.noise * (1 + regression.problem.group_ratio)
    uncertainties[0], is_plain = with_noise(
        uncertainties[0], validation, design.encoder, unit, assumed
    )
    y = origin + unit * sample.y
    rows = LeftOut(sample, y, predictor, y - unit * validation.errors, shares, is_plain)
    return learn_noise_model(
        completed.model, rows, 0.0, uncertainties[0].noise, target_bounds(job)[1]
    )


def _by_given_dispersion(
    job: Job, completed: Completed, fitted: np.ndarray, uncertainties: list[Uncertainty]
) -> tuple[Quality, NoiseModel]:
    """A small summed table has no cells to spare, so Mallows's C_p gives its quality."""
    sample, dispersion = completed.model.design.sample, completed.model.dispersion
    ours, plain = (
        sample.weights @ job.task.loss.deviances(sample.y, f) for f in (fitted, 0 * fitted)
    )
    unexplained = (ours + dispersion * completed.states[0].effective_df) / (plain + dispersion)
    quality = Quality.of_squares(float(1 - unexplained) if np.ptp(sample.y) else np.nan)
    noise = math.sqrt(dispersion * sample.exposures.sum() / sample.weights.sum())
    if job.task.power:
        is_whole = are_whole(job.scale.spread * sample.y * sample.exposures)
        return quality, NoiseModel(noise, job.scale.spread, is_whole)
    uncertainties[0] = replace(uncertainties[0], noise=job.scale.spread * noise)
    return quality, NoiseModel(limits=target_bounds(job)[1])


def _bounds(job: Job, fitted: np.ndarray) -> Range:
    """On the scale on which effects add up."""
    if job.task.loss.is_quadratic:
        return target_bounds(job)[0]
    (origin, *_), unit = job.task.link(job.scale)
    low, high = predictor_bounds(job, fitted)
    return float(origin + unit * low), float(origin + unit * high)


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
