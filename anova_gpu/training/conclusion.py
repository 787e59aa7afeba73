"""The last step of the automatic procedure: the target's units, the quality, the uncertainty."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from anova_gpu.boundary.progress import SILENT
from anova_gpu.features.encoder import LABEL, Encoder
from anova_gpu.features.target import TargetScale
from anova_gpu.selection.core import columns_in, enclosing_terms
from anova_gpu.selection.rounds import choose
from anova_gpu.selection.search import Search
from anova_gpu.selection.spectrum import Spectrum
from anova_gpu.selection.team import Team
from anova_gpu.series.terms import Terms
from anova_gpu.training.growth import Growth
from anova_gpu.training.job import Job, Outcome, Part
from anova_gpu.training.noise import LeftOut, learn_scatter
from anova_gpu.training.refinement import States, values_at_sample, worths_of_rows
from anova_gpu.training.scatter import Scatter
from anova_gpu.training.uncertainty import Uncertainty, link_uncertainty, uncertainty_of
from anova_gpu.training.validation import (
    Quality,
    by_folds,
    deviance_explained,
    inflations,
    validate,
)
from anova_gpu.weighting.distinct import are_whole

_BOUND_SLACK = 0.25  # how far a prediction may lie beyond the targets, as a share of their range
_LIMIT_SHARE, _LIMIT_ROWS = 0.1, 20  # an end of the range that so many rows hold is a true limit
_FREEDOM_PER_TERM = 1.0  # what choosing a term and its prior costs, beyond its coefficients
_FEW_ROWS, _LEAST_FOLDED_ROWS = 200, 10  # between these, a fit is checked on folds
_EXACT_NOISE = 2 * math.log(1e-3)  # luck gives no fit so close, and a design may need every row
_DIGITS = 9  # of a predictor, beyond which equal rows may differ by rounding


def conclude(job: Job, team: Team, states: States, scale: TargetScale) -> Outcome:
    sample, encoder, nodes = team.ground
    values = job.backend.to_host(values_at_sample(team, states))
    corners = ({u: np.array([n]) - 2 for u, n in s.vectors.terms.items()} for s in states)
    terms = enclosing_terms(*corners)
    coefficients = np.array([_laid_out(terms, s, lambda own: own.coefficients) for s in states])
    coefficients[:, 0] = [state.constant for state in states]
    if team.searches[0].is_tempered and job.scan.is_whole:
        shift = np.average(sample.y - values[0], weights=sample.weights)
        coefficients[0, 0] += shift  # factors on the weights must not move the mean
        values += shift
    job.progress.stage("measuring the errors")
    assess = _as_least_squares if team.loss.is_quadratic else _by_the_loss
    assess = _by_given_dispersion if sample.dispersion else assess
    uncertainties, bounds, quality, scatter = assess(job, team, states, values, terms, scale)

    origins, unit = job.task.link(scale)
    coefficients *= unit
    coefficients[:, 0] += origins
    for number, (own, state) in enumerate(zip(uncertainties, states, strict=True)):
        if (variances := _laid_out(terms, state, partial(_fringe_variances, state.noise))).any():
            fringe = np.sqrt(variances) * (unit / (own.scale[0] or 1))
            uncertainties[number] = replace(own, fringe=fringe.astype(np.float32))
    if len(states) > 1:  # only differences between the classes count
        coefficients -= coefficients.mean(axis=0)
    parts = [Part(own, u, bounds) for own, u in zip(coefficients, uncertainties, strict=True)]
    standing = team.loss.within(sample.y, sample.weights)[1]
    return Outcome(encoder, terms, parts, quality, scatter, sample, nodes, standing)


def _laid_out(terms: Terms, state: Growth, box_of: Callable[[Spectrum], np.ndarray]) -> np.ndarray:
    held, vector = {u: own.variances > 0 for u, own in state.spectra.items()}, np.zeros(terms.size)
    columns = columns_in(terms, {term: np.argwhere(mask) for term, mask in held.items()})
    vector[columns] = np.concatenate(
        [[0], *(box_of(state.spectra[u])[mask] for u, mask in held.items())]
    )
    return vector


def _fringe_variances(noise: float, spectrum: Spectrum) -> np.ndarray:
    """Of the posterior, each by its own rows."""
    return (
        spectrum.is_fringe() * spectrum.variances / (1 + spectrum.variances * spectrum.rows / noise)
    )


_Assessment = tuple[list[Uncertainty], tuple[float, float], Quality, Scatter]


def _as_least_squares(
    job: Job, team: Team, states: States, values: np.ndarray, terms: Terms, scale: TargetScale
) -> _Assessment:
    (search,), (state,), (n_rows,) = team.searches, states, worths_of_rows(job, team)
    fit, sample, backend = search.fit, search.sample, job.backend
    residuals = sample.y - values[0]
    mean_square = np.average(residuals**2, weights=sample.weights)
    in_fringe = state.vectors.fringe_freedom(state.noise, mean_square, n_rows)
    check = partial(
        validate, fit.core, fit.posterior, sample, n_rows=n_rows, choices=_chosen(search)
    )
    validation = check(residuals=residuals, other_freedom=in_fringe)
    if job.scan.is_whole and in_fringe > validation.spare_rows and not job.limits.monotone:
        # The fringe has taken up what the core left over, so its residuals say little; but it
        # does no worse than the core alone.
        alone = check(residuals=backend.to_host(fit.residuals()), other_freedom=0)
        validation = max(validation, alone, key=lambda own: own.r_squared)
    is_exact = fit.posterior.log_noise < _EXACT_NOISE
    if fit.priors and n_rows <= _FEW_ROWS and len(sample.y) >= _LEAST_FOLDED_ROWS and not is_exact:
        survey = replace(team.survey, jumps={}, spots={})
        validation = by_folds(
            validation,
            sample,
            lambda rows: choose(rows, rows, survey, job.limits, team.loss, 1, backend, SILENT),
        )
    uncertainty, is_plain = uncertainty_of(
        validation,
        sample,
        search.encoder,
        scale.spread,
        *_core_posterior(search, terms, n_rows),
        _label_variances(state, search.encoder),
    )
    y, fitted = (scale.centre + scale.spread * own for own in (sample.y, values[0].round(_DIGITS)))
    bounds, limits = _bounds(job, scale)
    errors = np.abs(validation.errors)
    shares = np.abs(validation.noises) / np.where(errors > 0, errors, 1) + (errors == 0)
    fitted = fitted.clip(*bounds)
    rows = LeftOut(
        y, fitted, (y - scale.spread * validation.errors).clip(*bounds), shares, is_plain
    )
    scatter = learn_scatter(team, rows, 0.0, uncertainty.noise, limits)
    return [uncertainty], bounds, Quality.of_squares(validation.r_squared), scatter


def _by_the_loss(
    job: Job, team: Team, states: States, values: np.ndarray, terms: Terms, scale: TargetScale
) -> _Assessment:
    """Leaving a row out moves each predictor as it would in the working problem."""
    (sample, encoder, _), loss = team.ground, team.loss
    slopes = loss.within(sample.y, sample.weights)[0].slopes(sample.y, values, np)
    residuals, curvatures = loss.parabola(slopes.pulls, slopes.curvatures, np)
    left_out, uncertainties, worths = values.copy(), [], worths_of_rows(job, team)
    for k, (search, state, n_rows) in enumerate(zip(team.searches, states, worths, strict=True)):
        fit, squares = search.fit, sample.weights * curvatures[k] * residuals[k] ** 2
        in_fringe = max(state.freedom - 1 - sum(fit.freedom.values()), 0)
        errors, noises, _ = inflations(
            fit.core, fit.posterior, sample, squares, n_rows, in_fringe, _chosen(search)
        )
        left_out[k] -= residuals[k] * (errors - 1)
        columns, own_scale, factor = _core_posterior(search, terms, n_rows)
        own_scale = own_scale * math.sqrt(state.noise)
        by_labels = _label_variances(state, encoder)
        uncertainties.append(
            link_uncertainty(encoder, loss.unit, columns, own_scale, factor, by_labels)
        )
    n_rows = job.scan.total_weight * sample.weight_unit
    quality = deviance_explained(loss, sample, left_out, n_rows / team.dispersion)
    if not job.task.power:
        return uncertainties, (-math.inf, math.inf), quality, Scatter()
    low, high = values.min(), values.max()
    slack, origin = _BOUND_SLACK * (high - low), math.log(scale.spread)
    means = scale.spread * np.exp(left_out[0].clip(low - slack, high + slack))
    fitted, every = origin + values[0].round(_DIGITS), np.ones(len(means), bool)
    rows = LeftOut(scale.spread * sample.y, fitted, means, noises / errors, every)
    scatter = learn_scatter(team, rows, job.task.power, 0.0, (0.0, math.inf))
    return uncertainties, (origin + low - slack, origin + high + slack), quality, scatter


def _by_given_dispersion(
    job: Job, team: Team, states: States, values: np.ndarray, terms: Terms, scale: TargetScale
) -> _Assessment:
    """A small summed table has no cells to spare, so Mallows's C_p gives its quality."""
    (search,), (state,), (sample, encoder, _) = team.searches, states, team.ground
    loss, dispersion, unit = team.loss, team.dispersion, job.task.link(scale)[1]
    ours, plain = (
        sample.weights @ (loss.slopes(sample.y, f, np).values - loss.least(sample.y))
        for f in (values, np.zeros_like(values))
    )
    ours, plain = ours + dispersion * state.freedom, plain + dispersion
    quality = Quality.of_squares(float(1 - ours / plain) if np.ptp(sample.y) else np.nan)
    columns, own_scale, factor = _core_posterior(search, terms, search.fit.core.n_rows)
    own_scale = own_scale * math.sqrt(state.noise)
    uncertainty = link_uncertainty(encoder, unit, columns, own_scale, factor, {})
    noise = math.sqrt(dispersion * sample.exposures.sum() / sample.weights.sum())
    if not job.task.power:
        bounds, limits = _bounds(job, scale)
        return [replace(uncertainty, noise=unit * noise)], bounds, quality, Scatter(limits=limits)
    slack, origin = _BOUND_SLACK * np.ptp(values), math.log(scale.spread)
    bounds = origin + values.min() - slack, origin + values.max() + slack
    is_whole = are_whole(scale.spread * sample.y * sample.exposures)
    return [uncertainty], bounds, quality, Scatter(noise, scale.spread, is_whole)


def _chosen(search: Search) -> float:
    fit = search.fit
    terms = (term for term, prior in fit.priors.items() if not prior.is_pooled)
    return _FREEDOM_PER_TERM * sum(min(1, fit.freedom[term]) for term in terms)


def _core_posterior(
    search: Search, terms: Terms, n_rows: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its columns among the terms; its scale, which more rows narrow; and its factor."""
    core, posterior = search.fit.core, search.fit.posterior
    scale = posterior.scale * math.sqrt(core.n_rows / n_rows)
    return columns_in(terms, core.indices), scale, core.backend.to_host(posterior.factor)


def _label_variances(state: Growth, encoder: Encoder) -> dict[int, np.ndarray]:
    """Of the main effects of labels outside the core, each by its own count; by column."""
    found = {}
    for (first, *others), own in state.spectra.items():
        variable = encoder.variables[first]
        if not (others or variable.has_spots) and variable.part == LABEL and own.is_fringe().any():
            found[variable.column] = _fringe_variances(state.noise, own)
    return found


def _bounds(job: Job, scale: TargetScale) -> tuple[tuple[float, float], tuple[float, float]]:
    """Of predictions, and of observations."""
    seen = np.append(job.scan.y, job.scan.ranges[-1])
    tame = seen[(scale.low <= seen) & (seen <= scale.high)]
    ends, outwards = np.array([tame.min(), tame.max()]), np.array([-1, 1])
    is_limit = (job.scan.y == ends[:, None]).sum(axis=1) >= max(
        _LIMIT_ROWS, _LIMIT_SHARE * len(seen)
    )
    low, high = np.where(is_limit, ends, ends + outwards * _BOUND_SLACK * np.ptp(tame)).tolist()
    lowest, highest = np.where(is_limit, ends, outwards * np.inf).tolist()
    return (low, high), (lowest, highest)
