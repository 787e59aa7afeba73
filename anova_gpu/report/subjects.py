"""A model or a scorecard, as whoever reviews or watches it sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from anova_gpu.backends import check_device, choose_backend, device_for
from anova_gpu.estimator.base import ANOVAEstimator, target_values
from anova_gpu.families.family import Family
from anova_gpu.families.links import log_chances
from anova_gpu.families.names import saved_family
from anova_gpu.families.target import require_totals
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.exposure import Exposure, exposure_column
from anova_gpu.features.frames import as_rows
from anova_gpu.features.offsets import (
    Offset,
    offset_for,
    offsets_of_rows,
)
from anova_gpu.features.origin import Origin
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import SMALL_TABLE, evaluate_codes
from anova_gpu.model.sampling import SampledRows
from anova_gpu.partitions.sources import Source, open_rows
from anova_gpu.report.metrics import Scored
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.scorecard.card_tables import LOG
from anova_gpu.scorecard.contents import Contents


@dataclass(frozen=True)
class Subject:
    encoder: Encoder  # a scorecard's reads only the columns in use
    names: list[str]  # of all columns
    used: frozenset[int]  # of the encoder's columns
    family: Family
    classes: np.ndarray | None
    offset: Offset | None
    exposure: Exposure | None
    origin: Origin | None

    def scores(self, rows: SampledRows) -> np.ndarray:
        """Sum the terms and any offset, as (rows, predictors)."""
        raise NotImplementedError

    def shap_values(self, rows: SampledRows) -> np.ndarray:
        """Give (rows, the encoder's columns, predictors)."""
        raise NotImplementedError

    def scored(self, rows: SampledRows) -> Scored:
        y = rows.y if self.classes is None else rows.y.astype(int)
        predicted = self.responses(self.scores(rows))
        return Scored(y, rows.weights, rows.exposure, predicted, np.zeros(0, bool))

    def responses(self, scores: np.ndarray) -> np.ndarray:
        """Give the means; or each class's probability."""
        if self.classes is None:
            return self.family.link.mean(scores[:, 0], np)
        return np.exp(log_chances(scores.T, np)).T

    def open(self, X: Any, y: Any, weights: Any, exposure: Any, offset: Any) -> Source:
        """Open rows as `score` does, but `y` may be None."""
        X = as_rows(X)
        if exposure is not None:
            require_totals(self.family)
        elif self.exposure and y is not None:
            exposure = exposure_column(X, self.exposure.column)
        y = None if y is None else target_values(y, warns=False)
        others = {"exposure": exposure, "offset": offset_for(self.offset, X, offset)}
        return open_rows(X, y, weights, self.encoder.needed_names, **others)

    def with_checked_offsets(self, rows: SampledRows) -> SampledRows:
        count, is_logarithm = self.family.n_predictors, not self.family.link.adds_up
        offsets = offsets_of_rows(rows.offsets, len(rows.y), 0, count, is_logarithm=is_logarithm)
        return rows._replace(offsets=offsets)


@dataclass(frozen=True)
class ModelSubject(Subject):
    model: Model
    device: str

    @classmethod
    def of(cls, model: Model, device: str = "cpu") -> "ModelSubject":
        return cls(
            model.encoder,
            model.encoder.names,
            frozenset(model.columns_in_use),
            model.family,
            model.classes,
            model.offset,
            model.exposure,
            model.origin,
            model,
            device,
        )

    def scores(self, rows: SampledRows) -> np.ndarray:
        return self._evaluate("decisions", rows.codes, rows.offsets).reshape(len(rows.y), -1)

    def shap_values(self, rows: SampledRows) -> np.ndarray:
        values = self._evaluate("shap_values", rows.codes, None)
        return values.reshape(len(rows.y), len(rows.codes), -1)

    def scored(self, rows: SampledRows) -> Scored:
        return Scored.of(self.model, rows)

    def _evaluate(self, quantity: str, codes: list[np.ndarray], offsets: Any) -> np.ndarray:
        is_small = len(codes) * len(codes[0]) < SMALL_TABLE
        backend = choose_backend(device_for(self.device, None, is_small))
        return backend.to_host(evaluate_codes(self.model, quantity, backend, codes, offsets))


@dataclass(frozen=True)
class CardSubject(Subject):
    contents: Contents

    @classmethod
    def of(cls, contents: Contents) -> "CardSubject":
        header, encoder = contents.header, contents.encoder
        power = (header.power or 1.0) if header.link.name == LOG else 0.0
        return cls(
            encoder,
            list(header.columns),
            frozenset(contents.columns_in_use),
            saved_family(None, power, header.classes),
            header.classes,
            header.offset,
            Exposure(header.exposure_column) if header.has_exposure else None,
            header.origin,
            contents,
        )

    def scores(self, rows: SampledRows) -> np.ndarray:
        sums = self.contents.sums(self.contents.cells(rows.codes), len(rows.y))
        return sums if rows.offsets is None else sums + rows.offsets[:, None]

    def shap_values(self, rows: SampledRows) -> np.ndarray:
        # A table that was typed into a workbook may have no weights.
        weights = [table.weights + (not table.weights.any()) for table in self.contents.tables]
        return self.contents.shap_values(weights, self.contents.cells(rows.codes), len(rows.y))


def subject_of(model: Any) -> ModelSubject | CardSubject:
    if isinstance(model, Scorecard):
        return CardSubject.of(model._contents())
    if not isinstance(model, ANOVAEstimator):
        raise TypeError(
            "model must be a fitted ANOVARegressor or ANOVAClassifier, or a Scorecard; got "
            f"{type(model).__name__}"
        )
    check_is_fitted(model)
    return ModelSubject.of(model._model, check_device(model.device))
