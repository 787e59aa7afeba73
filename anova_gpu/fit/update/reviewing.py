"""Brings a model's importances, bounds, noise and stated quality up to date."""

import math
from dataclasses import replace

import numpy as np

from anova_gpu.boundary.warning import warn
from anova_gpu.features.scan import Scan
from anova_gpu.fit.update.new_rows import Score
from anova_gpu.model.centring import Series
from anova_gpu.model.fitted import Model, Size
from anova_gpu.model.importances import basis_means, term_variances
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.time_parts import TimeParts
from anova_gpu.model.training import Training
from anova_gpu.transform.nodes import Nodes
from anova_gpu.validation.history import Step

_PRIOR_ROWS = 10  # a term's old size counts as so many new rows, in the ratio by which it changes
_CLEAR_RISE, _LEAST_RISE = 3, 0.2  # of the loss: in standard errors, and as a share
_MOST_GROWTH = 3  # so many times the searched rows would carry clearly more terms


def remeasure(
    old: Model, predictors: tuple[Predictor, ...], nodes: Nodes, weights: np.ndarray, share: float
) -> Model:
    """Centre and measure the terms over all rows, of which the new ones have this share.

    The old rows are gone. A term's size there is taken to change as it does on the new rows.
    """
    first, backend = predictors[0], nodes.backend
    terms, variables = first.function.terms, first.encoder.variables
    shares = backend.asarray(weights / weights.sum())
    here = basis_means(terms, variables, nodes, shares).coefficients
    means = replace(first.means, coefficients=(1 - share) * first.means.coefficients + share * here)
    batch = np.array([own.function.coefficients for own in (*old.predictors, *predictors)]).T
    unit = np.abs(batch[1:]).max(initial=0) or 1.0
    series = Series(terms, np.concatenate([0 * batch[:1], batch[1:] / unit]))
    squares, counted = term_variances(
        series, means, variables, nodes, shares, old.groups, about_zero=True
    )
    doubt = _PRIOR_ROWS * float(np.sum(weights**2) / weights.sum() ** 2)

    def pooled(spread: float, before: float, after: float, *, is_main: bool) -> float:
        variance = (spread / unit) ** 2
        variance *= (after + doubt * variance + 1e-300) / (before + doubt * variance + 1e-300)
        # Only a main effect is sure to have the mean 0, so that its square is its variance.
        return float(unit * math.sqrt(variance + is_main * share * (after - variance)))

    count = len(predictors)
    strengths = {
        u: pooled(own, counted[u][:count].sum(), counted[u][count:].sum(), is_main=len(u) == 1)
        for u, own in old.strengths.items()
    }
    strengths = dict(sorted(strengths.items(), key=lambda item: -item[1]))
    measured = []
    for k, predictor in enumerate(predictors):
        spreads = {
            u: pooled(predictor.spreads[u], *squares[u][k::count], is_main=len(u) == 1)
            for u in strengths
        }
        measured.append(replace(predictor, means=means, spreads=spreads))
    return replace(old, predictors=tuple(measured), strengths=strengths)


def pool_occupancy(
    model: Model, codes: list[np.ndarray], weights: np.ndarray, share: float
) -> Model:
    """Count the new rows too, which have this share of all."""
    if model.occupancy is None:
        return model
    parts = TimeParts(model.encoder)
    pooled = model.occupancy.with_rows(parts.encoder, parts.codes(codes), weights, share)
    return replace(model, occupancy=pooled)


def widen_ranges(model: Model, training: Training, scan: Scan, fitted: np.ndarray) -> Model:
    """Let the bounds hold the new rows too. A limit that a new target has passed was none."""
    family, scale, first = training.family, training.scale, model.predictors[0]
    if family.has_classes:
        return model
    outwards = np.array([-1, 1])

    def outermost(*ranges: object) -> np.ndarray:
        return outwards * np.max(outwards * np.array(ranges), axis=0)

    seen, observed = scan.ranges[-1].clip(scale.low, scale.high), model.noise_model.limits
    passed = np.where(outwards * seen > outwards * observed, outwards * np.inf, observed)
    bounds = outermost(first.bounds, family.link_bounds(scan, scale, fitted))
    limits = passed if model.adds_up else family.link_limits(scan, scale, tuple(bounds))
    limits = outermost(first.limits, limits)
    first = replace(first, bounds=_pair(bounds.clip(*limits)), limits=_pair(limits))
    noise_model = replace(model.noise_model, limits=_pair(passed))
    return replace(model, predictors=(first,), noise_model=noise_model)


def _pair(ends: np.ndarray) -> tuple[float, float]:
    return float(ends[0]), float(ends[1])


def with_score(model: Model, training: Training, score: Score, n_rows: int) -> Model:
    """Pool the loss on the new rows, from before they were learned, with the stated one."""
    assert model.size is not None and model.r_squared is not None
    size, stated = model.size, (1 - model.r_squared) * training.plain_loss
    total = size.n_effective + score.weight
    plain = (size.n_effective * training.plain_loss + score.plain_loss) / total
    loss = (size.n_effective * stated + score.loss) / total
    widening = math.sqrt(loss / stated) if stated > 0 else 1.0
    _warn_if_search_is_due(score, stated, training.n_searched, size.n_rows, n_rows)

    def widen(predictor: Predictor) -> Predictor:
        uncertainty = replace(predictor.uncertainty, noise=predictor.uncertainty.noise * widening)
        return replace(predictor, uncertainty=uncertainty)

    n_coefficients = sum(np.count_nonzero(own.function.coefficients) for own in model.predictors)
    step = Step(
        f"{n_rows:,} more rows",
        n_terms=len(model.predictors[0].function.terms),
        n_coefficients=int(n_coefficients),
        gain=None,
        held_out_loss=score.loss / score.plain_loss if score.plain_loss else None,
    )
    return replace(
        model,
        predictors=tuple(map(widen, model.predictors)),
        noise_model=replace(model.noise_model, variation=model.noise_model.variation * widening),
        r_squared=1 - loss / plain if plain else model.r_squared,
        link_error=model.link_error and model.link_error * widening,
        size=Size(size.n_rows + n_rows, total, size.weight_type),
        history=(*model.history, step),
        training=replace(training, plain_loss=plain),
    )


def _warn_if_search_is_due(
    score: Score, stated: float, n_searched: int, n_old: int, n_new: int
) -> None:
    expected, cure = stated * score.weight, "a fresh search is due, so call fit with all rows"
    rise = score.loss - expected
    # The standard error is that of losses of the expected size, with the new ones' scatter.
    error = math.sqrt(score.loss_variance) * expected / (score.loss + 1e-300)
    if rise > _LEAST_RISE * expected + _CLEAR_RISE * error and expected > 0:
        times = score.loss / expected
        warn(f"the model's loss on the new rows is {times:.2g} times the stated one; {cure}")
    elif n_old + n_new >= _MOST_GROWTH * n_searched:
        warn(f"the terms were chosen on {n_searched:,} of now {n_old + n_new:,} rows; {cure}")
