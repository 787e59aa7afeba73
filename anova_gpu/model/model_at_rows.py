"""A model at some rows: its predictions, their parts and their slopes."""

from collections.abc import Sequence

import numpy as np

from anova_gpu.backends import (
    Array,
    Backend,
    move,
)
from anova_gpu.families.links import log_chances
from anova_gpu.features.columns import CATEGORY, Ranges
from anova_gpu.model.averaging import Averaging
from anova_gpu.model.fitted import Model
from anova_gpu.model.predictor import Predictor
from anova_gpu.model.predictor_at_rows import PredictorAtRows


class ModelAtRows:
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

    def _then_offsets(self, parts: Array) -> Array:
        if self._offsets is None:
            return parts
        return self._xp.concatenate([parts, self._offsets[:, None]], axis=1)

    def _stack(self, by_predictor: list[Array]) -> Array:
        return by_predictor[0] if len(by_predictor) == 1 else self._xp.stack(by_predictor, axis=-1)
