"""What the regressor and the classifier share: the fit, the explanations, and saving."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import narwhals.stable.v2 as nw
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
from anova_gpu.boundary.arguments import chance, column_indices, listed, whole_number
from anova_gpu.boundary.files import FilePath, check_destination
from anova_gpu.boundary.progress import progress_bar
from anova_gpu.boundary.text import printable, ranked_table
from anova_gpu.estimator import storage
from anova_gpu.estimator.assembly import fitted_model
from anova_gpu.estimator.few_terms import few_terms_verdict
from anova_gpu.estimator.model import SMALL_TABLE, Exposure, Model, backend_for
from anova_gpu.estimator.reasons import reasons_of
from anova_gpu.estimator.tabulating import tabulated
from anova_gpu.features.exposure import require_total_family
from anova_gpu.features.frames import as_rows, is_frame
from anova_gpu.features.offsets import offset_for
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
from anova_gpu.scorecard.card import Scorecard
from anova_gpu.scorecard.options import checked_options, checked_points
from anova_gpu.scorecard.reasons import Reasons, ReasonsOf, reasons_of_all
from anova_gpu.sensitivity.inputs import checked_inputs, checked_laws
from anova_gpu.sensitivity.result import Indices
from anova_gpu.series.shares import total_indices
from anova_gpu.series.terms import Term
from anova_gpu.training.job import FitRequest
from anova_gpu.training.task import Task
from anova_gpu.transform.arrays import any_array

Column = str | int
Columns = Sequence[Column | Sequence[Column]]
Signs = Mapping[Any, int]
_DERIVED = ("feature_importances_", "feature_names_in_", "groups_", "history_", "term_importances_")


class ANOVAEstimator(BaseEstimator):
    checkpoint: FilePath | None
    device: str
    progress: bool | None

    def contributions(self, X: Any, offset: Any = None) -> Any:
        """One column per term, ordered as `term_importances_`. A data frame gives a data frame,
        with names such as "age & bmi"; more than two classes give (rows, terms, classes).

        With `intercept_` and any offset they sum to `predict`, to its logarithm for a family with
        that link, or to a classifier's `decision_function`. An `offset` that is passed here comes
        back as the last column.
        """
        check_is_fitted(self)
        names = list(map(self._label, self._model.spreads))
        return self._explain("contributions", X, names, offset)

    def shap_values(self, X: Any, offset: Any = None) -> Any:
        """Exact Shapley values, one column per feature; they add up as `contributions` do."""
        check_is_fitted(self)
        return self._explain("shap_values", X, self._model.encoder.names, offset)

    def gradient(self, X: Any, offset: Any = None) -> Any:
        """(rows, columns): the exact derivatives of the prediction, in the columns' own units.

        A classifier's are those of the second class's probability; more than two classes give
        (rows, columns, classes). Dates count in seconds. Labels and gaps get NaN. Jumps add
        nothing, and beyond a column's training range the model is flat.
        """
        check_is_fitted(self)
        names = self._model.encoder.names
        values = self._predict("gradients", X, (len(names), *self._class_axis), offset)
        return values if self._class_axis else _like(X, values, names)

    def reasons(self, X: Any, top: int = 4, reference: Any = None) -> Reasons:
        """For each row, the `top` columns that move it most from the `reference` rows.

        The amounts are Shapley values. Over all columns they add up to the row's lead over the
        reference rows' mean, apart from any offset. By default they are `shap_values`.
        """
        check_is_fitted(self)
        return reasons_of_all(self._open(X), self._reasons_of(top, reference))

    def scorecard(
        self,
        X: Any,
        *,
        sample_weight: Any = None,
        exposure: Any = None,
        offset: Any = None,
        edges: Mapping[Any, Sequence[Any]] | None = None,
        tolerance: float | None = None,
        max_cells: int = 5_000,
        base_score: float = 600,
        base_odds: float = 50,
        points_to_double: float = 20,
        points_for: Any = None,
    ) -> Scorecard:
        """The model as an intercept and a table for each term, to read, edit and export.

        Args:
            X: Rows like those to be scored, such as the training rows. They place the edges, and
                give each cell its weight. No target is needed.
            sample_weight, exposure, offset: As in `fit`. By default the last two are the columns
                that `fit` was given by name, if `X` has them.
            edges: By column, where its bands start, as in `{"age": [25, 40, 65]}`.
            tolerance: The share that the bands may add to the model's error: by default 0.005
                of the root mean square, or 0.001 of a deviance. A larger one gives fewer cells.
            max_cells: In all tables, up to 200,000. A model that they cannot follow is refused.
            base_score, base_odds, points_to_double: For two classes, the points at those odds to
                1, and the points that double the odds.
            points_for: The class whose odds those are; by default the second.
        """
        check_is_fitted(self)
        model, X = self._model, as_rows(X)
        points = checked_points(base_score, base_odds, points_to_double, points_for, model.classes)
        options = checked_options(edges, tolerance, max_cells, points)
        if exposure is not None:
            require_total_family(model.power)
        others = {"exposure": exposure, "offset": offset}
        for name, fitted in (("exposure", model.exposure), ("offset", model.offset)):
            if others[name] is None and fitted and fitted.column in column_names(X):
                others[name] = fitted.column
        monotone = self.get_params()["monotone"] or {}
        columns = column_indices("monotone", monotone, model.encoder.names)
        signs = dict(zip(columns, map(int, monotone.values()), strict=True))
        return Scorecard(
            tabulated(model, self._open(X, None, sample_weight, **others), signs, options)
        )

    def analyze(
        self,
        X: Any = None,
        distributions: Sequence[Any] | Mapping[Any, Any] | None = None,
        groups: Mapping[str, Sequence[Column]] | None = None,
        level: float = 0.9,
        sample_weight: Any = None,
    ) -> Indices:
        """The sensitivity indices of what the terms add up to, over the rows of `X`.

        The arguments are those of `anova_gpu.analyze`. With `distributions`, `X` may be left out;
        if it is given, it should be the training rows, which are checked against them.
        """
        from anova_gpu.estimator.analysis import analyse  # scipy.stats is slow to load
        from anova_gpu.estimator.input_law import sampled_runs

        check_is_fitted(self)
        model, columns, level = self._model, self._model.encoder.names, chance("level", level)
        inputs = checked_inputs(groups, columns)
        laws = None if distributions is None else checked_laws(distributions, columns)
        if X is None and sample_weight is not None:
            raise ValueError("sample_weight weighs the rows of X; pass X, or omit it")
        runs = (
            None if X is None else sampled_runs(model.encoder, self._open(X, None, sample_weight))
        )
        classes = (
            None if model.classes is None or not self._class_axis else list(map(str, model.classes))
        )
        return analyse([model], [runs], laws, inputs, level, classes)

    def summary(self, top: int = 12) -> str:
        """The `top` columns and terms, with their importances, and the fit's quality, as text."""
        top = whole_number("top", top, 1)
        check_is_fitted(self)
        model, shares = self._model, np.array(list(self.term_importances_.values()))
        addends = "the terms and the offset" if model.offset else "the terms"
        needs_link = model.offset or not model.adds_up
        lines = [
            f"{len(shares):,} terms in {self.n_features_in_:,} columns, {self.n_coefficients_:,} "
            f"coefficients; {self._levels()}",
            *([printable(f"{addends} add up to {model.link()}")] if needs_link else []),
            *model.verdict(),
            *few_terms_verdict(model),
            *model.advice(),
        ]
        totals = total_indices(shares, model.spreads, self.n_features_in_)
        header, names = ["column", "importance", "total"], model.encoder.names
        lines += ranked_table(header, names, [self.feature_importances_, totals], top)
        if model.groups:
            lines += [
                "",
                "these columns stand in for one another; only a group's sum can be trusted:",
            ]
        for columns, share in model.ranking().items():
            if len(columns) > 1:
                members = listed([names[column] for column in sorted(columns)], 30)
                lines.append(printable(f"{share:8.2%}  {members}"))
        labels = [self._label(term) for term in model.spreads]
        return "\n".join(lines + ranked_table(["term", "importance"], labels, [shares], top))

    def save(self, path: FilePath) -> None:
        """Write one file, atomically, that `anova_gpu.load` opens with or without a GPU."""
        check_is_fitted(self)
        parameters = self.get_params() | {"device": portable(self.device), "checkpoint": None}
        storage.write(path, self._model, parameters)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what the model file holds, and names no private class."""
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
        weights: Any,
        prepare: Callable[[Source], tuple[Source, Task]],
        procedure: Callable[[FitRequest], Model] = fitted_model,
        *,
        exposure: Any = None,
        offset: Any = None,
    ) -> Self:
        if self.checkpoint is not None:
            check_destination(self.checkpoint)
        X, device = as_rows(X), check_device(self.device)
        rows = partial(open_rows, X, self._target(y), weights, exposure=exposure, offset=offset)
        source = rows()
        device = device_for(device, X, source.n_rows * source.n_columns < SMALL_TABLE)

        def fit_on(backend: Backend) -> Model:
            is_recut = backend is not CPU and _is_in_memory(X)
            own = rows(step=block_rows(source.n_columns, backend)) if is_recut else source
            chosen = device if own.chunks.is_remote else backend.name  # workers choose their own
            parameters = self.get_params() | {"device": chosen}
            with progress_bar(self.progress) as progress, backend.activate():
                return procedure(FitRequest(*prepare(own), parameters, backend, progress))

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
            1 + int(np.count_nonzero(own.function.coefficients[1:])) for own in model.predictors
        )
        names: Sequence[Column] = encoder.names if encoder.is_named else range(self.n_features_in_)
        self.term_importances_ = {
            tuple(names[c] for c in u): own for u, own in model.shares.items()
        }
        self.feature_importances_ = model.importances.copy()
        self.validation_score_ = np.nan if model.r_squared is None else model.r_squared
        self.history_ = [step._asdict() for step in model.history]
        self.groups_ = [tuple(names[column] for column in group) for group in model.groups]
        return self

    def _predict(self, quantity: str, X: Any, shape: tuple[int, ...], offset: Any) -> Array:
        if not hasattr(self, "_model"):
            check_is_fitted(self)
        offset = offset_for(self._model.offset, X, offset)
        return self._map_blocks(self._evaluator(quantity), X, shape, offset=offset)

    def _evaluator(self, quantity: str, **given: Any) -> Callable[..., Array]:
        return partial(self._model.evaluate, quantity, check_device(self.device), **given)

    def _map_blocks(
        self, function: Callable[..., Array], X: Any, shape: tuple[int, ...], **others: Any
    ) -> Array:
        """Of files, only the model's columns are read, and any that `others` name."""
        X, model, step = as_rows(X), self._model, None
        if _is_in_memory(X) and (backend := backend_for(self.device, X)) is not CPU:
            step = block_rows(max(X.shape[1], math.prod(shape), len(model.predictors)), backend)
        names = model.encoder.needed_names
        return map_blocks(X, function, shape, np.float64, names, step, **others)

    def _reasons_of(self, top: int, reference: Any) -> ReasonsOf:
        top, device = whole_number("top", top, 1), check_device(self.device)
        return reasons_of(
            self._model, device, top, None if reference is None else self._open(reference)
        )

    def _label(self, term: Term) -> str:
        return " & ".join(self._model.encoder.features[column].name for column in term)

    def _explain(self, quantity: str, X: Any, names: Sequence[str], offset: Any) -> Any:
        names = names if offset is None else [*names, "offset"]
        shape = len(names), *self._class_axis
        values = self._map_blocks(self._evaluator(quantity), X, shape, offset=offset)
        return values if self._class_axis else _like(X, values, names)

    @property
    def _class_axis(self) -> tuple[int, ...]:
        return (count,) if (count := len(self._model.predictors)) > 1 else ()

    def _open(self, X: Any, y: Any = None, weights: Any = None, **others: Any) -> Source:
        """For a fitted model, so only its columns are read."""
        return open_rows(as_rows(X), y, weights, self._model.encoder.needed_names, **others)

    def _scored_rows(
        self, X: Any, y: Any, weights: Any, offset: Any, exposure: Any = None
    ) -> Source:
        check_is_fitted(self)
        offset = offset_for(self._model.offset, X, offset)
        return self._open(
            X, self._target(y, warns=False), weights, exposure=exposure, offset=offset
        )

    def _target(self, y: Any, warns: bool = True) -> Any:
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
        """Of the public class, since a user's subclass may need arguments."""
        return next(own for own in cls.__mro__ if own.__module__ == "anova_gpu")()

    def _levels(self) -> str:
        raise NotImplementedError


def _is_in_memory(X: Any) -> bool:
    return not (is_out_of_core(X) or isinstance(X, Source))


def _like(X: Any, values: Array, names: Sequence[str]) -> Any:
    """A data frame of the same library and index as `X`, if that is one."""
    if not is_frame(X) or not names:
        return values
    frame, unique = nw.from_native(X, eager_only=True), dict[str, None]()
    for name in names:  # a column may itself be called "a & b"
        while name in unique:
            name += "'"
        unique[name] = None
    result = nw.from_numpy(values, list(unique), backend=frame.implementation).to_native()
    if (index := nw.maybe_get_index(frame)) is not None:
        result.index = index
    return result
