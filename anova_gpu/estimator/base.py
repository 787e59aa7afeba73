"""What the regressor and the classifier share: the fit, the way to its predictions, and saving."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, column_or_1d

from anova_gpu.backends import (
    CPU,
    Array,
    Backend,
    check_device,
    device_for,
    home_of,
    portable,
    with_fallback,
)
from anova_gpu.boundary.files import FilePath, check_destination
from anova_gpu.boundary.progress import progress_bar
from anova_gpu.boundary.user_types import ColumnKey, RowValues
from anova_gpu.families.target import Target
from anova_gpu.features.frames import as_rows
from anova_gpu.features.offsets import offset_for
from anova_gpu.fit.assembly import fit_model
from anova_gpu.fit.job import FitRequest
from anova_gpu.model.fitted import Exposure, Model
from anova_gpu.model.quantities import SMALL_TABLE, backend_for, evaluate
from anova_gpu.model.saving import storage
from anova_gpu.old_names import format_1_contents
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.sources import (
    Source,
    block_rows,
    is_out_of_core,
    map_blocks,
    open_rows,
)
from anova_gpu.transform.arrays import any_array

_DERIVED = ("feature_importances_", "feature_names_in_", "groups_", "history_", "term_importances_")


class ANOVAEstimator(BaseEstimator):
    checkpoint: FilePath | None
    device: str
    progress: bool | None

    def save(self, path: FilePath) -> None:
        """Write the model, atomically. `anova_gpu.load` opens it, with or without a GPU.

        Args:
            path: Of the one file; by custom it ends in ".anova".

        Examples:
            >>> model.save("friedman.anova")
        """
        check_is_fitted(self)
        parameters = self.get_params() | {"device": portable(self.device), "checkpoint": None}
        storage.write(path, self._model, parameters)

    def __getstate__(self) -> dict[str, Any]:
        """Give what the model file holds, so that a pickle names no private class."""
        state = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        if "_model" in state:
            state["_contents"] = storage.contents(state.pop("_model"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        contents = state.pop("_contents", None)
        if "_model" in state:
            contents = format_1_contents(state.pop("_model"))
        self.__dict__.update(vars(self._blank()) | state)  # later parameters take their defaults
        if contents:
            self._adopt(storage.rebuild(*contents))
            self.device = portable(self.device)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _fit(
        self,
        X: Any,
        y: Any,
        weights: RowValues | None,
        prepare: Callable[[Source], tuple[Source, Target]],
        procedure: Callable[[FitRequest], Model] = fit_model,
        *,
        exposure: RowValues | None = None,
        offset: RowValues | None = None,
    ) -> Self:
        if self.checkpoint is not None:
            check_destination(self.checkpoint)
        X, device = as_rows(X), check_device(self.device)
        rows = partial(open_rows, X, self._target(y), weights, exposure=exposure, offset=offset)
        source = rows()
        device = device_for(device, X, source.n_rows * source.n_columns < SMALL_TABLE)

        def fit_on(backend: Backend) -> Model:
            is_recut = backend is not CPU and _is_in_memory(X)
            blocks = rows(step=block_rows(source.n_columns, backend)) if is_recut else source
            chosen = device if blocks.chunks.is_remote else backend.name  # workers choose their own
            parameters = self.get_params() | {"device": chosen}
            with progress_bar(self.progress) as progress, backend.activate():
                return procedure(FitRequest(*prepare(blocks), parameters, backend, progress))

        model = with_fallback(device, source.solver_backend(device, X), fit_on)
        if exposure is not None:
            model.exposure = Exposure(exposure if isinstance(exposure, str) else None)
        if model.offset and isinstance(offset, str):
            model.offset = model.offset._replace(column=offset)
        return self._adopt(model)

    def _adopt(self, model: Model) -> Self:
        encoder = model.encoder
        self._model, self.n_features_in_ = model, len(encoder.features)
        if encoder.is_named:
            self.feature_names_in_ = np.array(encoder.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        intercepts = [predictor.intercept for predictor in model.predictors]
        self.intercept_ = np.array(intercepts) if self._class_axis else intercepts[0]
        self.n_coefficients_ = sum(
            1 + int(np.count_nonzero(predictor.function.coefficients[1:]))
            for predictor in model.predictors
        )
        names: Sequence[ColumnKey] = (
            encoder.names if encoder.is_named else range(self.n_features_in_)
        )
        self.term_importances_ = {
            tuple(names[c] for c in u): share for u, share in model.shares.items()
        }
        self.feature_importances_ = model.importances.copy()
        self.validation_score_ = np.nan if model.r_squared is None else model.r_squared
        self.history_ = [step._asdict() for step in model.history]
        self.groups_ = [tuple(names[column] for column in group) for group in model.groups]
        return self

    def _predict(
        self, quantity: str, X: Any, shape: tuple[int, ...], offset: RowValues | None
    ) -> Array:
        if not hasattr(self, "_model"):
            check_is_fitted(self)
        offset = offset_for(self._model.offset, X, offset)
        return self._map_blocks(self._evaluator(quantity), X, shape, offset=offset)

    def _evaluator(self, quantity: str, **given: Any) -> Callable[..., Array]:
        device = check_device(self.device)
        return partial(evaluate, self._model, quantity, device, warned=set(), **given)

    def _map_blocks(
        self, function: Callable[..., Array], X: Any, shape: tuple[int, ...], **others: Any
    ) -> Array:
        """Apply the function to each block. Of files, only the columns that it needs are read."""
        X, model, step = as_rows(X), self._model, None
        if _is_in_memory(X) and (backend := backend_for(self.device, X)) is not CPU:
            step = block_rows(max(X.shape[1], math.prod(shape), len(model.predictors)), backend)
        names = model.encoder.needed_names
        return map_blocks(X, function, shape, np.float64, names, step, **others)

    @property
    def _class_axis(self) -> tuple[int, ...]:
        return (count,) if (count := len(self._model.predictors)) > 1 else ()

    def _open(
        self, X: Any, y: Any = None, weights: RowValues | None = None, **others: Any
    ) -> Source:
        """Open rows for the fitted model, of which only its columns are read."""
        return open_rows(as_rows(X), y, weights, self._model.encoder.needed_names, **others)

    def _scored_rows(
        self,
        X: Any,
        y: Any,
        weights: RowValues | None,
        offset: RowValues | None,
        exposure: RowValues | None = None,
    ) -> Source:
        check_is_fitted(self)
        offset = offset_for(self._model.offset, X, offset)
        return self._open(
            X, self._target(y, warns=False), weights, exposure=exposure, offset=offset
        )

    def _target(self, y: Any, *, warns: bool = True) -> Any:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        if isinstance(y, str) or is_dask(y):
            return y
        y = any_array("y", y)
        if home_of(y) is CPU:
            return column_or_1d(y, warn=warns)
        return y[:, 0] if y.shape[1:] == (1,) else y

    @classmethod
    def _blank(cls) -> "ANOVAEstimator":
        """Make one of the public class, since a user's subclass may need arguments."""
        return next(base for base in cls.__mro__ if base.__module__ == "anova_gpu")()


def _is_in_memory(X: Any) -> bool:
    return not (is_out_of_core(X) or isinstance(X, Source))
