"""`ANOVARegressor` and `load`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from anova_gpu.backends import CPU, Array, check_device, home_of, portable
from anova_gpu.boundary.arguments import whole_number
from anova_gpu.boundary.files import FilePath, check_destination
from anova_gpu.boundary.progress import progress_bar
from anova_gpu.boundary.text import ranked_table
from anova_gpu.estimator import storage
from anova_gpu.estimator.model import Model
from anova_gpu.estimator.scoring import r_squared
from anova_gpu.features.frames import as_tabular, is_frame
from anova_gpu.old_names import format_1_contents
from anova_gpu.partitions.cluster import is_dask
from anova_gpu.partitions.sources import Source, is_path, map_blocks, open_rows
from anova_gpu.series.shares import (
    normalised,
    shapley_effects,
    total_indices,
)
from anova_gpu.series.terms import Term
from anova_gpu.training.automatic import fit_automatically
from anova_gpu.training.job import start_job
from anova_gpu.training.plain import fit_plainly
from anova_gpu.transform.arrays import any_array

Column = str | int
_DERIVED = ("feature_importances_", "feature_names_in_", "term_importances_")


class ANOVARegressor(RegressorMixin, BaseEstimator):
    """An interpretable regressor that chooses its own terms, bandwidths and penalties.

    `X` may be a NumPy, CuPy or memory-mapped array; a pandas, Polars or Arrow table; a Dask array
    or data frame; or the path of Parquet files. Columns may hold numbers, booleans, text,
    categories or dates, with missing values. Parameters name a column by name or by position.

    Args:
        max_order: The most columns in one term, up to 6. 1 gives an additive model.
        max_coefficients: The most coefficients; by default they grow with the rows.
        terms: Use exactly these terms, as in `["age", "bmi", ("age", "bmi")]`.
        exclude: Interactions to leave out: a tuple bars every term with all of its columns, and
            a single column bars all its interactions.
        categorical: Columns whose values are labels, though they are or spell numbers.
        periodic: Periods by column, as in `{"hour": 24}`.
        bandwidths: One per order. Giving them, or `terms` with bandwidths of their own, selects
            the paper's plain procedure: min-max scaling, no search, and one penalty.
        alpha: That penalty, the paper's lambda. The automatic procedure learns its own.
        device: "auto", "cpu", "cuda" or "cuda:N".
        random_state: Seeds the row sample. The same data and seed give the same model.
        checkpoint: A file in which the fit saves its state, and from which it resumes.
        progress: Whether a long fit shows a bar; by default only in a terminal or notebook.

    Attributes:
        intercept_: The mean prediction, were the columns independent.
        term_importances_: Each term's share of the terms' variances over the training rows,
            largest first. Keys are tuples of column names, or of positions if there are none.
        feature_importances_: Per column, an equal part of each of its terms' shares.
        noise_std_: The estimated standard deviation of the noise.
        n_coefficients_: The number of coefficients in use.
    """

    __module__ = "anova_gpu"  # pickles name it by its public path

    def __init__(
        self,
        *,
        max_order: int | None = None,
        max_coefficients: int | None = None,
        terms: Sequence[Column | Sequence[Column]] | Mapping[Any, Any] | None = None,
        exclude: Sequence[Column | Sequence[Column]] | None = None,
        categorical: Sequence[Column] | None = None,
        periodic: Mapping[Any, float] | None = None,
        bandwidths: int | Sequence[int] | None = None,
        alpha: float = 1.0,
        device: str = "auto",
        random_state: Any = 0,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> None:
        self.max_order = max_order
        self.max_coefficients = max_coefficients
        self.terms = terms
        self.exclude = exclude
        self.categorical = categorical
        self.periodic = periodic
        self.bandwidths = bandwidths
        self.alpha = alpha
        self.device = device
        self.random_state = random_state
        self.checkpoint = checkpoint
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ANOVARegressor":
        """`y` and `sample_weight` are values, or names of columns of `X`."""
        if self.checkpoint is not None:
            check_destination(self.checkpoint)
        X, device = _rows(X), check_device(self.device)
        source = open_rows(X, _target(y), sample_weight)
        backend = source.solver_backend(device, X)
        with progress_bar(self.progress) as progress, backend.activate():
            job = start_job(source, self.get_params(), backend, progress)  # scans the rows
            outcome = fit_plainly(job) if job.plain else fit_automatically(job)
            progress.stage("measuring the terms")
            return self._adopt(Model.from_outcome(outcome))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predictions; with `return_std`, also the standard deviation of a new observation."""
        if not return_std:
            return self._compute("predictions", X, ())
        both = self._compute("predictions_and_spreads", X, (2,))
        return both[:, 0], both[:, 1]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions, on anything that `fit` takes."""
        check_is_fitted(self)
        encoder, y = self._model.encoder, _target(y, warns=False)
        rows = open_rows(_rows(X), y, sample_weight, encoder.names if encoder.is_named else None)
        return r_squared(
            rows, partial(self._model.evaluate, "predictions", check_device(self.device))
        )

    def contributions(self, X: Any) -> Any:
        """One column per term, ordered as `term_importances_`; with `intercept_` they sum to
        `predict`. A data frame gives a data frame, with names such as "age & bmi"."""
        check_is_fitted(self)
        labels = [self._label(term) for term in self._model.spreads]
        return _like(X, self._compute("contributions", X, (len(labels),)), labels)

    def shap_values(self, X: Any) -> Any:
        """Exact Shapley values, one column per feature; with `intercept_` they sum to `predict`."""
        check_is_fitted(self)
        values = self._compute("shap_values", X, (self.n_features_in_,))
        return _like(X, values, self._model.encoder.names)

    def summary(self, top: int = 12) -> str:
        """The `top` columns and terms, with their importances, and the fit's quality, as text."""
        top = whole_number("top", top, 1)
        check_is_fitted(self)
        model, shares = self._model, np.array(list(self.term_importances_.values()))
        lines = [
            f"{len(shares):,} terms in {self.n_features_in_:,} columns, {self.n_coefficients_:,} "
            f"coefficients; intercept {self.intercept_:.6g}, noise {self.noise_std_:.3g}",
            *model.verdict(),
        ]
        totals = total_indices(shares, model.spreads, self.n_features_in_)
        header, names = ["column", "importance", "total"], model.encoder.names
        lines += ranked_table(header, names, [self.feature_importances_, totals], top)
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
        self.__dict__.update(vars(ANOVARegressor()) | state)  # later parameters take their defaults
        if contents:
            self._adopt(storage.rebuild(*contents))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _adopt(self, model: Model) -> "ANOVARegressor":
        encoder, spreads = model.encoder, np.array(list(model.spreads.values()))
        self._model, self.n_features_in_ = model, len(encoder.features)
        if encoder.is_named:
            self.feature_names_in_ = np.array(encoder.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.intercept_, self.noise_std_ = model.intercept, model.uncertainty.noise
        self.n_coefficients_ = 1 + int(np.count_nonzero(model.function.coefficients[1:]))
        shares = normalised((spreads / (spreads.max(initial=0) or 1)) ** 2)
        names: Sequence[Column] = encoder.names if encoder.is_named else range(self.n_features_in_)
        keys = (tuple(names[column] for column in term) for term in model.spreads)
        self.term_importances_ = dict(zip(keys, shares.tolist(), strict=True))
        self.feature_importances_ = shapley_effects(shares, model.spreads, len(names))
        return self

    def _compute(self, quantity: str, X: Any, shape: tuple[int, ...]) -> Array:
        if not hasattr(self, "_model"):
            check_is_fitted(self)
        encoder = self._model.encoder
        function = partial(self._model.evaluate, quantity, check_device(self.device))
        return map_blocks(
            _rows(X), function, shape, np.float64, encoder.names if encoder.is_named else None
        )

    def _label(self, term: Term) -> str:
        return " & ".join(self._model.encoder.features[column].name for column in term)


def load(path: FilePath) -> ANOVARegressor:
    """Open a file that `ANOVARegressor.save` wrote. It holds no code, and none is run."""
    model, parameters = storage.read(path)
    if odd := parameters.keys() - ANOVARegressor().get_params().keys():
        raise ValueError(f"{path} is damaged (it has a parameter {odd.pop()!r}); copy it again")
    return ANOVARegressor(**parameters)._adopt(model)


def _rows(X: Any) -> Any:
    return X if is_path(X) or is_dask(X) or isinstance(X, Source) else as_tabular(X)


def _target(y: Any, warns: bool = True) -> Any:
    if y is None:
        raise ValueError("ANOVARegressor requires y to be passed, but the target y is None")
    if isinstance(y, str) or is_dask(y):
        return y
    y = any_array("y", y)
    if home_of(y) is CPU:
        return column_or_1d(y, warn=warns)
    return y[:, 0] if y.shape[1:] == (1,) else y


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
