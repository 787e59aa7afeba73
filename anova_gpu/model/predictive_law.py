"""The law of new observations at some rows: spreads, quantiles and joint draws."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from anova_gpu.backends import (
    CPU,
    Array,
    move,
)
from anova_gpu.families.family import Moments
from anova_gpu.families.links import log_chances
from anova_gpu.model.model_at_rows import ModelAtRows
from anova_gpu.model.posterior_draws import posterior_changes
from anova_gpu.partitions.digest import row_hashes
from anova_gpu.series.bases import angle
from anova_gpu.transform.nodes import Nodes
from anova_gpu.uncertainty.noise_model import Forecast

_MOST_LOG_SPREAD = 10.0  # a mean that is so unsure is unknown, and its square must stay finite
_MILD_VARIANCE = 1.0  # on a link's scale; up to it, a series of the second order holds


class PredictiveLaw(ModelAtRows):
    def predictions_and_spreads(self) -> Array:
        return self._means_and_spreads(self._forecast(()))

    def intervals(self, level: float, exposure: Any = 1.0) -> Array:
        return self.quantiles(_end_scores(level), exposure)

    def quantiles(self, scores: Sequence[float], exposure: Any = 1.0) -> Array:
        """Give a column for each of these normal scores, in any order."""
        rising, places = np.unique(scores, return_inverse=True)
        scores, placed = rising.tolist(), self._place(exposure)
        values = self._quantiles(self._forecast(scores, placed), scores, placed)
        is_in_order = np.array_equal(places, np.arange(len(places)))
        return values if is_in_order else values[:, self._backend.asarray(places)]

    def predictions_spreads_and_intervals(self, level: float) -> Array:
        forecast = self._forecast(scores := _end_scores(level))
        parts = self._means_and_spreads(forecast), self._quantiles(forecast, scores, 1.0)
        return self._xp.concatenate(parts, axis=1)

    def draws(
        self, count: int, seed: int, numbers: np.ndarray, *, with_noise: bool, exposure: Any = 1.0
    ) -> Array:
        """Draw (rows, count) means or observations; see `posterior_draws`.

        The rows' `numbers` and their values seed the noise, so that no two blocks share theirs.
        """
        values, xp = self._drawn_values(count, seed), self._xp
        digest = row_hashes([move(codes, CPU) for codes in self._codes]).sum() if with_noise else 0
        rng = np.random.default_rng([seed, int(numbers[0]), int(digest)])
        if self._model.classes is not None:
            chances = xp.exp(log_chances(values + self._offset_column, xp))
            if with_noise:
                below = chances.cumsum(axis=0)[:-1] < self._backend.asarray(
                    rng.random(values.shape[1:])
                )
                chances = below.sum(axis=0) == xp.arange(len(chances))[:, None, None]
            return chances[1] if len(chances) == 2 else chances.transpose(1, 2, 0)
        means = self._model.family.link.mean(values[0], xp)
        normals = rng.standard_normal(means.shape) if with_noise else None
        return self._with_offsets(partial(self._totals, means, normals), self._place(exposure))

    def _drawn_values(self, count: int, seed: int) -> Array:
        """Draw (predictors, rows, count), without the offsets."""
        model, backend, xp = self._model, self._backend, self._xp
        # Each class's spreads were found with the others held, but they share their mean.
        overlap = math.sqrt(1 - 1 / len(self._parts)) or 1.0
        drawn, bends = [], self._bends()
        for number, (predictor, part) in enumerate(zip(model.predictors, self._parts, strict=True)):
            changes = overlap * posterior_changes(predictor, self._nodes, count, [seed, number]).T
            for cause, doubts in part.shared_doubts():
                normals = np.random.default_rng([seed, number, 1, cause]).standard_normal(count)
                changes += doubts[:, None] * backend.asarray(normals)
            if bends is not None:  # the draws must keep the prediction as their mean
                spreads = xp.hypot(
                    overlap * part.spreads(), part.add_label_doubts(part.shared_doubt())
                )
                shifts = bends[number] * xp.minimum(spreads**2, _MILD_VARIANCE) / 2
                changes = changes.clip(-_MOST_LOG_SPREAD, _MOST_LOG_SPREAD) - shifts[:, None]
            drawn.append(part.values()[:, None] + changes)
        return xp.stack(drawn)

    def _bends(self) -> Array | None:
        """Give each response's second derivative over its first, unless the link is straight."""
        if self._model.classes is not None:
            return 1 - 2 * self.probabilities().T[-len(self._parts) :]
        return None if self._model.adds_up else self._xp.ones((1, len(self._nodes)))

    def _totals(self, means: Array, normals: np.ndarray | None, exposure: Any) -> Array:
        """Turn drawn rates into totals over the exposure; with `normals`, into observations."""
        model, xp, (part,) = self._model, self._xp, self._parts
        exposure = exposure if np.isscalar(exposure) else exposure[:, None]
        if normals is None:
            return means * exposure
        values, uncertainty = part.values(), model.predictors[0].uncertainty
        factors = (xp.zeros(len(values)) + self._noise_factors(values))[:, None]
        doubts = part.add_own_doubts(xp.zeros(len(values)))[:, None]
        if not model.family.noise_follows_mean:
            shaped = model.noise_model.shape_noise(normals, self._backend.to_host(values))
            spreads = xp.hypot(uncertainty.noise * uncertainty.caution * factors, doubts)
            return means + spreads * self._backend.asarray(shaped)
        noises = model.noise_model.noise(means, model.family) * factors * exposure**0.5
        totals, law = means * exposure, model.family.law(is_whole=model.noise_model.is_whole)
        spreads = xp.hypot(noises, totals * xp.minimum(doubts, _MOST_LOG_SPREAD))
        found = law.quantiles(
            self._backend.asarray(normals.ravel()), totals.ravel(), spreads.ravel()
        )
        return found.reshape(means.shape)

    @property
    def _offset_column(self) -> Array | float:
        return 0.0 if self._offsets is None else self._offsets[:, None]

    def _place(self, exposure: Any) -> Any:
        return exposure if np.isscalar(exposure) else move(exposure, self._backend)

    def _means_and_spreads(self, forecast: Forecast) -> Array:
        xp, moments = self._xp, forecast.moments()
        if self._offsets is not None:
            moments = self._model.family.offset_moments(moments, self._offsets, xp)
        return xp.stack([moments.means, xp.hypot(moments.noises, moments.doubts)], axis=1)

    def _quantiles(self, forecast: Forecast, scores: Sequence[float], exposure: Any) -> Array:
        model = self._model
        quantiles = partial(model.noise_model.quantiles, forecast, model.family, scores)
        return self._with_offsets(quantiles, exposure)

    def _with_offsets(self, totals: Callable[[Any], Array], exposure: Any) -> Array:
        if self._offsets is None:
            return totals(exposure)
        return self._model.family.offset_totals(totals, exposure, self._offsets, self._xp)

    def _forecast(self, scores: Sequence[float], exposure: Any = 1.0) -> Forecast:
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
        scatter = xp.full((1 + len(scores), len(means)), np.nan)
        scatter[0] = 0
        scatter[:, self._backend.asarray(averaging.rows)] = averaging.scatter(scores)
        scatter *= means
        return Forecast(values, means, noises, scatter[0], log_doubts, scatter[1:])

    def _log_noises(self, means: Array, noises: Array) -> Array:
        """Give the noises over their means, with any offsets."""
        if self._offsets is not None:
            moments = Moments(means, noises, means)
            means, noises, _ = self._model.family.offset_moments(moments, self._offsets, self._xp)
        return noises / self._xp.maximum(means, np.finfo(float).tiny)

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


def _end_scores(level: float) -> list[float]:
    reach = float(-special.ndtri((1 - level) / 2))
    return [-reach, reach]
