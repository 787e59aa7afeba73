"""What the regressor and the classifier share: the fit, the way to its predictions, and saving."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import estimator_html_repr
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
from anova_gpu.boundary.arguments import column_indices
from anova_gpu.boundary.credentials import without_credentials
from anova_gpu.boundary.files import check_destination
from anova_gpu.boundary.locations import FileOrPath, FilePath, is_url
from anova_gpu.boundary.progress import Listener, watching
from anova_gpu.boundary.user_types import ColumnKey, RowValues
from anova_gpu.families.target import Target
from anova_gpu.features.encoder import Encoder
from anova_gpu.features.exposure import Exposure
from anova_gpu.features.frames import as_rows, is_frame
from anova_gpu.features.ignoring import open_without
from anova_gpu.features.offsets import offset_for
from anova_gpu.fit.assembly import fit_model
from anova_gpu.fit.job import FitRequest
from anova_gpu.fit.update.older_files import require_updatable
from anova_gpu.fit.update.procedure import update_model
from anova_gpu.model.fitted import Model
from anova_gpu.model.quantities import SMALL_TABLE, backend_for, evaluate
from anova_gpu.model.saving import storage
from anova_gpu.old_names import format_1_contents
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.sources import (
    Source,
    block_rows,
    column_names,
    is_out_of_core,
    map_blocks,
    open_rows,
)
from anova_gpu.transform.arrays import any_array

_DERIVED = ("feature_importances_", "feature_names_in_", "groups_", "history_", "term_importances_")


class ANOVAEstimator(BaseEstimator):
    checkpoint: FilePath | None
    device: str
    group_on: ColumnKey | None
    ignore: Sequence[ColumnKey] | None
    max_seconds: float | None
    progress: bool | Listener | None

    def save(self, path: FileOrPath) -> None:
        """Write the model, atomically. `anova_gpu.load` opens it, with or without a GPU.

        Args:
            path: Of the one file; by custom it ends in ".anova". Or a URL, or an open file.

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
            if is_url(state.get("checkpoint")):
                state["checkpoint"] = without_credentials(state["checkpoint"])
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

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return BaseEstimator.__repr__(self._without_credentials(), N_CHAR_MAX)

    def _html_repr(self) -> str:
        return estimator_html_repr(self._without_credentials())

    def _without_credentials(self) -> Self:
        if not is_url(self.checkpoint):
            return self
        shown = object.__new__(type(self))
        shown.__dict__ = vars(self) | {"checkpoint": without_credentials(str(self.checkpoint))}
        return shown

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
        X = as_rows(X)
        y = self._target(y)
        rows = partial(open_without, self.ignore, X, y, weights, exposure=exposure, offset=offset)
        with watching(self.progress, self.max_seconds) as progress:
            model = self._run(
                X,
                rows,
                lambda blocks, parameters, backend: procedure(
                    FitRequest(*prepare(blocks), parameters, backend, progress)
                ),
            )
        model.group_column = _group_column(X, self.group_on, model.encoder)
        if exposure is not None:
            model.exposure = Exposure(exposure if isinstance(exposure, str) else None)
        if model.offset and isinstance(offset, str):
            model.offset = model.offset._replace(column=offset)
        return self._adopt(model)

    def _add_rows(
        self,
        X: Any,
        y: Any,
        weights: RowValues | None,
        exposure: RowValues | None,
        offset: RowValues | None,
    ) -> Self:
        model, X = self._model, as_rows(X)
        require_updatable(model, self.get_params())
        if offset is not None and model.offset is None:
            raise ValueError("the model was fitted without an offset; omit it, or call fit")
        names = model.encoder.needed_names
        if names and isinstance(self.group_on, str):
            names = [*names, self.group_on]
        others = {"exposure": exposure, "offset": offset_for(model.offset, X, offset)}
        return self._update(X, self._target(y), weights, names, **others)

    def _update(
        self, X: Any, y: Any = None, weights: Any = None, names: Any = None, **others: Any
    ) -> Self:
        rows = partial(open_rows, X, y, weights, names, **others, may_be_empty=True)
        with watching(self.progress, None) as progress:
            model = self._run(X, rows, partial(update_model, self._model, progress=progress))
        return self._adopt(model)

    def _run(
        self,
        X: Any,
        rows: Callable[..., Source],
        job: Callable[[Source, dict[str, Any], Backend], Model],
    ) -> Model:
        """Choose the device, cut the rows for it, and run the job with the parameters."""
        check_device(self.device)
        source = rows()
        device = device_for(self.device, X, source.n_rows * source.n_columns < SMALL_TABLE)

        def run_on(backend: Backend) -> Model:
            is_recut = backend is not CPU and _is_in_memory(X)
            blocks = rows(step=block_rows(source.n_columns, backend)) if is_recut else source
            chosen = device if blocks.chunks.is_remote else backend.name  # workers choose their own
            with backend.activate():
                return job(blocks, self.get_params() | {"device": chosen}, backend)

        return with_fallback(device, source.solver_backend(device, X), run_on)

    def _adopt(self, model: Model) -> Self:
        encoder = model.encoder
        if model.signs is None:  # from here on, `set_params` changes nothing of the model
            model.signs = _signs(self.get_params().get("monotone"), encoder.names)
        given, importances = encoder.names, model.importances.tolist()
        if model.group_column:  # it is no input, but scikit-learn's selectors count it
            place, name = model.group_column
            given.insert(place, name)
            importances.insert(place, 0.0)
        self._model, self.n_features_in_ = model, len(given)
        self.feature_importances_ = np.array(importances)
        if encoder.is_named:
            self.feature_names_in_ = np.array(given, object)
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
        return target_values(y, warns=warns)

    @classmethod
    def _blank(cls) -> "ANOVAEstimator":
        """Make one of the public class, since a user's subclass may need arguments."""
        return next(base for base in cls.__mro__ if base.__module__ == "anova_gpu")()


def target_values(y: Any, *, warns: bool) -> Any:
    """Give a vector, unless it is a column's name or a Dask collection."""
    if isinstance(y, str) or is_dask(y):
        return y
    y = any_array("y", y)
    if home_of(y) is CPU:
        return column_or_1d(y, warn=warns)
    return y[:, 0] if y.shape[1:] == (1,) else y


def _group_column(X: Any, group: ColumnKey | None, encoder: Encoder) -> tuple[int, str] | None:
    """Find it among the inputs of a table in memory, which is all that a selector can pass."""
    if group is None or not (encoder.is_named and is_frame(X)):
        return None
    names = list(map(str, column_names(X)))
    others = [name for name in names if name not in encoder.names]
    if len(others) > 1 and not isinstance(group, str):
        return None
    name = group if isinstance(group, str) else others[0]
    return sum(other in encoder.names for other in names[: names.index(name)]), name


def _signs(monotone: Any, names: list[str]) -> dict[int, int]:
    """An older file's parameters may have been set after its fit, and then need not suit it."""
    try:
        columns = column_indices("monotone", monotone or {}, names)
        signs = [int(sign) for sign in (monotone or {}).values()]
    except (AttributeError, TypeError, ValueError):
        return {}
    return {column: sign for column, sign in zip(columns, signs, strict=True) if abs(sign) == 1}


def _is_in_memory(X: Any) -> bool:
    return not (is_out_of_core(X) or isinstance(X, Source))
