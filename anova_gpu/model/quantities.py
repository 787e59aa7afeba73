"""All that a model computes for some rows."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from anova_gpu.backends import (
    CPU,
    Array,
    Backend,
    choose_backend,
    device_for,
    home_of,
    move,
    share_out,
    with_fallback,
)
from anova_gpu.families.family import Moments
from anova_gpu.families.links import log_chances
from anova_gpu.features.columns import CATEGORY, Ranges, ranges_of
from anova_gpu.features.exposure import checked_exposures
from anova_gpu.model.averaging import Averaging
from anova_gpu.model.fitted import Model
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.predictor_at_rows import PredictorAtRows
from anova_gpu.model.surprises import warn_of_negatives, warn_of_surprises
from anova_gpu.series.bases import angle
from anova_gpu.transform.nodes import Nodes
from anova_gpu.uncertainty.noise_model import Forecast

SMALL_TABLE = 500_000  # values; the host's own share of the work leaves a GPU nothing to gain
_PIECE_ROWS = 2**14  # that one of the host's threads takes from codes to results, within its cache
_MOST_LOG_SPREAD = 10.0  # a mean that is so unsure is unknown, and its square must stay finite


def evaluate(
    model: Model,
    quantity: str,
    device: str,
    X: Any,
    first_row: int = 0,
    warned: set[str] | None = None,
    **given: Any,
) -> Array:
    """Call a method of `Quantities` for a block of a table; the kind of array stays the same.

    An `offset` or `exposure` is as the user gave it for these rows. The blocks of a user's batch
    share the set `warned`, so that each surprise in it is told once.
    """
    if "exposure" in given:
        given["exposure"] = checked_exposures(given["exposure"], len(X), first_row)
    given["offset"] = model.offsets(given.get("offset"), len(X), first_row)

    def evaluate_on(backend: Backend) -> Array:
        codes = model.encoder.read(X, first_row, warns=True, backend=backend)
        values = evaluate_codes(model, quantity, backend, codes, warned=warned, **given)
        return move(values, home_of(X))

    return with_fallback(device, backend_for(device, X), evaluate_on)


def evaluate_codes(
    model: Model,
    quantity: str,
    backend: Backend,
    codes: list[Array],
    offset: np.ndarray | None = None,
    warned: set[str] | None = None,
    **given: Any,
) -> Array:
    """Call a method of `Quantities` for rows that the model's encoder has read."""
    with backend.activate():
        ranges = ranges_of(codes)
        if warned is not None:
            warn_of_surprises(model, codes, ranges, warned)

        def evaluate_rows(rows: slice) -> Array:
            offsets = None if offset is None else offset[rows]
            quantities = Quantities(model, [own[rows] for own in codes], backend, offsets, ranges)
            by_row = {name: own[rows] for name, own in given.items() if getattr(own, "ndim", 0)}
            return getattr(quantities, quantity)(**given | by_row)

        n_pieces = len(codes[0]) // _PIECE_ROWS if backend is CPU else 1
        if n_pieces > 1:
            edges = np.linspace(0, len(codes[0]), n_pieces + 1).astype(int).tolist()
            values = np.concatenate(share_out(evaluate_rows, list(map(slice, edges, edges[1:]))))
        else:
            values = evaluate_rows(slice(None))
        if warned is not None and quantity == "predictions":
            warn_of_negatives(model, values, warned)
        return values


def backend_for(device: str, X: Any) -> Backend:
    """Choose where a table in memory is evaluated."""
    return choose_backend(device_for(device, X, math.prod(X.shape) < SMALL_TABLE), X)


class Quantities:
    """A model at some rows. Arrays have the rows first, and any classes last."""

    def __init__(
        self,
        model: Model,
        codes: list[Array],
        backend: Backend,
        offsets: np.ndarray | None,
        ranges: Ranges,
    ) -> None:
        """The `ranges` hold the codes, and may be wider."""
        self._model, self._codes, self._backend, self._xp = model, codes, backend, backend.xp
        self._offsets = None if offsets is None else backend.asarray(offsets)
        nodes = model.encoder.nodes(codes, backend, model.variables_in_use)
        self.ranges = ranges
        unknown = model.encoder.unknown(codes, self.ranges.have_gaps)
        self._parts = [
            PredictorAtRows(predictor, codes, nodes, unknown, ranges)
            for predictor in model.predictors
        ]
        self._nodes, self._unknown, self._averaging = nodes, unknown, None
        if unknown and model.stand_ins is not None:
            typical = model.offset.typical if model.offset else 0.0
            self._averaging = Averaging(
                model.predictors,
                model.family.link,
                typical,
                model.stand_ins,
                codes,
                unknown,
                backend,
            )
            for part, values in zip(self._parts, self._averaging.values(), strict=True):
                part.take_values(self._averaging.rows, values)

    def decisions(self) -> Array:
        values = self._stack([part.values() for part in self._parts])
        return values if self._offsets is None else values + self._offsets

    def contributions(self) -> Array:
        return self._then_offsets(self._stack([part.contributions() for part in self._parts]))

    def shap_values(self) -> Array:
        return self._then_offsets(self._stack([part.shap_values() for part in self._parts]))

    def shap_values_against(self, centred: Sequence[Predictor]) -> Array:
        """Give the SHAP values of the same predictors, `centred` on other rows.

        An unknown value is still averaged over the training rows, as in the prediction.
        """
        parts = [
            PredictorAtRows(own, self._codes, self._nodes, self._unknown, self.ranges)
            for own in centred
        ]
        if self._unknown:
            rows = np.flatnonzero(np.any(list(self._unknown.values()), axis=0))
            for part, original in zip(parts, self._parts, strict=True):
                part.take_values(rows, original.bounded()[self._backend.asarray(rows)])
        return self._stack([part.shap_values() for part in parts])

    def log_probabilities(self) -> Array:
        values = self.decisions()
        return log_chances(values[None] if values.ndim == 1 else values.T, self._xp).T

    def probabilities(self) -> Array:
        return self._xp.exp(self.log_probabilities())

    def class_numbers(self) -> Array:
        logs = self.decisions()
        return (logs > 0 if logs.ndim == 1 else logs.argmax(axis=1)).astype(float)

    def predictions(self) -> Array:
        return self._model.family.link.mean(self.decisions(), self._xp)

    def gradients(self) -> Array:
        """Differentiate the prediction; for classes, the second one's chance, or each one's."""
        model, xp = self._model, self._xp
        values = xp.stack([part.values() for part in self._parts])
        slopes = [part.slopes() for part in self._parts]
        if self._averaging is not None:
            index = self._backend.asarray(self._averaging.rows)
            for part_slopes, averaged in zip(slopes, self._averaging.slopes(), strict=True):
                part_slopes[:, index] = averaged
        slopes = list(map(PredictorAtRows.add_tail_slopes, self._parts, slopes))
        if self._offsets is not None:
            values = values + self._offsets
        slopes = model.family.link.mean_slopes(values, slopes, xp)
        return self._stack([self._blank_undefined(part_slopes).T for part_slopes in slopes])

    def _blank_undefined(self, slopes: Array) -> Array:
        """Give NaN to labels and gaps, which have no slope."""
        for column, feature in enumerate(self._model.encoder.features):
            if feature.kind == CATEGORY:
                slopes[column] = np.nan
            elif self.ranges.have_gaps[column]:
                is_gap = self._xp.isnan(move(self._codes[column], self._backend))
                slopes[column] = self._xp.where(is_gap, np.nan, slopes[column])
        return slopes

    def predictions_and_spreads(self) -> Array:
        return self._means_and_spreads(self._forecast(level=0.0))

    def intervals(self, level: float, exposure: Any = 1.0) -> Array:
        placed: Any = exposure if np.isscalar(exposure) else move(exposure, self._backend)
        return self._intervals(self._forecast(level, placed), level, placed)

    def predictions_spreads_and_intervals(self, level: float) -> Array:
        forecast = self._forecast(level)
        parts = self._means_and_spreads(forecast), self._intervals(forecast, level, 1.0)
        return self._xp.concatenate(parts, axis=1)

    def _means_and_spreads(self, forecast: Forecast) -> Array:
        xp, moments = self._xp, forecast.moments()
        if self._offsets is not None:
            moments = self._model.family.offset_moments(moments, self._offsets, xp)
        return xp.stack([moments.means, xp.hypot(moments.noises, moments.doubts)], axis=1)

    def _intervals(self, forecast: Forecast, level: float, exposure: Any) -> Array:
        family = self._model.family
        ends = partial(self._model.noise_model.interval, forecast, family, level)
        if self._offsets is None:
            return ends(exposure)
        return family.offset_interval(ends, exposure, self._offsets, self._xp)

    def _forecast(self, level: float, exposure: Any = 1.0) -> Forecast:
        """Tell what is known of new observations, without the offsets."""
        model, xp, (part,) = self._model, self._xp, self._parts
        values = part.values()
        factors = self._noise_factors(values)
        if not model.family.noise_follows_mean:
            return Forecast(values, values, part.spreads() * factors, part.doubts())
        means = xp.exp(values)
        noises = model.noise_model.noise(means, model.family) * factors
        averaging = None if model.noise_model.lumps_doubts else self._averaging
        spreads = part.spreads(self._log_noises(means, noises) / xp.sqrt(xp.maximum(exposure, 1)))
        log_doubts = xp.hypot(spreads, part.doubts(with_unknown=averaging is None))
        log_doubts = xp.minimum(log_doubts, _MOST_LOG_SPREAD)
        if averaging is None:
            return Forecast(values, means, noises, xp.zeros_like(means), log_doubts)
        scatter = xp.full((3, len(means)), np.nan)
        scatter[0] = 0
        scatter[:, self._backend.asarray(averaging.rows)] = averaging.scatter(level)
        scatter *= means
        return Forecast(values, means, noises, scatter[0], log_doubts, scatter[1:])

    def _log_noises(self, means: Array, noises: Array) -> Array:
        """Give the noises over their means, with any offsets."""
        if self._offsets is not None:
            moments = Moments(means, noises, means)
            means, noises, _ = self._model.family.offset_moments(moments, self._offsets, self._xp)
        return noises / self._xp.maximum(means, np.finfo(float).tiny)

    def _then_offsets(self, parts: Array) -> Array:
        if self._offsets is None:
            return parts
        return self._xp.concatenate([parts, self._offsets[:, None]], axis=1)

    def _noise_factors(self, values: Array) -> Array | float:
        if (curve := self._model.noise_model.curve) is None:
            return 1.0
        encoder, backend, xp = self._model.encoder, self._backend, self._xp
        used, nodes = [v for v in curve.terms.variables if v < len(encoder.variables)], self._nodes
        if not set(used) <= set(self._model.variables_in_use):
            nodes = encoder.nodes(self._codes, backend, used)
        if curve.variable:
            of_predictor = angle("cos", curve.variable.position(values, backend), xp)
            nodes = Nodes(
                backend, xp.concatenate([nodes.angles, of_predictor[None]]), (*nodes.bases, "cos")
            )
        return xp.exp(xp.clip(self._model.log_noise_factors(nodes), *curve.bounds))

    def _stack(self, by_predictor: list[Array]) -> Array:
        return by_predictor[0] if len(by_predictor) == 1 else self._xp.stack(by_predictor, axis=-1)
