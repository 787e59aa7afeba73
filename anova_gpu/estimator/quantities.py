"""All that a model computes for some rows."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from anova_gpu.backends import Array, Backend, move
from anova_gpu.estimator.averaging import Averaging, Link
from anova_gpu.estimator.evaluation import Evaluator
from anova_gpu.estimator.rows import PredictorAtRows
from anova_gpu.features.columns import CATEGORY, ranges_of
from anova_gpu.features.offsets import exposure_factors
from anova_gpu.losses.families import log_chance_slopes, log_chances
from anova_gpu.series.bases import angle
from anova_gpu.transform.nodes import Nodes

if TYPE_CHECKING:
    from anova_gpu.estimator.model import Model

_MOST_LOG_SPREAD = 10.0  # a mean that is so unsure is unknown, and its square must stay finite


class Quantities:
    """A model at some rows. Arrays have the rows first, and any classes last."""

    def __init__(
        self, model: "Model", codes: list[Array], backend: Backend, offsets: np.ndarray | None
    ) -> None:
        self._model, self._codes, self._backend, self._xp = model, codes, backend, backend.xp
        self._offsets = None if offsets is None else backend.asarray(offsets)
        nodes = model.encoder.nodes(codes, backend, model.variables_in_use)
        self._have_gaps = ranges_of(codes).have_gaps
        unknown = model.encoder.unknown(codes, self._have_gaps)
        self._parts = [PredictorAtRows(own, codes, nodes, unknown) for own in model.predictors]
        self._averaging = None
        if unknown and model.stand_ins is not None:
            link = Link(bool(model.power), model.offset.typical if model.offset else 0.0)
            self._averaging = Averaging(
                model.predictors, link, model.stand_ins, codes, unknown, backend
            )
            for part, values in zip(self._parts, self._averaging.values(), strict=True):
                part.take_values(self._averaging.rows, values)

    def decisions(self) -> Array:
        values = self._stacked([part.values() for part in self._parts])
        return values if self._offsets is None else values + self._offsets

    def contributions(self) -> Array:
        return self._then_offsets(self._stacked([part.contributions() for part in self._parts]))

    def shap_values(self) -> Array:
        return self._then_offsets(self._stacked([part.shap_values() for part in self._parts]))

    def log_probabilities(self) -> Array:
        values = self.decisions()
        return log_chances(values[None] if values.ndim == 1 else values.T, self._xp).T

    def probabilities(self) -> Array:
        return self._xp.exp(self.log_probabilities())

    def class_numbers(self) -> Array:
        logs = self.decisions()
        return (logs > 0 if logs.ndim == 1 else logs.argmax(axis=1)).astype(float)

    def predictions(self) -> Array:
        return self._xp.exp(self.decisions()) if self._model.power else self.decisions()

    def gradients(self) -> Array:
        """Of the prediction; of classes, of the second one's probability, or of each one's."""
        model, xp = self._model, self._xp
        values = xp.stack([part.values() for part in self._parts])
        slopes = [part.slopes(own) for part, own in zip(self._parts, values, strict=True)]
        if self._averaging is not None:
            index = self._backend.asarray(self._averaging.rows)
            for own, averaged in zip(slopes, self._averaging.slopes(), strict=True):
                own[:, index] = averaged
        if self._offsets is not None:
            values = values + self._offsets
        if model.power:
            slopes[0] *= xp.exp(values)
        elif model.classes is not None:
            chances = xp.exp(log_chances(values, xp))
            of_logs = log_chance_slopes(chances, xp.stack(slopes), xp)
            slopes = list(chances[:, None] * of_logs)[-len(slopes) :]
        return self._stacked([self._without_undefined(own).T for own in slopes])

    def _without_undefined(self, slopes: Array) -> Array:
        """Labels and gaps have no slope."""
        for column, feature in enumerate(self._model.encoder.features):
            if feature.kind == CATEGORY:
                slopes[column] = np.nan
            elif self._have_gaps[column]:
                is_gap = self._xp.isnan(move(self._codes[column], self._backend))
                slopes[column] = self._xp.where(is_gap, np.nan, slopes[column])
        return slopes

    def predictions_and_spreads(self) -> Array:
        xp, offsets, power = self._xp, self._offsets, self._model.power
        _, means, noises, doubts = self._moments.T
        if offsets is not None and power:
            factors = xp.exp(offsets)
            means, noises, doubts = (
                means * factors,
                noises * factors ** (power / 2),
                doubts * factors,
            )
        elif offsets is not None:
            means = means + offsets
        return xp.stack([means, xp.hypot(noises, doubts)], axis=1)

    def intervals(self, level: float, exposure: Array | float = 1.0) -> Array:
        """They are found as the model was fitted: see `without_offsets`."""
        xp, offsets, power = self._xp, self._offsets, self._model.power
        ends = partial(self._model.noise_model.interval, self._moments, power, level)
        placed = exposure if np.isscalar(exposure) else move(exposure, self._backend)
        if offsets is None:
            return ends(placed)
        if not power:
            return ends(placed) + offsets[:, None]
        scales = xp.exp((power - 1) * offsets)  # exactly 1 for counts, which stay whole
        return ends(placed * exposure_factors(offsets, power, xp)) * scales[:, None]

    def predictions_spreads_and_intervals(self, level: float) -> Array:
        return self._xp.concatenate([self.predictions_and_spreads(), self.intervals(level)], axis=1)

    @cached_property
    def _moments(self) -> Array:
        """As `NoiseModel.interval` takes them, without the offsets."""
        model, xp, values = self._model, self._xp, self._parts[0].values()
        factors = self._noise_factors(values)
        if not model.power:
            spreads = self._parts[0].spreads(factors)
            return xp.stack([values, values, spreads, xp.zeros_like(values)], axis=1)
        means, doubts = xp.exp(values), xp.minimum(self._parts[0].spreads(), _MOST_LOG_SPREAD)
        noises = model.noise_model.noise(means, model.power) * factors
        return xp.stack([values, means, noises, means * doubts], axis=1)

    def _then_offsets(self, parts: Array) -> Array:
        if self._offsets is None:
            return parts
        return self._xp.concatenate([parts, self._offsets[:, None]], axis=1)

    def _noise_factors(self, values: Array) -> Array:
        if (curve := self._model.noise_model.curve) is None:
            return 1.0
        encoder, backend, xp = self._model.encoder, self._backend, self._xp
        used = [v for v in curve.terms.variables if v < len(encoder.variables)]
        nodes = encoder.nodes(self._codes, backend, used)
        if curve.variable:
            own = angle("cos", curve.variable.position(values, backend), xp)
            nodes = Nodes(backend, xp.concatenate([nodes.angles, own[None]]), (*nodes.bases, "cos"))
        logs = Evaluator(curve.terms, curve.coefficients[None], nodes.bases)(nodes)[0]
        return xp.exp(xp.clip(logs, *curve.bounds))

    def _stacked(self, by_predictor: list[Array]) -> Array:
        return by_predictor[0] if len(by_predictor) == 1 else self._xp.stack(by_predictor, axis=-1)
