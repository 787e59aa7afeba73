"""Learns the noise model from the errors that a fit makes on rows left out.

The errors' size is a positive target like any other, so the same search fits it, with the gamma
loss and the prediction as one more column. The shape comes from the quantiles of the scaled
errors, in bands of the prediction.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from anova_gpu.bayes.core import columns_in, enclosing_terms
from anova_gpu.boundary.progress import Progress
from anova_gpu.families.tweedie import Tweedie
from anova_gpu.features.sample import Sample
from anova_gpu.search.constraints import Constraints
from anova_gpu.search.core_model import CoreModel, constant_model
from anova_gpu.search.moves import Regression
from anova_gpu.search.odds import LEAST_GAIN
from anova_gpu.uncertainty.noise_model import SCORES, NoiseCurve, NoiseModel
from anova_gpu.weighting.distinct import are_whole

_CURVE_BUDGET = 120
_LEAST_SIZE = 0.01  # of the mean size; where errors vanish, the logarithm must not
_WILD_SIZE = 5  # times the usual error; a larger one counts as no more
_BAND_ROWS, _MOST_BANDS = 300, 16
# The normal law counts as so many rows beside all of them, and all as so many beside a band's.
_NORMAL_ROWS, _POOLED_ROWS = 100, 40
_TAIL_ROWS = 3  # a quantile needs so many rows beyond it


class LeftOut(NamedTuple):
    """The sample's rows as left out, in the target's units. With an exposure, they are rates."""

    sample: Sample  # its weights say how far each row's error counts
    y: np.ndarray
    fitted: np.ndarray  # the predictor, on the scale of the link
    means: np.ndarray  # as predicted without the row
    noise_shares: np.ndarray  # of the errors' standard deviations
    is_plain: np.ndarray  # no other allowance covers the row

    @property
    def is_usable(self) -> np.ndarray:
        """Whether each row's error counts. Of dependent rows, only the held-out ones do."""
        return (
            self.is_plain
            if self.sample.groups is None
            else self.is_plain & (self.sample.groups >= 0)
        )


def learn_noise_model(
    model: CoreModel,
    rows: LeftOut,
    *,
    curve_rows: tuple[int, int],
    noise: float,
    limits: tuple[float, float],
    progress: Progress,
) -> NoiseModel:
    """Learn the size and the shape of the errors.

    `noise` is the typical one, unless that follows the mean. A curve for the size needs the first
    of `curve_rows`, and takes at most the second.
    """
    family = model.family
    sample, errors = rows.sample, rows.y - rows.means
    noise_model, usual = NoiseModel(limits=limits), np.full(len(errors), noise)
    if family.noise_follows_mean:
        totals = rows.y * sample.exposures
        is_whole = are_whole(totals) and bool(totals.max() > 0.5)
        typical = float(np.average(rows.means, weights=sample.weights))
        noise_model = NoiseModel(1.0, typical, is_whole)
        usual = noise_model.noise(rows.means, family) / np.sqrt(sample.exposures)
    if not (usual.all() and errors[rows.is_plain].any()):
        return replace(noise_model, variation=0.0)
    if family.noise_follows_mean:
        noise_model = replace(
            noise_model, variation=_variation(errors * rows.noise_shares, usual, sample)
        )
        usual = usual * noise_model.variation
    scaled = errors * rows.noise_shares / usual
    # Sizes resist outliers better than squares, but they follow the noise only if its shape stays.
    exponent = 2 if family.noise_follows_mean else 1
    fit_curve = partial(_fit_curve, curve_rows, model, rows, np.abs(scaled), exponent)
    curve, factors = progress.within(1.0, fit_curve) or (None, np.ones(len(scaled)))
    usual = usual * factors
    moments = (
        rates * sample.exposures for rates in (rows.y, rows.means, usual / rows.noise_shares)
    )
    law = family.law(is_whole=noise_model.is_whole)
    scores = law.scores(*moments, np.random.default_rng(0))  # type: ignore[call-arg]
    usable, n_independent = rows.is_usable, np.inf
    if sample.groups is not None:
        n_independent = len(np.unique(sample.groups[usable]))
    weights = (sample.weights / sample.exposures)[usable]
    bands, calibration = _calibrate(scores[usable], rows.fitted[usable], weights, n_independent)
    return replace(noise_model, curve=curve, bands=bands, calibration=calibration)


def _variation(noises: np.ndarray, usual: np.ndarray, sample: Sample) -> float:
    """Estimate the noises' size over the usual one. Rows that expect next to nothing say little."""
    variances = (usual * sample.exposures / usual.max()) ** 2
    says = sample.weights / sample.exposures * variances / (variances + variances.mean())
    return math.sqrt(np.average((noises / usual) ** 2, weights=says))


def _fit_curve(
    curve_rows: tuple[int, int], model: CoreModel, rows: LeftOut, sizes: np.ndarray, exponent: int
) -> tuple[NoiseCurve | None, np.ndarray]:
    """Fit the errors' sizes, and give the curve with its factors at the sample's rows."""
    whole, (least_rows, most_rows) = model.survey.sample, curve_rows
    weights = rows.sample.weights
    chosen, flat = np.flatnonzero(rows.is_usable)[:most_rows], np.ones(len(sizes))
    if min(len(chosen), whole.weights[chosen].sum()) < least_rows or not sizes[chosen].any():
        return None, flat
    targets = sizes**exponent / np.average(sizes[chosen] ** exponent, weights=whole.weights[chosen])
    survey = model.survey.with_column(rows.fitted)
    targets = np.maximum(targets, _LEAST_SIZE**exponent)
    sample = replace(survey.sample, y=targets, groups=rows.sample.groups)
    context = model.context._replace(constraints=Constraints(max_order=2))
    curve = constant_model(context, survey, model.style, sample.take(chosen), Tweedie(2))
    for order in (1, 2):
        grown = curve.each(
            partial(Regression.grow, budget=_CURVE_BUDGET, order=order, least_promise=LEAST_GAIN)
        )
        if grown.log_posterior > curve.log_posterior:
            curve = grown.settle()
    (search,) = curve.each(lambda regression: regression.prune(LEAST_GAIN)).find_mode().regressions
    if not search.fit.priors:
        return None, flat
    encoder, indices = curve.design.encoder, search.fit.core.indices
    nodes = encoder.nodes(encoder.codes(sample.table), curve.backend)
    logs = curve.backend.to_host(search.values_at(nodes)) / exponent
    squares, weights = (sizes / np.exp(logs)) ** 2, weights * rows.is_plain
    squares = np.minimum(squares, _WILD_SIZE**2 * np.average(squares, weights=weights))
    shift = -math.log(np.average(squares, weights=weights)) / 2
    terms = enclosing_terms(indices)
    coefficients = np.zeros(terms.size)
    coefficients[columns_in(terms, indices)] = search.fit.coefficients / exponent
    coefficients[0] -= shift
    added = encoder.variables[len(model.design.encoder.variables) :]
    bounds = float(logs.min() - shift), float(logs.max() - shift)
    return NoiseCurve(terms, coefficients, added[0] if added else None, bounds), np.exp(
        logs - shift
    )


def _calibrate(
    scores: np.ndarray, fitted: np.ndarray, weights: np.ndarray, n_independent: float
) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the scores' quantiles in bands of the prediction. Equal predictions share a band."""
    pooled = _quantiles(scores, weights, SCORES, _NORMAL_ROWS, n_independent)
    n_bands = int(np.clip(min(len(scores), n_independent) // _BAND_ROWS, 1, _MOST_BANDS))
    edges = np.unique(np.quantile(fitted, np.arange(1, n_bands) / n_bands, method="lower"))
    numbers = np.searchsorted(edges, fitted)
    bands = [numbers == number for number in np.unique(numbers)]
    middles = np.array([np.median(fitted[band]) for band in bands])
    if len(bands) == 1:
        return middles, pooled[None]
    return middles, np.array(
        [_quantiles(scores[b], weights[b], pooled, _POOLED_ROWS) for b in bands]
    )


def _quantiles(
    scores: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray,
    prior_rows: float,
    most_rows: float = np.inf,
) -> np.ndarray:
    """Estimate the quantiles at `SCORES`.

    Beyond the rows' reach they rise as the prior's do, or faster if they are wider.
    """
    order, n_rows = np.argsort(scores), min(weights.sum() ** 2 / np.sum(weights**2), most_rows)
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    chances = (shares * n_rows + 0.5) / (n_rows + 1)  # that a new row lies below each
    reach = max(-special.ndtri(min(_TAIL_ROWS / (n_rows + 1), 0.5)), 0)
    inside = SCORES.clip(-reach, reach)
    observed = np.interp(special.ndtr(inside), chances, scores[order])
    expected = np.interp(inside, SCORES, prior)
    middle, expected_middle = observed[len(observed) // 2], expected[len(observed) // 2]
    widths = np.abs(observed - middle) / np.maximum(np.abs(expected - expected_middle), 0.1)
    observed += (prior - expected) * np.maximum(widths, 1)
    return np.maximum.accumulate((n_rows * observed + prior_rows * prior) / (n_rows + prior_rows))
